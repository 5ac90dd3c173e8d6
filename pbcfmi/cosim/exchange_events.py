"""A communication step of a Model Exchange FMU, with its time, state and input events."""

import math
from typing import Any

import numba
from numba import types

from pbcfmi.core.jit import caller, doubles, helper, integers, kernel
from pbcfmi.core.timing import SAME_INSTANT
from pbcfmi.cosim.exchange_methods import STUCK, interpolate, take_step
from pbcfmi.cosim.exchange_model import MODEL, access, copy, move, plain, with_array, with_time
from pbcfmi.cosim.loop import DISCARD, DUE, ENDED

CHATTERS, ITERATES = STUCK + 1, STUCK + 2
MOST_EVENTS = 10_000

_EVENT = -1  # a status that only says that there is one
_NARROW = 1000  # times the precision to which a crossing is located
_MOST_STEPS = 10_000_000
# `info` is laid out as fmi2EventInfo. FMI 3.0 takes its fields one by one, in the same order.
_AGAIN, _TERMINATE, _NEW_NOMINALS, _NEW_STATES, _IS_TIMED, _TIME = 0, 1, 2, 3, 4, 3

_i32, _i64 = types.int32, types.int64
_update = caller(_i32, (_i64,) * 7)
_complete = caller(_i32, (_i64, _i32, _i64, _i64))


@helper
def _clear(c: Any) -> Any:
    for i in range(6):
        integers(c.info)[i] = 0
    return integers(c.info)


@helper
def _crossed(c: Any, t: float) -> int:
    """Read the indicators where the FMU is. Gives _EVENT if one has changed its side."""
    status = 0
    if c.lazy:
        # Setting the time again makes it forget that it has computed the rates.
        status = with_time(c.set_time, (c.instance, t))
        if status < DISCARD:
            status = access(c.getter, (c.instance, c.get_references, c.outputs, c.seen, c.outputs))
    if status < DISCARD:
        status = with_array(c.get_indicators, (c.instance, c.z, c.indicators))
    if status >= DISCARD:
        return DISCARD if status == 3 and c.recovers else status
    for i in range(c.indicators):
        if (doubles(c.z)[i] > 0) != (doubles(c.z_before)[i] > 0):
            return _EVENT
    return 0


@helper
def _handle_event(c: Any, inputs: int) -> int:
    """Iterate until the discrete states rest. `inputs` is the address of new ones, or 0."""
    status, at, new_nominals = 0, c.info, c.starting
    if not c.starting:
        integers(c.terminated)[0] = 0
        status = plain(c.enter_event, (c.instance,))
    if inputs and status < DISCARD:
        copy(inputs, c.applied, c.inputs)
        status = access(c.setter, (c.instance, c.set_references, c.inputs, inputs, c.inputs))
    for count in range(MOST_EVENTS + 1):
        if status >= DISCARD:
            return status
        info = _clear(c)
        status = _update(c.update, (c.instance, at, at + 4, at + 8, at + 12, at + 16, at + 24))
        new_nominals |= info[_NEW_NOMINALS]
        if status < DISCARD and info[_TERMINATE]:
            return ENDED
        if not info[_AGAIN]:
            break
        if count == MOST_EVENTS:
            return ITERATES
    if status < DISCARD and integers(c.terminated)[0]:
        return ENDED
    c.next_event = doubles(at)[_TIME] if integers(at)[_IS_TIMED] else math.inf
    c.starting = c.has_slope = c.stiff = c.strained = 0
    if status < DISCARD:
        status = plain(c.leave_event, (c.instance,))
    if status < DISCARD and c.n:
        status = with_array(c.get_states, (c.instance, c.x, c.n))
    if status < DISCARD and c.n and new_nominals and c.get_nominals:
        status = with_array(c.get_nominals, (c.instance, c.nominal, c.n))
    if status < DISCARD and c.indicators:
        status = with_array(c.get_indicators, (c.instance, c.z_before, c.indicators))
    return status


@helper
def _locate(c: Any) -> int:
    """Go back to just after the crossing. By bisection, since an indicator may be only a sign."""
    before, after, done = c.t_before, c.t, False
    while not done:
        done = after - before <= c.slack
        t = after if done else 0.5 * (before + after)
        interpolate(c, t)
        status = move(c, t, c.x)
        if status < DISCARD:
            status = _crossed(c, t)
        if status >= DISCARD:
            return status
        before, after = (before, t) if status == _EVENT else (t, after)
    c.t = c.last_crossing = t
    c.steps = 0
    return _EVENT


@helper
def _advance(c: Any, end: float) -> int:
    """One completed step of the integrator."""
    reach = c.longest
    if c.indicators:
        # Two crossings in one step would hide each other, so steps grow slowly after each.
        reach = min(reach, max(0.25 * (c.t - c.last_crossing), 1e-3 * c.step))
    end = end if end - c.t < 1.01 * reach else c.t + reach
    if c.t < c.past_the_jump:
        end = min(end, c.past_the_jump)
    narrow = _NARROW * c.slack
    while True:
        status = take_step(c, end)
        if status >= DISCARD:
            return status
        length = c.t - c.t_before
        found = _crossed(c, c.t) if c.indicators else 0
        if found == _EVENT:
            found = _locate(c)
        if found == DISCARD and c.t - c.t_before > c.slack:
            end = 0.5 * (c.t_before + c.t)
        elif found == _EVENT and c.jumps and length > 4 * narrow:
            # The jump has spoilt this step. Go up to it again, and cross it by a very short one.
            end = max(c.t - narrow, c.t_before + 2 * narrow)
            c.past_the_jump = end + 2 * narrow
        else:
            break
        c.t, c.has_slope, c.stiff = c.t_before, 0, 0
        copy(c.x_before, c.x, c.n)
    c.steps += 1
    if found >= DISCARD:
        return found
    info, integers(c.terminated)[0] = _clear(c), 0
    status = _complete(c.complete_step, (c.instance, 1, c.info, c.info + 4))
    if status >= DISCARD:
        return status
    if info[_TERMINATE] or integers(c.terminated)[0]:
        return ENDED
    return _EVENT if info[_AGAIN] else found


@helper
def _integrate(c: Any, end: float) -> int:
    """Up to `end`. A time event there is left DUE, to be one with the inputs that jump then."""
    near, events, since = SAME_INSTANT * c.step, 0, c.t
    c.strained = 0
    for _ in range(_MOST_STEPS):
        timed = c.next_event <= end + near
        target = c.next_event if timed else end
        status = _advance(c, target) if target - c.t > c.slack else 0
        if status >= DISCARD:
            return status
        arrived = target - c.t <= c.slack
        if arrived and timed:
            if c.t < target:
                c.t = target
                moved = move(c, target, c.x)
                if moved >= DISCARD:
                    return moved
            if target >= end - near:
                return DUE
        if status == _EVENT or (arrived and timed):
            status, events = _handle_event(c, 0), events + 1
            if status >= DISCARD:
                return status
            if events == MOST_EVENTS:
                if c.t - since < c.chatter:
                    return CHATTERS
                events, since = 0, c.t
        elif arrived:
            return 0
    return STUCK


@kernel
def step(t: float, h: float, io: Any, memory: Any) -> int:
    """With h = 0, only the event that is due."""
    c = numba.carray(memory, 1, MODEL)[0]
    inputs = numba.carray(io, 1).ctypes.data
    changed = False
    for i in range(c.inputs):
        changed |= io[i] != doubles(c.applied)[i]
    changed &= not c.starting
    status = 0
    if changed or h == 0:
        status = _handle_event(c, numba.int64(inputs) if changed else 0)
    if status < DISCARD and h > 0:
        status = _integrate(c, t + h)
    if (status < DISCARD or status == ENDED) and c.outputs:
        outputs = numba.int64(inputs) + 8 * c.inputs
        read = access(c.getter, (c.instance, c.get_references, c.outputs, outputs, c.outputs))
        return read if read >= DISCARD else status
    return status
