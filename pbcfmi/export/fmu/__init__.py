"""FMUs that need no Python: a controller around its C, and a table of events."""
