"""The search for certified gains."""
