"""The PI baselines, sampled."""

from typing import Any

from pbcfmi.control.sampled.record import INTEGRATORS, part


@part
def forward_euler(c: Any, h: float) -> int:
    for i in range(c.m):
        v = c.u_star[i]
        for k in range(c.n):
            v += c.K[i, k] * (c.z[k] - c.z_star[k])
        for k in range(INTEGRATORS):
            v += c.C[i, k] * c.xi[k]
        c.v[i], c.u[i] = v, min(max(v, c.low[i]), c.high[i])
    for i in range(INTEGRATORS):
        rate = 0.0
        for k in range(c.n):
            rate += c.B_xi[i, k] * (c.z[k] - c.z_star[k])
        for k in range(INTEGRATORS):
            rate += c.A_xi[i, k] * c.xi[k]
        for k in range(c.m):
            rate += c.W[i, k] * (c.u[k] - c.v[k])
        c.xi_rate[i] = rate
    for i in range(INTEGRATORS):
        c.xi[i] += h * c.xi_rate[i]
    return 0
