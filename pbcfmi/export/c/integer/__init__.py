"""A linear controller as C in fixed point, and the Python model of that arithmetic."""
