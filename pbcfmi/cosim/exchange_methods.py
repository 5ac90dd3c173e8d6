"""One step of integration: by Dormand and Prince's 5(4) pair, or by CVODE where that is stiff.

The explicit pair needs no history, so a new input at every sample costs it nothing.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.core.jit import callback, caller, doubles, helper
from pbcfmi.cosim.exchange_model import MODEL, copy, rates
from pbcfmi.cosim.loop import DISCARD

STUCK = 20
"""The status where no step is short enough."""
POLE = STUCK + 3
"""The status where a step has passed a point at which a rate is infinite."""

_STRAINED_STEPS = 30  # about what a restart of CVODE costs
_BISECTIONS = 20
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array(
    [
        *(-12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072),
        *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
    ]
)

_i32, _i64, _f64 = types.int32, types.int64, types.float64
_cv_restart = _cv_set_tolerances = caller(_i32, (_i64, _f64, _i64))
_cv_stop_at = caller(_i32, (_i64, _f64))
_cv_step = caller(_i32, (_i64, _f64, _i64, _i64, _i32))
_cv_interpolate = caller(_i32, (_i64, _f64, _i32, _i64))
_cv_data = caller(_i64, (_i64,))
_ONE_STEP, _AT_STOP = 2, 1


@helper
def take_step(c: Any, end: float) -> int:
    """From (t, x), which becomes (t_before, x_before), toward `end`. The FMU is left there."""
    c.t_before = c.t
    copy(c.x, c.x_before, c.n)
    if not c.stiff:
        if c.strained < _STRAINED_STEPS or not c.cvode:
            status = _explicit(c, end)
            if status != STUCK or not c.cvode:
                return _check_for_a_pole(c) if status < DISCARD and c.t < end else status
        # Counting from here leaves CVODE the digits to resolve a very fast transient.
        c.stiff, c.cv_origin = 1, c.t
        copy(c.x_before, c.x, c.n)
        _cv_restart(c.cv_restart, (c.cvode, 0.0, c.cv_x))
        for i in range(c.n):  # the nominal values may have changed at an event
            doubles(c.absolute)[i] = c.stiff_tolerance * abs(doubles(c.nominal)[i])
        _cv_set_tolerances(c.cv_set_tolerances, (c.cvode, c.stiff_tolerance, c.cv_absolute))
        status = rates(c, c.t, c.x, c.k + 8 * 6 * c.n)
        if status >= DISCARD:
            return status
    status = _implicit(c, end)
    return _check_for_a_pole(c) if status < DISCARD else status


@helper
def _check_for_a_pole(c: Any) -> int:
    """Return POLE if a rate has changed its sign through infinity, as P/v does at v = 0.

    Error control cannot see this, since it allows any step that ends within its tolerance of 0.
    CVODE then keeps the huge Jacobian of that point, which scales its error estimate to nothing.
    """
    n, k, trial = c.n, doubles(c.k), doubles(c.chord)
    fastest = 0.0
    for i in range(n):
        size = abs(doubles(c.nominal)[i]) + abs(doubles(c.x)[i])
        speed = min(abs(k[i]), abs(k[6 * n + i])) / size
        if k[i] * k[6 * n + i] < 0 and speed > fastest:
            c.pole, fastest = i, speed
    if fastest == 0:
        return 0
    # Bisect the step. Towards a zero the rate shrinks, and towards a pole it doubles at least.
    low, high, rate_low, rate_high = 0.0, 1.0, k[c.pole], k[6 * n + c.pole]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        for i in range(n):
            trial[i] = (1 - middle) * doubles(c.x_before)[i] + middle * doubles(c.x)[i]
        status = rates(c, c.t_before + middle * (c.t - c.t_before), c.chord, c.chord + 8 * n)
        if status > DISCARD:
            return status
        rate = trial[n + c.pole]
        if status < DISCARD and rate / rate_low >= 1.5:
            low, rate_low = middle, rate
        elif status < DISCARD and rate / rate_high >= 1.5:
            high, rate_high = middle, rate
        else:
            return rates(c, c.t, c.x, c.chord + 8 * n)  # which puts the FMU back
    return POLE


@helper
def interpolate(c: Any, t: float) -> None:
    """Set x to its value at a time within the last step."""
    if c.stiff:
        _cv_interpolate(c.cv_interpolate, (c.cvode, t - c.cv_origin, 0, c.cv_x))
        return
    n, h, k, before = c.n, c.h_taken, doubles(c.k), doubles(c.x_before)
    part = (t - c.t_before) / h
    for i in range(n):
        change = h * _sum(_WEIGHTS[6], k, 6, n, i)
        lead = h * k[i] - change
        bend = change - h * k[6 * n + i] - lead + (1 - part) * h * _sum(_DENSE, k, 7, n, i)
        doubles(c.x)[i] = before[i] + part * (change + (1 - part) * (lead + part * bend))


@helper
def _sum(weights: Any, k: Any, stages: int, n: int, i: int) -> float:
    total = 0.0
    for j in range(stages):
        total += weights[j] * k[j * n + i]
    return total


@helper
def _explicit(c: Any, end: float) -> int:
    n, k, before, x = c.n, doubles(c.k), doubles(c.x_before), doubles(c.x)
    if c.has_slope:
        copy(c.k + 8 * 6 * n, c.k, n)
    else:
        first = rates(c, c.t, c.x, c.k)
        if first >= DISCARD:
            return first
    c.has_slope = 0
    while True:
        last = c.h >= end - c.t
        then = end if last else c.t + c.h
        h, status = then - c.t, 0
        # The last step may be ever so short, as from an event to a sample just after it.
        if not (last or (h > 1e-14 * abs(c.t) and h > 1e-20 * c.step)):
            c.h = c.step
            return STUCK
        for stage in range(1, 7):
            for i in range(n):
                x[i] = before[i] + h * _sum(_WEIGHTS[stage], k, stage, n, i)
            t = then if stage >= 5 else c.t + h * _NODES[stage]
            status = rates(c, t, c.x, c.k + 8 * stage * n)
            if status >= DISCARD:
                break
        if status > DISCARD:
            return status
        error = math.inf if status == DISCARD else _squared_error(c, h)
        # A step that was cut short says nothing about a longer one.
        if not (last and error <= 1):
            c.h = h * (min(5.0, 0.9 * (error + 1e-30) ** -0.1) if error < 1e10 else 0.1)
        if error <= 1:
            c.t, c.h_taken, c.has_slope = then, h, 1
            if not last:
                c.strained += _is_strained(c)
            return 0


@helper
def _squared_error(c: Any, h: float) -> float:
    """In tolerances."""
    total = 0.0
    for i in range(c.n):
        size = abs(doubles(c.nominal)[i]) + abs(doubles(c.x_before)[i])
        total += (h * _sum(_ERROR, doubles(c.k), 7, c.n, i) / (c.tolerance * size)) ** 2
    return total / max(c.n, 1)


@helper
def _is_strained(c: Any) -> bool:
    """Whether h·|λ| is far beyond what accuracy allows. The last two stages share a time."""
    n, k, slopes, states = c.n, doubles(c.k), 0.0, 0.0
    for i in range(n):
        size = abs(doubles(c.nominal)[i]) + abs(doubles(c.x)[i])
        slopes += ((k[6 * n + i] - k[5 * n + i]) / size) ** 2
        states += ((_sum(_WEIGHTS[6], k, 6, n, i) - _sum(_WEIGHTS[5], k, 5, n, i)) / size) ** 2
    return slopes > 0.25 * states


@helper
def _implicit(c: Any, end: float) -> int:
    span, c.has_slope = end - c.cv_origin, 0
    last_stage = c.k + 8 * 6 * c.n  # as in the explicit method, k has the rates at both ends
    copy(last_stage, c.k, c.n)
    _cv_stop_at(c.cv_stop_at, (c.cvode, span))
    flag = _cv_step(c.cv_step, (c.cvode, span, c.cv_x, c.trial, _ONE_STEP))
    if flag < 0:
        return c.failure or STUCK
    c.t = end if flag == _AT_STOP else min(end, c.cv_origin + doubles(c.trial)[0])
    return rates(c, c.t, c.x, last_stage)


@callback(_i32(_f64, _i64, _i64, types.voidptr))
def cvode_rates(t: float, x: int, dx: int, memory: Any) -> int:
    """CVODE's right-hand side: 1 asks it for a shorter step, and −1 stops it."""
    c = numba.carray(memory, 1, MODEL)[0]
    if c.failure:  # FMI allows no more calls
        return -1
    slope = _cv_data(c.cv_data, (dx,))
    status = rates(c, c.cv_origin + t, _cv_data(c.cv_data, (x,)), slope)
    for i in range(c.n):
        if status < DISCARD and not math.isfinite(doubles(slope)[i]):
            status = DISCARD
    if status > DISCARD:
        c.failure = status
    return 0 if status < DISCARD else 1 if status == DISCARD else -1
