"""The continuous reference, equilibria, certificates and the stability of the sampled loop."""
