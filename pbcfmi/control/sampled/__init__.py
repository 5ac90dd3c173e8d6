"""The laws as a processor runs them, in parts that share one record."""
