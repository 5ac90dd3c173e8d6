"""A one-step stiff solver, for a reference under a long profile.

LSODA must rebuild its history at every row of a profile, which takes it a minute for 100,000
rows. This is Shampine and Reichelt's Rosenbrock 2(3) pair, which has no history.
"""

import math
from typing import Any

import numpy as np
from numba import types

from pbcfmi.analysis.vector_field import FIRST_ROW, LAST_ROW, RESULTS, SHARED, evaluate
from pbcfmi.core.jit import MATRIX, VECTOR, compiled, helper
from pbcfmi.core.linear import solve_in_place

_D, _E = 1 / (2 + math.sqrt(2)), 6 + math.sqrt(2)
_MOST_ATTEMPTS = 100_000


@helper
def _rates(out: Any, t: float, x: Any, arrays: Any) -> None:
    work, layout, table, gain = arrays
    evaluate(t, x, work, layout, table, gain)
    for i in range(len(x)):
        out[i] = work[layout[RESULTS] + i]


@helper
def _solve(k: Any, h: float, jacobian: Any, room: Any) -> None:
    """k becomes (I − h d J)⁻¹ k."""
    for i in range(len(k)):
        for j in range(len(k)):
            room[i, j] = (i == j) - h * _D * jacobian[i, j]
    solve_in_place(room, k, len(k))


@compiled(VECTOR, MATRIX, VECTOR, types.float64, *SHARED)
def march(
    stops: Any,
    path: Any,
    scale: Any,
    tolerance: float,
    work: Any,
    layout: Any,
    table: Any,
    gain: Any,
) -> int:
    """Fill `path` at `stops`, which include every knot. Returns how many rows it reached."""
    n, arrays = len(scale), (work, layout, table, gain)
    jacobian, room, rows = np.empty((n, n)), np.empty((n, n)), np.empty((9, n))
    x, y, f0, f1, f2, drift, k1, k2, k3 = (
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        rows[5],
        rows[6],
        rows[7],
        rows[8],
    )
    for i in range(n):
        x[i] = y[i] = path[0, i]
    row, proposed = 0, np.inf
    for stop in range(1, len(stops)):
        start, length, done, moved = stops[stop - 1], stops[stop] - stops[stop - 1], 0.0, True
        while row + 1 < len(table) and table[row + 1, 0] <= start:
            row += 1
        layout[FIRST_ROW] = layout[LAST_ROW] = row
        for _ in range(_MOST_ATTEMPTS):
            t, last = start + done, proposed >= length - done
            h = length - done if last else proposed
            if moved:  # the derivatives, by differences
                _rates(f0, t, x, arrays)
                _rates(drift, t + 1e-9, x, arrays)
                for j in range(n):
                    drift[j] = (drift[j] - f0[j]) / ((t + 1e-9) - t)
                    kept = x[j]
                    x[j] += 1e-10 * (scale[j] + abs(kept))
                    _rates(f1, t, x, arrays)
                    for i in range(n):
                        jacobian[i, j] = (f1[i] - f0[i]) / (x[j] - kept)
                    x[j] = kept
            for i in range(n):
                k1[i] = f0[i] + h * _D * drift[i]
            _solve(k1, h, jacobian, room)
            for i in range(n):
                y[i] = x[i] + h / 2 * k1[i]
            _rates(f1, t + h / 2, y, arrays)
            for i in range(n):
                k2[i] = f1[i] - k1[i]
            _solve(k2, h, jacobian, room)
            for i in range(n):
                k2[i] += k1[i]
                y[i] = x[i] + h * k2[i]
            _rates(f2, t + h, y, arrays)
            for i in range(n):
                k3[i] = f2[i] - _E * (k2[i] - f1[i]) - 2 * (k1[i] - f0[i]) + h * _D * drift[i]
            _solve(k3, h, jacobian, room)
            error = 0.0
            for i in range(n):
                error += (
                    h / 6 * (k1[i] - 2 * k2[i] + k3[i]) / (tolerance * (scale[i] + abs(x[i])))
                ) ** 2
            moved = error <= n
            if not (moved and last):
                proposed = h * (
                    min(8.0, 0.8 * (error / n + 1e-30) ** (-1 / 6)) if error < 1e12 else 0.01
                )
            if moved:
                done += h
                for i in range(n):
                    path[stop, i] = x[i] = y[i]
                if last:
                    break
        else:
            return stop
    return len(stops)
