"""Compiling with Numba, and the linear algebra that compiled code shares."""
