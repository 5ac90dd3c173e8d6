"""The region of attraction, in a plane of two states."""
