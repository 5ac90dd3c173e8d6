"""Slaves, FMU adapters and the master. Knows nothing of converters."""
