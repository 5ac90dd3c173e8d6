"""The passivity-based law, sampled: its aim, its measurement, and its three forms."""

from typing import Any

import numpy as np

from pbcfmi.control.sampled.model import input_matrix
from pbcfmi.control.sampled.record import part
from pbcfmi.core.jit import portable
from pbcfmi.core.linear import solve_in_place
from pbcfmi.cosim.slave import FAILED

ITERATIONS = 100


@part
def aim(c: Any, h: float) -> int:
    """What depends on the reference and the gains alone. A moving u* carries s along."""
    if c.passive:
        input_matrix(c, c.z_star)
    c.leaks = 0.0
    for i in range(c.m):
        for k in range(c.n):
            c.G[k, i] = c.g[k, i] if c.passive else c.G_given[k, i]
        for k in range(c.n):
            c.N[k, i] = 0.0
            for j in range(c.n):
                c.N[k, i] += c.M_inv[k, j] * c.G[j, i]
        if c.saturate:
            odds = (c.high[i] - c.u_star[i]) / (c.u_star[i] - c.low[i])
            c.u_0[i] = c.steepness * c.u_star[i] + 0.5 * np.log(odds)
        if c.tracks:
            c.s[i] += c.u_move[i]
            c.v[i] += c.u_move[i]
        for j in range(c.m):
            c.K_IL[i, j] = 0.0
            for k in range(c.m):
                c.K_IL[i, j] += c.K_I[i, k] * c.K_L[k, j]
            if c.K_IL[i, j]:
                c.leaks = 1.0
    return 0


@part
def measure(c: Any, h: float) -> int:
    """y, and its backward difference. Both use the present G, so a new set-point does not kick."""
    for k in range(c.n):
        c.z_change[k] = c.z[k] - c.z_before[k] if c.h_before else 0.0
        c.z_before[k] = c.z[k]
    for i in range(c.m):
        y = change = 0.0
        for k in range(c.n):
            y += c.G[k, i] * (c.z[k] - c.z_star[k])
            change += c.G[k, i] * c.z_change[k]
        c.y[i], c.s_now[i] = y, c.s[i]
        c.rate[i] = change / c.h_before if c.h_before else 0.0
    c.h_before = h
    return 0


@part
def explicit(c: Any, h: float) -> int:
    """The law on the measurement, and then s by the forward Euler method."""
    for i in range(c.m):
        c.d[i] = (c.tau * c.d[i] + h * c.rate[i]) / (c.tau + h) if c.filtered else c.rate[i]
        c.w[i] = _saturate(c, i, c.s[i]) - c.u_star[i] if c.leaks else 0.0
    for i in range(c.m):
        v, fall = c.s[i], 0.0
        for j in range(c.m):
            v -= c.K_P[i, j] * c.y[j] + c.K_D[i, j] * c.d[j]
            fall += c.K_I[i, j] * c.y[j] + c.K_IL[i, j] * c.w[j]
        c.u[i] = _saturate(c, i, v)
        c.s[i] -= h * fall
    return 0


@part
def predict(c: Any, h: float) -> int:
    """dy/dt = rate + B u: `rate` becomes the drift, and `ahead` is y when u begins to act."""
    input_matrix(c, c.z)
    for i in range(c.m):
        ahead = c.y[i]
        for j in range(c.m):
            B = 0.0
            for k in range(c.n):
                B += c.N[k, i] * c.g[k, j]
            c.B[i, j] = B
            c.rate[i] -= B * c.past[c.delay, j]
            for age in range(c.delay):
                ahead += h * B * c.past[age, j]
        c.ahead[i] = ahead + c.delay * h * c.rate[i]
    return 0


@part
def centre(c: Any, h: float) -> int:
    """Aim the implicit law at the middle of the step, and later only as far as it is stiff."""
    c.theta_d = _meeting_point(h / c.tau) if c.filtered and c.tau else 1.0
    for i in range(c.m):
        # At the reference, since the slope of 0 in saturation would hide a stiff loop.
        slope = _saturation_slope(c, i, c.u_star[i])
        proportional = derivative = leak = drift_before = 0.0
        for j in range(c.m):
            gain = 0.0
            for k in range(c.m):
                gain += c.K_P[i, k] * c.B[k, j]
            proportional += abs(gain)
            derivative += c.K_D[i, j] * c.B[j, i] * h / (c.tau + h)
            leak += abs(c.K_IL[i, j])
            drift_before -= c.B[i, j] * c.past[c.delay + 1, j]
        c.theta[i] = _meeting_point(h * slope * proportional / (1.0 + slope * abs(derivative)))
        c.theta_s[i] = _meeting_point(h * slope * leak)
        for k in range(c.n):
            drift_before += c.G[k, i] * c.z_rate_before[k]
        c.trend[i] = (c.delay + 1) * (c.rate[i] - drift_before)
    for k in range(c.n):
        c.z_rate_before[k] = c.z_change[k] / h
    return 0


@part
def implicit(c: Any, h: float) -> int:
    """The law at the share θ of the step in which u will act: an equation in v and s."""
    m, fresh = c.m, c.theta_d * h / (c.tau + c.theta_d * h)
    for i in range(m):
        c.ahead[i] += c.theta[i] * h * c.rate[i]
        c.rate[i] += c.trend[i] - c.d[i]
    for i in range(m):
        s, rest, h_s = c.s[i], 0.0, c.theta_s[i] * h
        for j in range(m):
            s -= h_s * (c.K_I[i, j] * c.ahead[j] - c.K_IL[i, j] * c.u_star[j])
            rest += c.K_P[i, j] * c.ahead[j] + c.K_D[i, j] * (c.d[j] + fresh * c.rate[j])
            integral = direct = 0.0
            for k in range(m):
                integral += h_s * c.theta[k] * h * c.K_I[i, k] * c.B[k, j]
                direct += (c.theta[k] * h * c.K_P[i, k] + fresh * c.K_D[i, k]) * c.B[k, j]
            c.A[i, j], c.A[m + i, j] = integral + direct, integral
            c.A[i, m + j] = c.A[m + i, m + j] = h_s * c.K_IL[i, j]
        c.b[i], c.b[m + i] = s - rest, s
        c.x[i], c.x[m + i] = c.v[i], c.s[i]
    if not _solve_law(c, 2 * m if c.leaks else m):
        return FAILED

    for i in range(m):
        s, rise = c.x[m + i] if c.leaks else c.b[m + i], c.rate[i]
        for j in range(m):
            rise += c.B[i, j] * c.w[j]
            if not c.leaks:
                s -= c.A[m + i, j] * c.w[j]
        c.s[i] += (s - c.s[i]) / c.theta_s[i]
        c.d[i] += fresh * rise / c.theta_d
        for age in range(c.delay + 1, 0, -1):
            c.past[age, i] = c.past[age - 1, i]
        c.v[i] = c.x[i]
        c.u[i] = c.past[0, i] = c.w[i]
    return 0


@part
def hold(c: Any, h: float) -> int:
    """The integrator stays where it was if it would push against the current limit."""
    for i in range(c.m):
        if (c.s[i] - c.s_now[i]) * (c.u_law[i] - c.u[i]) > 0.0:
            c.s[i] = c.s_now[i]
        c.past[0, i] = c.u[i]
    return 0


@portable
def _meeting_point(x: float) -> float:
    """The share of a step at which a mode of x time constants a step is met exactly."""
    if x < 0.02:
        return 0.5 + x / 12.0 - x * x * x / 720.0
    return 1.0 / (1.0 - np.exp(-x)) - 1.0 / x


@portable
def _saturate(c: Any, i: int, a: float) -> float:
    """The saturation: a tanh between the limits, by way of exp, which is the quicker."""
    if not c.saturate:
        return a
    return c.high[i] - (c.high[i] - c.low[i]) / (1.0 + np.exp(2.0 * (c.steepness * a - c.u_0[i])))


@portable
def _saturation_slope(c: Any, i: int, w: float) -> float:
    """Of the saturation, where it gives w."""
    if not c.saturate:
        return 1.0
    return 2.0 * c.steepness * (c.high[i] - w) * (w - c.low[i]) / (c.high[i] - c.low[i])


@portable
def _solve_law(c: Any, size: int) -> bool:
    """Newton's method on x + A w(x) = b.

    No step crosses w's inflection. On either side the equation curves one way only, so the
    iterates close in from one side and cannot swing between the flat ends of w.
    """
    m = c.m
    for _ in range(ITERATIONS):
        for j in range(size):
            control = j if j < m else j - m
            c.w[j] = _saturate(c, control, c.x[j])
            c.slope[j] = _saturation_slope(c, control, c.w[j])
        for i in range(size):
            c.change[i] = c.b[i] - c.x[i]
            for j in range(size):
                c.change[i] -= c.A[i, j] * c.w[j]
                c.jacobian[i, j] = c.A[i, j] * c.slope[j]
            c.jacobian[i, i] += 1.0
        solve_in_place(c.jacobian, c.change, size)
        done = True
        for j in range(size):
            x, close = c.x[j] + c.change[j], c.precision * (1.0 + c.precision * abs(c.x[j]))
            if c.saturate and not abs(c.change[j]) * c.steepness <= close:
                done = False
                inflection = c.u_0[j if j < m else j - m] / c.steepness
                if (x - inflection) * (c.x[j] - inflection) < 0.0:
                    x = inflection
            c.x[j] = x
            c.w[j] += c.slope[j] * c.change[j]
        if done:
            return True
    return False
