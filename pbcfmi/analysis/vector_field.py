"""The continuous closed loop's right-hand side, compiled. It shares no code with the slaves.

`work` holds the coefficients (M⁻¹(J_0 − R), M⁻¹E_0, M⁻¹P, the entries of each M⁻¹[J_i E_i], and the
fields of `Continuous`), then the results (dz/dt, dξ/dt, u, v), then scratch room.
`layout` holds the sizes below, then (control, row, column) for each entry of a J_i, then the
places of the coefficients that vary. A row of `table` is (time, values…, slopes…) for those.
"""

import math
from typing import Any

import numpy as np
from numba import types

from pbcfmi.control.continuous import CLIP, TANH
from pbcfmi.core.jit import INDICES, MATRIX, VECTOR, compiled, helper, inline
from pbcfmi.core.linear import solve_in_place

N, M, Q, ENTRIES, RESULTS, HAS_DERIVATIVE, FIRST_ROW, LAST_ROW, HEADER = range(9)


def scratch_size(n: int, m: int) -> int:
    return n + 2 * m + n * m


@inline
def _add_product(out: Any, sign: float, matrix: Any, x: Any) -> Any:
    """out += sign·A x, where `matrix` starts with A. Returns what follows A."""
    for i in range(len(out)):
        total = 0.0
        for k in range(len(x)):
            total += matrix[i * len(x) + k] * x[k]
        out[i] += sign * total
    return matrix[len(out) * len(x) :]


@inline
def _shape(w: Any, i: int, a: float) -> tuple[float, float]:
    kind, low, high, steepness, u_0 = (
        w[5 * i],
        w[5 * i + 1],
        w[5 * i + 2],
        w[5 * i + 3],
        w[5 * i + 4],
    )
    if kind == TANH:
        tanh = math.tanh(steepness * a - u_0)
        return (high - low) / 2 * tanh + (high + low) / 2, (high - low) / 2 * steepness * (
            1 - tanh**2
        )
    return (min(max(a, low), high) if kind == CLIP else a), 1.0


@inline
def _close_loop(v: Any, w: Any, wanted: Any, change: Any, gain: Any) -> None:
    """Solve v + gain[0]·w(v) = wanted. Newton's steps start at w's inflection, and stop at it."""
    m = len(v)
    for i in range(m):
        v[i] = w[5 * i + 4] / w[5 * i + 3]
    for _ in range(200):
        for i in range(m):
            change[i] = wanted[i] - v[i]
        for j in range(m):
            u, slope = _shape(w, j, v[j])
            for i in range(m):
                change[i] -= gain[0, i, j] * u
                gain[1, i, j] = gain[0, i, j] * slope + (i == j)
        solve_in_place(gain[1], change, m)
        largest = 0.0
        for i in range(m):
            centre = w[5 * i + 4] / w[5 * i + 3]
            v[i] = centre if (v[i] - centre) * (v[i] + change[i] - centre) < 0 else v[i] + change[i]
            largest = max(largest, abs(change[i]) / (1 / w[5 * i + 3] + abs(v[i])))
        if largest < 1e-9:
            return
    v[0] = np.nan


@helper
def evaluate(t: float, x: Any, work: Any, layout: Any, table: Any, gain: Any) -> None:
    n, m, q = layout[N], layout[M], layout[Q]
    entries, varying = layout[HEADER:], layout[HEADER + 3 * layout[ENTRIES] :]
    row, beyond = layout[FIRST_ROW], layout[LAST_ROW] + 1
    while beyond - row > 1:
        middle = (row + beyond) // 2
        row, beyond = (middle, beyond) if table[middle, 0] <= t else (row, middle)
    for k in range(len(varying)):
        work[varying[k]] = table[row, 1 + k] + table[row, 1 + len(varying) + k] * (
            t - table[row, 0]
        )

    z, xi, out = x[:n], x[n:], work[layout[RESULTS] :]
    dz, dxi, u, v = out[:n], out[n : n + q], out[n + q : n + q + m], out[n + q + m : n + q + 2 * m]
    room = out[n + q + 2 * m :]
    wanted, change, error, g = room[:m], room[m : 2 * m], room[2 * m : 2 * m + n], room[2 * m + n :]
    for i in range(n):
        power = work[n * n + n + i]
        dz[i] = work[n * n + i] - (power / z[i] if power else 0.0)
    values = _add_product(dz, 1.0, work, z)[2 * n :]
    for k in range(n * m):
        g[k] = 0.0
    for k in range(layout[ENTRIES]):
        column = entries[3 * k + 2]
        g[entries[3 * k + 1] * m + entries[3 * k]] += values[k] * (z[column] if column < n else 1.0)

    law = values[layout[ENTRIES] :]
    u_star, w = law[n:], law[n + m :]
    for i in range(n):
        error[i] = z[i] - law[i]
    for i in range(m):
        v[i] = w[5 * m + i]
    D = _add_product(v, 1.0, _add_product(v, 1.0, w[6 * m + q :], error), xi)
    if layout[HAS_DERIVATIVE]:  # dz/dt depends on u, so the law is an equation
        _add_product(v, -1.0, D, dz)
        for i in range(m):
            wanted[i] = v[i]
            for j in range(m):
                gain[0, i, j] = 0.0
                for k in range(n):
                    gain[0, i, j] += D[i * n + k] * g[k * m + j]
        _close_loop(v, w, wanted, change, gain)
    for i in range(m):
        u[i] = _shape(w, i, v[i])[0]
        change[i], wanted[i] = u[i] - v[i], 0.0
    _add_product(dz, 1.0, g, u)

    for i in range(q):
        dxi[i] = 0.0
    rest = _add_product(dxi, 1.0, _add_product(dxi, 1.0, D[m * n :], xi), error)
    Lambda = _add_product(dxi, 1.0, _add_product(dxi, 1.0, rest, dz), change)
    _add_product(wanted, 1.0, Lambda[q * m :], xi)
    for i in range(m):
        wanted[i] = _shape(w, i, wanted[i])[0] - u_star[i]
    _add_product(dxi, -1.0, Lambda, wanted)


SHARED = (VECTOR, INDICES, MATRIX, types.float64[:, :, ::1])


@compiled(types.float64, VECTOR, *SHARED)
def rates(t: float, x: Any, work: Any, layout: Any, table: Any, gain: Any) -> None:
    evaluate(t, x, work, layout, table, gain)


@compiled(VECTOR, MATRIX, MATRIX, *SHARED)
def controls(
    times: Any, states: Any, u: Any, work: Any, layout: Any, table: Any, gain: Any
) -> None:
    for row in range(len(times)):
        evaluate(times[row], states[row], work, layout, table, gain)
        for i in range(layout[M]):
            u[row, i] = work[layout[RESULTS] + layout[N] + layout[Q] + i]
