"""Sampling under shifted carriers, where one instant cannot be the middle of every pulse."""

from typing import Any

from pbcfmi.control.law import Belief
from pbcfmi.control.sampled.record import part
from pbcfmi.plants.form import per_mass
from pbcfmi.timing import Array


def ripple_fields(belief: Belief, shifts: Array) -> dict[str, Array]:
    J, E = per_mass(belief.model, belief.model.J[1:]), per_mass(belief.model, belief.model.E_u.T).T
    return {"shift": shifts, "ripple_J": J, "ripple_E": E, "u": belief.u}


@part
def remove_ripple(c: Any, h: float) -> int:
    """Take each switch's triangle, as the last duty cycle made it, out of the measurement."""
    for k in range(c.n):
        c.z_change[k] = 0.0
    for j in range(c.m):
        since = 0.5 - c.shift[j]  # the middle of its pulse, in periods
        share = min(abs(since) * (1.0 - c.u[j]), (0.5 - abs(since)) * c.u[j])
        for k in range(c.n):
            rate = c.ripple_E[j, k]
            for i in range(c.n):
                rate += c.ripple_J[j, k, i] * c.z[i]
            c.z_change[k] += h * rate * (share if since > 0.0 else -share)
    for k in range(c.n):
        c.z[k] -= c.z_change[k]
    return 0
