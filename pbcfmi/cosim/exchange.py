"""The solver of a Model Exchange FMU, set up for the compiled loop."""

import ctypes
import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from pbcfmi.core.timing import Array, Clock
from pbcfmi.cosim import exchange_events as events
from pbcfmi.cosim import exchange_methods as methods
from pbcfmi.cosim import loop
from pbcfmi.cosim.exchange_model import FUNCTIONS, MODEL
from pbcfmi.cosim.instance import Instance
from pbcfmi.cosim.slave import STEP, address
from pbcfmi.cosim.tolerances import Tolerances

_BDF = 2
_STEPS_WITHOUT_EVENTS = 200_000
_REASONS = {
    methods.STUCK: "no step is short enough after t = {t:.9g} s: the solution diverges, or leaves "
    "the range in which the model is defined. If the FMU computes in single precision, loosen "
    "solver_tolerance.",
    methods.POLE: "the rate of {state} becomes infinite at t = {t:.9g} s, so the model has no "
    "solution beyond that time.",
    events.CHATTERS: f"it had {events.MOST_EVENTS} events in a row up to t = {{t:.9g}} s, so it "
    "chatters. Give its switching a hysteresis, or smooth it.",
    events.ITERATES: "its event iteration at t = {t:.9g} s does not end.",
}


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
        sizes |= {"k": 7 * n, "chord": 2 * n, "trial": 1, "info": 4}
        sizes |= {"z": indicators, "z_before": indicators, "applied": inputs, "seen": len(io)}
        self._arrays = {name: np.full(size, math.nan) for name, size in sizes.items()}
        self._memory, self._io, self._instance = np.zeros(1, MODEL), io, instance
        by_openmodelica = instance.archive.by_openmodelica
        fields = {
            **access,
            **{field: instance.address(*names) for field, names in FUNCTIONS.items()},
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            **{"n": n, "indicators": indicators, "inputs": inputs, "outputs": len(io) - inputs},
            **{"starting": True, "lazy": by_openmodelica, "recovers": by_openmodelica},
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
        for field, value in fields.items():
            self._memory[field] = value
        self._stack, step = stack, events.step().address
        self.entry = {"kind": loop.FUNCTION, "step": step, "instance": self._memory.ctypes.data}

    @property
    def time(self) -> float:
        return float(self._memory["t"][0])

    def begin(self, first_states: Mapping[str, float]) -> int:
        """Do the first event iteration, set the given states, and return the status."""
        status, x = self._handle_event(), self._arrays["x"]
        if status < loop.DISCARD and first_states:
            order = _state_names(self._instance)
            x[[order.index(name) for name in first_states]] = list(first_states.values())
            self._instance.api.setContinuousStates(np.ctypeslib.as_ctypes(x), len(x))
            status = self._handle_event()
        if status < loop.DISCARD and len(x):
            self._add_cvode()
        return status

    def _handle_event(self) -> int:
        pointers = self._io.ctypes.data, self._memory.ctypes.data
        return STEP(self.entry["step"])(self.time, 0.0, *pointers)

    @property
    def is_crawling(self) -> bool:
        """Whether it has taken a great many steps, each far shorter than the master's."""
        memory = self._memory[0]
        samples = (memory["t"] - memory["last_crossing"]) / memory["step"]
        return memory["longest"] == math.inf and memory["steps"] > max(1e6, 1e3 * samples)

    def explain(self, status: int, errors: list[str]) -> list[str]:
        """Return the sentences on a failure of the solver, given the FMU's last errors."""
        if errors and status == methods.STUCK and self._memory["recovers"][0]:
            # Every step was tried again until it was too short, so the FMU's reason is the cause.
            return [f"it cannot pass t = {self.time:.9g} s: {errors[-1]}"]
        states = _state_names(self._instance)
        state = states[self._memory["pole"][0]] if len(states) == self._memory["n"][0] > 0 else ""
        return [_REASONS[status].format(t=self.time, state=state or "a state"), *errors]

    def _add_cvode(self) -> None:
        try:
            from fmpy.sundials import libraries
        except OSError:  # FMPy has none for this machine, so stiff models stay slow
            return
        core, cvode = libraries.sundials_core, libraries.sundials_cvode
        x, pointer, size = (
            self._arrays["x"],
            ctypes.c_void_p,
            ctypes.c_int64(len(self._arrays["x"])),
        )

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
            cvode["CVodeInit"](
                solver, pointer(methods.cvode_rates().address), ctypes.c_double(0), state
            ),
            cvode["CVodeSetLinearSolver"](solver, linear, matrix),
            cvode["CVodeSetUserData"](solver, pointer(self._memory.ctypes.data)),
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
            self._memory[field] = address(cvode[name])
        self._memory["cv_data"] = address(core["N_VGetArrayPointer"])
        self._memory["cvode"], self._memory["cv_x"] = solver.value, state.value
        self._memory["cv_absolute"] = tolerances.value


def _state_names(instance: Instance) -> list[str]:
    """A description that does not say whose derivative a variable is leaves that name empty."""
    states = (entry.variable.derivative for entry in instance.archive.description.derivatives)
    return [state.name if state else "" for state in states]


def _declared_nominals(instance: Instance) -> list[float]:
    states = (entry.variable.derivative for entry in instance.archive.description.derivatives)
    return [float(state.nominal or 1) for state in dict.fromkeys(states)]


def _sizes(instance: Instance) -> tuple[int, int]:
    """Of the states and of the event indicators."""
    if instance.fmi == 3:  # structural parameters may have changed them
        return instance.api.getNumberOfContinuousStates(), instance.api.getNumberOfEventIndicators()
    description = instance.archive.description
    return description.numberOfContinuousStates, description.numberOfEventIndicators or 0
