"""Sampling under shifted carriers, where one instant cannot be the middle of every pulse."""

from typing import Any

import numpy as np

from pbcfmi.control.sampled.model import input_matrix
from pbcfmi.control.sampled.record import part
from pbcfmi.core.jit import portable
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import PortHamiltonian, per_mass


def carrier_shifts(count: int) -> Array:
    """Spread evenly over a period."""
    return np.arange(count) / count


def ripple_at_a_sample(model: PortHamiltonian, z: Array, u: Array, period: float) -> Array:
    """The state less its mean, in a steady period."""
    shares = list(map(_triangle, carrier_shifts(len(u)), u))
    return period * per_mass(model, model.g(z)) @ shares


@portable
def _triangle(shift: float, duty: float) -> float:
    """The integral of a switch's state less its duty, with no mean, in periods."""
    since = 0.5 - shift  # the middle of its pulse
    share = min(abs(since) * (1.0 - duty), (0.5 - abs(since)) * duty)
    return share if since > 0.0 else -share


@part
def remove_ripple(c: Any, h: float) -> int:
    """Take each switch's triangle, as the last duty cycle made it, out of the measurement."""
    input_matrix(c, c.z)
    for j in range(c.m):
        share = h * _triangle(c.shift[j], c.u[j])
        for k in range(c.n):
            for i in range(c.n):
                c.z[k] -= share * c.M_inv[k, i] * c.g[i, j]
    return 0
