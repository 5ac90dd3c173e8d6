"""The current limit: the u nearest to the law's that keeps each predicted current within it."""

from typing import Any

from pbcfmi.control.sampled.model import balance
from pbcfmi.control.sampled.record import part
from pbcfmi.core.jit import portable

APPROACH = 0.5
"""The share of its distance to the limit that a current may cover in one step."""
QUICK, SLOW = 0.25, 0.01
"""The shares of a new error of the model that two filters take in at once."""


@part
def limit_current(c: Any, h: float) -> int:
    """Predict the currents past the delay, and correct u where one would come too near."""
    for k in range(c.n):
        _learn(c, k)
        c.z_ahead[k] = c.z[k]
    for j in range(c.m):
        c.u_law[j] = c.u[j]
    for age in range(c.lag, 0, -1):
        _mean_rate(c, c.applied[age - 1], h)
        for k in range(c.n):
            c.z_ahead[k] += h * c.z_rate[k]
    _mean_rate(c, c.u, h)
    c.limiting = 0.0
    for _ in range(c.sweeps):
        for k in range(c.n):
            if c.limit[k]:
                _correct(c, k, h)
    return 0


@portable
def _learn(c: Any, k: int) -> None:
    """A wrong inductance looks like a source while the current moves, so believe the warier."""
    if c.compared:
        c.quick[k] += (QUICK if c.limit[k] else 1.0) * (c.gap[k] - c.quick[k])
        c.slow[k] += SLOW * (c.gap[k] - c.slow[k])
    c.bias[k] = c.slow[k] if c.limit[k] and (c.slow[k] - c.quick[k]) * c.z[k] > 0.0 else c.quick[k]


@portable
def _mean_rate(c: Any, u: Any, h: float) -> None:
    """Of the step from z_ahead, by the midpoint rule."""
    for k in range(c.n):
        c.z_mid[k] = c.z_ahead[k]
    for _ in range(2):
        balance(c, c.z_mid, u)
        for k in range(c.n):
            c.z_rate[k] = 0.0
            for i in range(c.n):
                c.z_rate[k] += c.M_inv[k, i] * (c.f[i] + c.bias[i])
            c.z_mid[k] = c.z_ahead[k] + 0.5 * h * c.z_rate[k]


@portable
def _correct(c: Any, k: int, h: float) -> None:
    """Bring the rate of one current within what its distance to the limit allows."""
    rate, authority = c.z_rate[k], 0.0
    for j in range(c.m):
        gain = 0.0
        for i in range(c.n):
            gain += c.M_inv[k, i] * c.g[i, j]
        rate += gain * (c.u[j] - c.u_law[j])
        authority += gain * c.relief[k, j]
    least = APPROACH * (-c.limit[k] - c.z_ahead[k]) / h
    most = APPROACH * (c.limit[k] - c.z_ahead[k]) / h
    excess = rate - min(max(rate, least), most)
    if excess and authority:
        c.limiting = 1.0
        for j in range(c.m):
            u = c.u[j] - c.relief[k, j] * excess / authority
            c.u[j] = min(max(u, min(c.low[j], c.u_law[j])), max(c.high[j], c.u_law[j]))
