"""Comparison, figures of merit, files, plots and the report."""
