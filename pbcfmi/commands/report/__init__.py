"""The report for a design review."""
