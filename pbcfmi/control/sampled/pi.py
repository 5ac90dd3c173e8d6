"""The PI baselines, sampled."""

import math
from typing import Any

from pbcfmi.control.sampled.model import input_matrix
from pbcfmi.control.sampled.record import INTEGRATORS, part


@part
def aim_cascade(c: Any, h: float) -> int:
    """The gains of a voltage PI around a current PI, at the reference."""
    input_matrix(c, c.z_star)
    drive, passed = c.g[0, 0], c.F_0[1, 0] + c.u_star[0] * c.J[0, 1, 0]
    inner = 2.0 * math.pi * c.bandwidth
    outer = inner / 10.0
    if c.g[1, 0] < 0.0:
        right_half_plane_zero = passed * drive / (c.M[0, 0] * -c.g[1, 0])
        outer = min(outer, right_half_plane_zero / 5.0)
    k_v = outer * c.M[1, 1] / passed
    k_i = inner * c.M[0, 0] / drive / (1.0 + k_v * c.droop)
    for k in range(c.n):
        voltage_error = -c.droop if k == 0 else -1.0
        c.K[0, k] = k_i * (k_v * voltage_error - (1.0 if k == 0 else 0.0))
        c.B_xi[0, k] = k_v * outer / 4.0 * voltage_error
        c.B_xi[1, k] = inner / 4.0 * c.K[0, k]
    c.C[0, 0], c.C[0, 1] = k_i, 1.0
    c.A_xi[1, 0] = k_i * inner / 4.0
    c.W[0, 0], c.W[1, 0] = outer / 4.0 / k_i, inner / 4.0
    return 0


@part
def aim_powers(c: Any, h: float) -> int:
    """The gains of a PI on each of i_d and i_q, decoupled, at the reference."""
    crossover, v = 2.0 * math.pi * c.bandwidth, c.z_star[2]
    for i in range(c.m):
        c.K[i, i] = -crossover * c.L_phase / v
        c.K[i, 1 - i] = -c.F_0[i, 1 - i] / v * c.L_phase / c.M[0, 0]
        c.K[i, 2] = -c.u_star[i] / v
        c.B_xi[i, i] = crossover / 4.0 * c.K[i, i]
        c.C[i, i], c.W[i, i] = 1.0, crossover / 4.0
    return 0


@part
def forward_euler(c: Any, h: float) -> int:
    """The law on the measurement, and then its integrators."""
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


@part
def hold(c: Any, h: float) -> int:
    """An integrator stays where it was if it would push against the current limit."""
    for i in range(INTEGRATORS):
        push = 0.0
        for j in range(c.m):
            push += c.C[j, i] * c.xi_rate[i] * (c.u_law[j] - c.u[j])
        if push > 0.0:
            c.xi[i] -= h * c.xi_rate[i]
    return 0
