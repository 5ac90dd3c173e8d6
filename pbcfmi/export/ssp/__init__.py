"""A scenario's whole loop as an SSP system."""
