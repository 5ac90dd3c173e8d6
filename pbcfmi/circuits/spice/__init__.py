"""Reads SPICE netlists and LTspice schematics as their simulators do."""
