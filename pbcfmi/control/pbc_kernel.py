"""The passivity-based law sampled, in its explicit and its implicit form.

`io` holds z, then the design (z*, u*, u_0, Gᵀ, N), then the outputs u, y and s.
"""

import math
from typing import Any

import numba
import numpy as np

from pbcfmi import limits
from pbcfmi.cosim.slave import FAILED
from pbcfmi.jit import inline, kernel
from pbcfmi.linear import solve_in_place

_M = limits.CONTROLLER_CONTROLS
MEMORY = np.dtype(
    [
        *[(name, np.int64) for name in ("n", "m", "delay", "saturate", "leaks")],
        *[(name, np.float64) for name in ("steepness", "tau", "h_before")],
        *[(name, np.float64, (_M, _M)) for name in ("K_P", "K_I", "K_D", "K_IL", "B")],
        *[(name, np.float64, _M) for name in ("half", "middle", "s", "v", "d", "rate", "ahead")],
        ("z_before", np.float64, limits.CONTROLLER_STATES),
        ("past", np.float64, (limits.DELAY_SAMPLES + 2, _M)),  # controls, the newest first
        # Room for the implicit equation x + A w(x) = b, with x = (v, s).
        *[(name, np.float64, (2 * _M, 2 * _M)) for name in ("A", "jacobian")],
        *[(name, np.float64, 2 * _M) for name in ("x", "b", "w", "slope", "change")],
    ]
)
_ITERATIONS = 100


@inline
def _measure(c: Any, io: Any, outputs: int) -> None:
    """y, and its backward difference. Both use the present G, so a new set-point does not kick."""
    n, m = c.n, c.m
    for i in range(m):
        y = change = 0.0
        for k in range(n):
            G = io[2 * n + 2 * m + i * n + k]
            y += G * (io[k] - io[n + k])
            change += G * (io[k] - c.z_before[k])
        io[outputs + m + i], io[outputs + 2 * m + i] = y, c.s[i]
        c.rate[i] = change / c.h_before if c.h_before else 0.0
    for k in range(n):
        c.z_before[k] = io[k]


@inline
def _w(c: Any, io: Any, i: int, a: float) -> tuple[float, float]:
    """w(a) and its slope."""
    if not c.saturate:
        return a, 1.0
    # tanh, by way of exp, which is the quicker.
    tanh = 1.0 - 2.0 / (1.0 + math.exp(2.0 * (c.steepness * a - io[2 * c.n + c.m + i])))
    return c.half[i] * tanh + c.middle[i], c.half[i] * c.steepness * (1.0 - tanh * tanh)


@kernel
def explicit(t: float, h: float, io: Any, memory: Any) -> int:
    c = numba.carray(memory, 1, MEMORY)[0]
    n, m = c.n, c.m
    u = 2 * n + 2 * m + m * n + m * m * n
    y = u + m
    _measure(c, io, u)
    for i in range(m):
        c.d[i] = (c.tau * c.d[i] + h * c.rate[i]) / (c.tau + h) if c.tau else c.rate[i]
        c.w[i] = _w(c, io, i, c.s[i])[0] - io[2 * n + i] if c.leaks else 0.0
    for i in range(m):
        v, fall = c.s[i], 0.0
        for j in range(m):
            v -= c.K_P[i, j] * io[y + j] + c.K_D[i, j] * c.d[j]
            fall += c.K_I[i, j] * io[y + j] + c.K_IL[i, j] * c.w[j]
        io[u + i] = _w(c, io, i, v)[0]
        c.s[i] -= h * fall
    c.h_before = h
    return 0


@inline
def _solve(c: Any, io: Any, size: int) -> bool:
    """Newton's method on x + A w(x) = b.

    No step crosses w's inflection. On either side the equation curves one way only, so the
    iterates close in from one side and cannot swing between the flat ends of w.
    """
    m = c.m
    for _ in range(_ITERATIONS):
        for j in range(size):
            c.w[j], c.slope[j] = _w(c, io, j if j < m else j - m, c.x[j])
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
                inflection = io[2 * c.n + m + (j if j < m else j - m)] / c.steepness
                if (x - inflection) * (c.x[j] - inflection) < 0.0:
                    x = inflection
            c.x[j] = x
            c.w[j] += c.slope[j] * c.change[j]
        if done:
            return True
    return False


@kernel
def implicit(t: float, h: float, io: Any, memory: Any) -> int:
    """The law at the end of the step in which u will act, on a prediction of y."""
    c = numba.carray(memory, 1, MEMORY)[0]
    n, m, delay = c.n, c.m, c.delay
    N = 2 * n + 2 * m + m * n
    u = N + m * m * n
    _measure(c, io, u)
    fresh = h / (c.tau + h) if c.tau else 1.0

    # dy/dt = rate + B u, where `rate` becomes the drift; `ahead` is y⁺ for u = 0.
    for i in range(m):
        ahead = io[u + m + i]
        for j in range(m):
            B = 0.0
            for k in range(n):
                B += io[N + (i * m + j) * n + k] * io[k]
            c.B[i, j] = B
            c.rate[i] -= B * c.past[delay, j]
            for age in range(delay):
                ahead += h * B * c.past[age, j]
        c.ahead[i] = ahead + (delay + 1) * h * c.rate[i]
        c.d[i] += fresh * (c.rate[i] - c.d[i])

    for i in range(m):
        s, rest = c.s[i], 0.0
        for j in range(m):
            s -= h * (c.K_I[i, j] * c.ahead[j] - c.K_IL[i, j] * io[2 * n + j])
            rest += c.K_P[i, j] * c.ahead[j] + c.K_D[i, j] * c.d[j]
            integral = direct = 0.0
            for k in range(m):
                integral += h * h * c.K_I[i, k] * c.B[k, j]
                direct += (h * c.K_P[i, k] + fresh * c.K_D[i, k]) * c.B[k, j]
            c.A[i, j], c.A[m + i, j] = integral + direct, integral
            c.A[i, m + j] = c.A[m + i, m + j] = h * c.K_IL[i, j]
        c.b[i], c.b[m + i] = s - rest, s
        c.x[i], c.x[m + i] = c.v[i], c.s[i]
    if not _solve(c, io, 2 * m if c.leaks else m):
        return FAILED

    for i in range(m):
        c.v[i], c.s[i] = c.x[i], c.x[m + i] if c.leaks else c.b[m + i]
        for j in range(m):
            c.d[i] += fresh * c.B[i, j] * c.w[j]
            if not c.leaks:
                c.s[i] -= c.A[m + i, j] * c.w[j]
        for age in range(delay, 0, -1):
            c.past[age, i] = c.past[age - 1, i]
        io[u + i] = c.past[0, i] = c.w[i]
    c.h_before = h
    return 0
