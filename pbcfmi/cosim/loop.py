"""The stepping loop, compiled once for any number of slaves and connections.

Every signal lives in one array, `values`. A slave owns a stretch of it: inputs, then outputs.
"""

from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.core.jit import INDICES, MATRIX, VECTOR, caller, compiled, inline

FUNCTION, FMI = range(2)
"""How a slave is called."""
DISCARD, ENDED, DUE, NOT_FINITE = 2, 10, 11, 12
"""Statuses beside FMI's others. DUE asks for a step of no length, with the inputs of that time."""

SLAVE = np.dtype(
    [
        *[(name, np.int64) for name in ("kind", "sampled", "every", "countdown", "status")],
        ("rigid", np.int64),  # its steps must all have the same length, to the last bit
        *[(name, np.int64) for name in ("step", "setter", "getter", "instance")],  # addresses
        *[(name, np.int64) for name in ("set_references", "get_references")],
        *[(name, np.int64) for name in ("first", "inputs", "outputs")],  # in `values`
        *[(name, np.int64) for name in ("first_link", "last_link")],
        # Its schedule: rows of `table`, each (time, is a ramp, values…, slopes…).
        *[(name, np.int64) for name in ("row", "row_applied", "first_target", "targets")],
        # The links of switched inputs. Each source is a level, then two instants that flip it.
        *[(name, np.int64) for name in ("first_gate", "last_gate")],
        ("time", np.float64),
    ]
)
RUN = np.dtype(
    [
        *[(name, np.float64) for name in ("start", "stop", "step")],
        *[(name, np.int64) for name in ("k", "steps", "jacobi", "log_every", "to_log", "rows")],
        ("sampled", np.int64),  # step k was broken off after its sample, and goes on from there
    ]
)

_i32, _i64, _f64 = types.int32, types.int64, types.float64
_function = caller(_i32, (_f64, _f64, _i64, _i64))
# As in FMI 3.0. A function of FMI 2.0 ignores the last arguments.
_access = caller(_i32, (_i64,) * 5)
_step = caller(_i32, (_i64, _f64, _f64, _i32, _i64, _i64, _i64, _i64))


@inline
def _gather(slave: Any, links: Any, values: Any) -> None:
    for link in range(slave.first_link, slave.last_link, 2):
        values[links[link + 1]] = values[links[link]]


@inline
def _next_knot(slave: Any, table: Any, t: float) -> float:
    """Move to the row that holds at t, and return when it ends."""
    width = 2 + 2 * slave.targets
    while table[slave.row + width] <= t:
        slave.row += width
    return table[slave.row + width]


@inline
def _apply_schedule(slave: Any, table: Any, links: Any, values: Any, t: float) -> None:
    row = slave.row
    if row != slave.row_applied or table[row + 1]:
        slave.row_applied = row
        for i in range(slave.targets):
            change = table[row + 2 + slave.targets + i] * (t - table[row])
            values[links[slave.first_target + i]] = table[row + 2 + i] + change


@inline
def _call(slave: Any, values: Any, flags: Any, t: float, h: float) -> bool:
    """Set the inputs, step, and get the outputs. An FMI warning does not stop the run."""
    inputs = np.int64(values.ctypes.data) + 8 * slave.first
    outputs, n, m, c = inputs + 8 * slave.inputs, slave.inputs, slave.outputs, slave.instance
    status = 0
    if slave.kind == FUNCTION:
        status = _function(slave.step, (t, h, inputs, c))
    else:
        if n:
            status = _access(slave.setter, (c, slave.set_references, n, inputs, n))
        if status < DISCARD:
            at = np.int64(flags.ctypes.data)  # event, terminate, early return, time reached
            flags[1] = 0
            status = _step(slave.step, (c, t, h, 1, at, at + 8, at + 16, at + 24))
            ends = status <= DISCARD and flags[1] != 0
            if (status < DISCARD or ends) and m:
                status = _access(slave.getter, (c, slave.get_references, m, outputs, m))
            status = ENDED if ends and status <= DISCARD else status
    slave.status = status
    if status >= DISCARD:
        return status == DUE
    zero = 0.0
    for i in range(slave.first + n, slave.first + n + m):
        zero += values[i] - values[i]
    if zero != 0.0:
        slave.status = NOT_FINITE
    return zero == 0.0


@inline
def _next_flip(values: Any, gate: int, now: float) -> float:
    first, second = values[gate + 1], values[gate + 2]
    return first if first > now else second if second > now else np.inf


@inline
def _log(run: Any, log: Any, logged: Any, values: Any, t: float) -> None:
    log[run.rows, 0] = t
    for i in range(len(logged)):
        log[run.rows, i + 1] = values[logged[i]]
    run.rows += 1


@compiled(
    numba.from_dtype(RUN)[::1],
    numba.from_dtype(SLAVE)[::1],
    *(VECTOR, INDICES, VECTOR, INDICES, INDICES, MATRIX, types.int64),
)
def advance(
    runs: Any,
    slaves: Any,
    values: Any,
    links: Any,
    table: Any,
    flags: Any,
    logged: Any,
    log: Any,
    until: int,
) -> int:
    """Go on up to sample `until`. Returns the index of the slave that failed, or −1.

    Sampled slaves come first in `slaves`, in the order in which they feed each other.
    """
    run = runs[0]
    for k in range(run.k, until):
        run.k, last = k, k == run.steps
        t = run.stop if last else run.start + k * run.step
        end = run.stop if k + 1 >= run.steps else run.start + (k + 1) * run.step
        held, resumed, run.sampled = run.jacobi and k > 0, run.sampled, 0
        if held and not resumed:
            for slave in slaves:
                if slave.countdown == 0:
                    _gather(slave, links, values)

        index = 0
        while index < len(slaves) and slaves[index].sampled:
            slave = slaves[index]
            if slave.countdown == 0 and not resumed:
                slave.countdown, slave.time = slave.every, t
                if not held:
                    _gather(slave, links, values)
                _next_knot(slave, table, t)
                _apply_schedule(slave, table, links, values, t)
                if not _call(slave, values, flags, t, slave.every * run.step):
                    return index
            slave.countdown -= 1 - resumed
            index += 1

        logging = (run.to_log == 0 or last) and not resumed
        run.to_log = run.log_every - 1 if logging else run.to_log - 1
        if logging:
            _log(run, log, logged, values, t)
        if last:
            break
        if run.jacobi and not held and not resumed:
            for i in range(index, len(slaves)):
                _gather(slaves[i], links, values)

        for i in range(index, len(slaves)):
            slave = slaves[i]
            if slave.countdown == 0:
                slave.countdown = slave.every
                if not run.jacobi:
                    _gather(slave, links, values)
            slave.countdown -= 1
            # A slow slave takes its inputs early and steps late, so none sees its future.
            steps = slave.countdown == 0 or end == run.stop
            while (steps and slave.time < end) or slave.status == DUE:
                now, knot = slave.time, _next_knot(slave, table, slave.time)
                then = now if slave.status == DUE else min(end, knot)
                for link in range(slave.first_gate, slave.last_gate, 2):
                    then = min(then, _next_flip(values, links[link], now))
                # Over a ramp, the middle value gives the input's exact mean.
                _apply_schedule(slave, table, links, values, 0.5 * (now + then))
                h = slave.every * run.step if slave.rigid else then - now
                if not _call(slave, values, flags, now, h):
                    return i
                slave.time = then
                flipped = False
                for link in range(slave.first_gate, slave.last_gate, 2):
                    if then == _next_flip(values, links[link], now) and then < end:
                        level = 1.0 - values[links[link]]
                        values[links[link]] = values[links[link + 1]] = level
                        flipped = True
                if flipped and logging:
                    _log(run, log, logged, values, then)
    run.k = until
    return -1
