"""Designs and measurements side by side."""
