"""Parsing scenario files: their schema, their units, and the bundled ones."""
