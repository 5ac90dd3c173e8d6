"""The search for a law's parameters."""
