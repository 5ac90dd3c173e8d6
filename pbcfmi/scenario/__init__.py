"""Scenario files: their schema, units and profiles, and the bundled ones."""
