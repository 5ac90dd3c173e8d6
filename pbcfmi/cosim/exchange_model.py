"""A Model Exchange FMU as compiled code sees it: one record, and the calls made through it.

FMI 2.0 and 3.0 differ here only in their names, and in arguments that a C callee may ignore.
"""

import math
from typing import Any

import numpy as np
from numba import types

from pbcfmi.core.jit import caller, doubles, helper
from pbcfmi.cosim.loop import DISCARD

FUNCTIONS = {
    "set_time": ("SetTime",),
    "set_states": ("SetContinuousStates",),
    "get_states": ("GetContinuousStates",),
    "get_rates": ("GetDerivatives", "GetContinuousStateDerivatives"),
    "get_indicators": ("GetEventIndicators",),
    "get_nominals": ("GetNominalsOfContinuousStates",),
    "complete_step": ("CompletedIntegratorStep",),
    "enter_event": ("EnterEventMode",),
    "update": ("NewDiscreteStates", "UpdateDiscreteStates"),
    "leave_event": ("EnterContinuousTimeMode",),
}
"""Fields of MODEL, with their names in FMI 2.0 and, where that differs, in 3.0."""
ACCESS = ("instance", "setter", "getter", "set_references", "get_references")
CVODE = (
    *("cvode", "cv_x", "cv_absolute"),
    *("cv_restart", "cv_set_tolerances", "cv_stop_at", "cv_step", "cv_interpolate", "cv_data"),
)
ARRAYS = (
    *("x", "x_before", "trial", "k", "chord", "nominal", "absolute"),
    *("z", "z_before", "applied", "seen", "info"),
)

MODEL = np.dtype(
    [
        *[(name, np.int64) for name in (*FUNCTIONS, *ACCESS, *CVODE, *ARRAYS)],  # addresses
        *[(name, np.int64) for name in ("n", "indicators", "inputs", "outputs")],
        ("terminated", np.int64),  # the address of a flag by which the FMU may ask to end
        ("starting", np.int64),
        ("lazy", np.int64),  # it computes what the rates do not need only when an output is read
        ("recovers", np.int64),  # from a failed evaluation, whatever status that gave
        ("has_slope", np.int64),  # the first stage of k is dx/dt at (t, x)
        ("strained", np.int64),  # explicit steps so far that were limited by stability
        ("stiff", np.int64),
        ("failure", np.int64),  # the status with which the FMU stopped CVODE
        ("pole", np.int64),  # the state whose rate has passed through infinity
        ("jumps", np.int64),  # its rates may jump at a crossing, without waiting for the event
        ("steps", np.int64),  # of the integrator, since the last event that it located
        *[(name, np.float64) for name in ("t", "t_before", "h", "h_taken", "cv_origin")],
        *[(name, np.float64) for name in ("next_event", "last_crossing", "step", "slack")],
        *[(name, np.float64) for name in ("tolerance", "stiff_tolerance")],
        ("past_the_jump", np.float64),  # where the step that crosses a located jump must end
        ("longest", np.float64),  # of the integrator's steps
        ("chatter", np.float64),  # the time within which too many events are one fault
    ]
)

_i32, _i64, _f64 = types.int32, types.int64, types.float64
plain = caller(_i32, (_i64,))
with_time = caller(_i32, (_i64, _f64))
with_array = caller(_i32, (_i64,) * 3)
access = caller(_i32, (_i64,) * 5)


@helper
def move(c: Any, t: float, x: int) -> int:
    """Put the FMU at a point."""
    status = with_time(c.set_time, (c.instance, t))
    if status < DISCARD and c.n:
        status = with_array(c.set_states, (c.instance, x, c.n))
    return status


@helper
def rates(c: Any, t: float, x: int, dx: int) -> int:
    """dx/dt at a point. Discard asks for a shorter step."""
    for i in range(c.n):
        if not math.isfinite(doubles(x)[i]):  # a trial stage has overflowed
            return DISCARD
    status = move(c, t, x)
    if status < DISCARD and c.n:
        status = with_array(c.get_rates, (c.instance, dx, c.n))
    return DISCARD if status == 3 and c.recovers else status


@helper
def copy(source: int, target: int, n: int) -> None:
    for i in range(n):
        doubles(target)[i] = doubles(source)[i]
