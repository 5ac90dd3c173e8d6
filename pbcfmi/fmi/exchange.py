"""The solver of a Model Exchange FMU, set up for the compiled loop."""

import ctypes
import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.core.arrays import Array
from pbcfmi.core.timing import SAME_INSTANT, Clock
from pbcfmi.fmi import stepping
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.instance import Instance
from pbcfmi.fmi.slave import STEP, address

FOR_CO_SIMULATION = 1e-8
"""What an FMU with its own solver is asked for."""

_IN_SINGLE_PRECISION = 1e-6
_SOURCE = native.template(__package__, "exchange.c")
_FUNCTIONS = {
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
"""These members of the C struct have a name in FMI 2.0 and, where that differs, one in 3.0."""
_STUCK, _CHATTERS, _ITERATES, _POLE = range(20, 24)
_MOST_EVENTS = 10_000
_BDF = 2
_STEPS_WITHOUT_EVENTS = 200_000
_REASONS = {
    _STUCK: "no step is short enough after t = {t:.9g} s: the solution diverges, or leaves "
    "the range in which the model is defined. If the FMU computes in single precision, loosen "
    "solver_tolerance.",
    _POLE: "the rate of {state} becomes infinite at t = {t:.9g} s, so the model has no "
    "solution beyond that time.",
    _CHATTERS: f"it had {_MOST_EVENTS} events in a row up to t = {{t:.9g}} s, so it "
    "chatters. Give its switching a hysteresis, or smooth it.",
    _ITERATES: "its event iteration at t = {t:.9g} s does not end.",
}


class Tolerances(NamedTuple):
    """The errors that Model Exchange allows, relative to a state's size plus its nominal value."""

    explicit: float = 1e-9
    stiff: float = 1e-11
    """BDF needs the tighter one to give about the same error over a run."""

    @classmethod
    def of(cls, archive: Archive, given: float | None) -> "Tolerances":
        rates = (entry.variable for entry in archive.description.derivatives)
        if given is None and any(rate.type == "Float32" for rate in rates):
            given = _IN_SINGLE_PRECISION
        return cls() if given is None else cls(given, given)


class Solver:
    """`io` holds its inputs, then its outputs; `access` says how they are passed."""

    def __init__(
        self,
        stack: ExitStack,
        instance: Instance,
        clock: Clock,
        access: Mapping[str, int],
        io: Array,
        inputs: int,
        tolerances: Tolerances,
    ) -> None:
        n, indicators = _sizes(instance)
        sizes = dict.fromkeys(("x", "x_before", "nominal", "absolute"), n)
        sizes |= dict.fromkeys(("z", "z_before"), indicators)
        sizes |= {"k": 9 * n, "applied": inputs, "seen": len(io)}
        self._arrays = {name: np.full(size, math.nan) for name, size in sizes.items()}
        self._stack, self._io, self._instance = stack, io, instance
        by_openmodelica = instance.archive.by_openmodelica
        fields = {
            **access,
            **{field: instance.address(*names) for field, names in _FUNCTIONS.items()},
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            **{"n": n, "indicators": indicators, "inputs": inputs, "outputs": len(io) - inputs},
            **{"is_starting": True, "is_lazy": by_openmodelica, "recovers": by_openmodelica},
            **{"t": clock.start, "last_crossing": clock.start, "h": math.inf, "step": clock.step},
            "slack": 1e-10 * clock.step + 4 * math.ulp(max(-clock.start, clock.stop)),
            "chatter": 1e-4 * (clock.stop - clock.start),
            "longest": math.inf,
            "past_the_jump": -math.inf,
            "jumps": instance.archive.has_added_events,
            "tolerance": tolerances.explicit,
            "stiff_tolerance": tolerances.stiff,
            "terminated": instance.terminated.ctypes.data,
        }
        if instance.archive.hidden_switches:
            fields["longest"] = (clock.stop - clock.start) / _STEPS_WITHOUT_EVENTS
        if by_openmodelica:  # its function for this gives 1, whatever the model says
            self._arrays["nominal"][:], fields["get_nominals"] = _declared_nominals(instance), 0
        self._memory = native.struct(_SOURCE, "Solver")(**fields)
        step, memory = address(_library().step), ctypes.addressof(self._memory)
        self.entry = {"kind": stepping.FUNCTION, "step": step, "instance": memory}

    @property
    def time(self) -> float:
        return self._memory.t

    def begin(self, first_states: Mapping[str, float]) -> int:
        """Do the first event iteration, set the given states, and return the status."""
        status, x = self._handle_event(), self._arrays["x"]
        if status < stepping.DISCARD and first_states:
            order = _state_names(self._instance)
            x[[order.index(name) for name in first_states]] = list(first_states.values())
            status = self.move_to(x)
        if status < stepping.DISCARD and len(x):
            self._add_cvode()
        return status

    @property
    def state(self) -> Array:
        return self._arrays["x"]

    def move_to(self, x: Array) -> int:
        """Replace the continuous states, let the discrete ones follow, and return the status."""
        self.state[:] = x
        self._instance.api.setContinuousStates(np.ctypeslib.as_ctypes(self.state), len(x))
        return self._handle_event()

    def _handle_event(self) -> int:
        pointers = self._io.ctypes.data, self.entry["instance"]
        return STEP(self.entry["step"])(self.time, 0.0, *pointers)

    @property
    def is_crawling(self) -> bool:
        """Whether it has taken a great many steps, each far shorter than the master's."""
        memory = self._memory
        samples = (memory.t - memory.last_crossing) / memory.step
        return memory.longest == math.inf and memory.steps > max(1e6, 1e3 * samples)

    def explain(self, status: int, errors: list[str]) -> list[str]:
        """Return the sentences on a failure of the solver, given the FMU's last errors."""
        if errors and status == _STUCK and self._memory.recovers:
            # Every step was tried again until it was too short, so the FMU's reason is the cause.
            return [f"it cannot pass t = {self.time:.9g} s: {errors[-1]}"]
        states = _state_names(self._instance)
        state = states[self._memory.pole] if len(states) == self._memory.n > 0 else ""
        return [_REASONS[status].format(t=self.time, state=state or "a state"), *errors]

    def _add_cvode(self) -> None:
        try:
            from fmpy.sundials import libraries
        except OSError:  # FMPy has none for this machine, so stiff models stay slow
            return
        core, cvode = libraries.sundials_core, libraries.sundials_cvode
        x = self._arrays["x"]
        pointer = ctypes.c_void_p
        size = ctypes.c_int64(len(self._arrays["x"]))

        def create(library: Any, name: str, destructor: Any, *arguments: Any) -> ctypes.c_void_p:
            made = pointer(ctypes.CFUNCTYPE(pointer)(address(library[name]))(*arguments, context))
            self._stack.callback(destructor, made)
            return made

        core["SUNContext_Create"](0, ctypes.byref(context := pointer()))
        self._stack.callback(core["SUNContext_Free"], ctypes.byref(context))
        core["SUNContext_ClearErrHandlers"](context)  # its failures are reported by their status
        state, tolerances = (
            create(
                libraries.sundials_nvecserial,
                "N_VMake_Serial",
                core["N_VDestroy"],
                size,
                pointer(array.ctypes.data),
            )
            for array in (x, self._arrays["absolute"])
        )
        matrix = create(
            libraries.sundials_sunmatrixdense, "SUNDenseMatrix", core["SUNMatDestroy"], size, size
        )
        linear = create(
            libraries.sundials_sunlinsoldense,
            "SUNLinSol_Dense",
            core["SUNLinSolFree"],
            state,
            matrix,
        )
        solver = create(
            cvode, "CVodeCreate", lambda made: cvode["CVodeFree"](ctypes.byref(made)), _BDF
        )
        flags = [
            cvode["CVodeInit"](solver, _library().cvode_rates, ctypes.c_double(0), state),
            cvode["CVodeSetLinearSolver"](solver, linear, matrix),
            cvode["CVodeSetUserData"](solver, ctypes.byref(self._memory)),
            cvode["CVodeSetMaxHnilWarns"](solver, -1),
            cvode["CVodeSetMaxErrTestFails"](solver, 50),
            cvode["CVodeSetMaxConvFails"](solver, 50),
        ]
        if any(flags):
            raise RuntimeError(f"CVODE could not be set up: {flags}")
        functions = {"cv_restart": "CVodeReInit", "cv_stop_at": "CVodeSetStopTime"}
        functions |= {"cv_step": "CVode", "cv_interpolate": "CVodeGetDky"}
        functions |= {"cv_set_tolerances": "CVodeSVtolerances"}
        for field, name in functions.items():
            setattr(self._memory, field, address(cvode[name]))
        self._memory.cv_data = address(core["N_VGetArrayPointer"])
        self._memory.cvode, self._memory.cv_x = solver.value, state.value
        self._memory.cv_absolute = tolerances.value


@cache
def _library() -> ctypes.CDLL:
    statuses = {"STUCK": _STUCK, "CHATTERS": _CHATTERS, "ITERATES": _ITERATES, "POLE": _POLE}
    constants = stepping.constants(MOST_EVENTS=_MOST_EVENTS, **statuses)
    method = native.DORMAND_PRINCE.read_text()
    return native.library(
        _SOURCE.substitute(constants=constants, dormand_prince=method, same_instant=SAME_INSTANT)
    )


def _state_names(instance: Instance) -> list[str]:
    """A description that does not say whose derivative a variable is leaves that name empty."""
    states = (entry.variable.derivative for entry in instance.archive.description.derivatives)
    return [state.name if state else "" for state in states]


def _declared_nominals(instance: Instance) -> list[float]:
    states = (entry.variable.derivative for entry in instance.archive.description.derivatives)
    return [float(state.nominal or 1) for state in dict.fromkeys(states)]


def _sizes(instance: Instance) -> tuple[int, int]:
    """Return the numbers of states and of event indicators."""
    if instance.fmi == 3:  # structural parameters may have changed them
        return instance.api.getNumberOfContinuousStates(), instance.api.getNumberOfEventIndicators()
    description = instance.archive.description
    return description.numberOfContinuousStates, description.numberOfEventIndicators or 0
