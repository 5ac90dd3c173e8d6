"""Equilibria, stability certificates, and the margins and responses of the sampled loop."""
