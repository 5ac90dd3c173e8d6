"""The passivity-based law, sampled: its measurement, and its three forms."""

from typing import Any

import numpy as np

from pbcfmi.compiled.jit import portable
from pbcfmi.compiled.linear import solve_in_place
from pbcfmi.control.sampled.record import part
from pbcfmi.cosim.slave import FAILED

_ITERATIONS = 100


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
        c.d[i] = (c.tau * c.d[i] + h * c.rate[i]) / (c.tau + h) if c.tau else c.rate[i]
        c.w[i] = _w(c, i, c.s[i])[0] - c.u_star[i] if c.leaks else 0.0
    for i in range(c.m):
        v, fall = c.s[i], 0.0
        for j in range(c.m):
            v -= c.K_P[i, j] * c.y[j] + c.K_D[i, j] * c.d[j]
            fall += c.K_I[i, j] * c.y[j] + c.K_IL[i, j] * c.w[j]
        c.u[i] = _w(c, i, v)[0]
        c.s[i] -= h * fall
    return 0


@part
def predict(c: Any, h: float) -> int:
    """dy/dt = rate + B u: `rate` becomes the drift, and `ahead` is y when u begins to act."""
    for i in range(c.m):
        ahead = c.y[i]
        for j in range(c.m):
            B = c.N_0[i, j]
            for k in range(c.n):
                B += c.N[i, j, k] * c.z[k]
            c.B[i, j] = B
            c.rate[i] -= B * c.past[c.delay, j]
            for age in range(c.delay):
                ahead += h * B * c.past[age, j]
        c.ahead[i] = ahead + c.delay * h * c.rate[i]
    return 0


@part
def centre(c: Any, h: float) -> int:
    """Aim the implicit law at the middle of the step, and later only as far as it is stiff."""
    c.theta_d = _theta(h / c.tau) if c.tau else 1.0
    for i in range(c.m):
        # At the reference, since the slope of 0 in saturation would hide a stiff loop.
        slope = _w(c, i, c.u_star[i])[1]
        proportional = derivative = leak = drift_before = 0.0
        for j in range(c.m):
            gain = 0.0
            for k in range(c.m):
                gain += c.K_P[i, k] * c.B[k, j]
            proportional += abs(gain)
            derivative += c.K_D[i, j] * c.B[j, i] * h / (c.tau + h)
            leak += abs(c.K_IL[i, j])
            drift_before -= c.B[i, j] * c.past[c.delay + 1, j]
        c.theta[i] = _theta(h * slope * proportional / (1.0 + slope * abs(derivative)))
        c.theta_s[i] = _theta(h * slope * leak)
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
    if not _solve(c, 2 * m if c.leaks else m):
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


@portable
def _theta(x: float) -> float:
    """The share of a step at which a mode of x time constants a step is met exactly."""
    if x < 0.02:
        return 0.5 + x / 12.0 - x * x * x / 720.0
    return 1.0 / (1.0 - np.exp(-x)) - 1.0 / x


@portable
def _w(c: Any, i: int, a: float) -> tuple[float, float]:
    """w(a) and its slope."""
    if not c.saturate:
        return a, 1.0
    half = 0.5 * (c.high[i] - c.low[i])
    # tanh, by way of exp, which is the quicker.
    tanh = 1.0 - 2.0 / (1.0 + np.exp(2.0 * (c.steepness * a - c.u_0[i])))
    return half * tanh + 0.5 * (c.high[i] + c.low[i]), half * c.steepness * (1.0 - tanh * tanh)


@portable
def _solve(c: Any, size: int) -> bool:
    """Newton's method on x + A w(x) = b.

    No step crosses w's inflection. On either side the equation curves one way only, so the
    iterates close in from one side and cannot swing between the flat ends of w.
    """
    m = c.m
    for _ in range(_ITERATIONS):
        for j in range(size):
            c.w[j], c.slope[j] = _w(c, j if j < m else j - m, c.x[j])
        for i in range(size):
            c.change[i] = c.b[i] - c.x[i]
            for j in range(size):
                c.change[i] -= c.A[i, j] * c.w[j]
                c.jacobian[i, j] = c.A[i, j] * c.slope[j]
            c.jacobian[i, i] += 1.0
        solve_in_place(c.jacobian, c.change, size)
        done = True
        for j in range(size):
            small = abs(c.change[j]) * c.steepness <= 1e-6 + 1e-12 * abs(c.x[j])
            done &= small or not c.saturate
            x = c.x[j] + c.change[j]
            if c.saturate and not small:
                inflection = c.u_0[j if j < m else j - m] / c.steepness
                if (x - inflection) * (c.x[j] - inflection) < 0.0:
                    x = inflection
            c.x[j] = x
            c.w[j] += c.slope[j] * c.change[j]
        if done:
            return True
    return False
