"""Frequency responses of the sampled loop: from its linearisation, and by injecting sines."""
