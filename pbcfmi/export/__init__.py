"""A scenario for other tools."""
