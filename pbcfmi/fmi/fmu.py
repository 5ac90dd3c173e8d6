"""An FMU as a slave."""

import ctypes
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from fmpy import fmi2

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, RunError, logger
from pbcfmi.core.timing import Clock
from pbcfmi.fmi import stepping
from pbcfmi.fmi.archive import CO_SIMULATION, Archive
from pbcfmi.fmi.exchange import FOR_CO_SIMULATION, Solver, Tolerances
from pbcfmi.fmi.instance import Instance, is_fatal
from pbcfmi.fmi.messages import Printed
from pbcfmi.fmi.slave import Slave
from pbcfmi.fmi.variables import by_element

_STATUSES = {2: "discard", 3: "error", 4: "fatal", 5: "pending"}


@contextmanager
def _as_a_run_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # FMPy raises plain exceptions
        raise RunError(str(error)) from error


class FmuSlave(Slave):
    sampled = False
    takes_subset = True

    def __init__(
        self,
        archive: Archive,
        values: Mapping[str, Any],
        interface: str | None = None,
        watched: Collection[str] = (),
        logged: Collection[str] = (),
        tolerance: float | None = None,
    ) -> None:
        """The states `watched`, and the other variables `logged`, are read like outputs."""
        self._tolerance = tolerance
        self.first_states: Mapping[str, float] = {}
        """Values that replace those of the FMU's initialisation. Only Model Exchange takes them."""
        self.first_state: tuple[Array, Mapping[str, float]] | None = None
        """This replaces the whole of its `state`, and gives the outputs that go with that."""
        self.is_sampled_first = False
        """Whether its outputs are meant to be read before new inputs act, as an ADC reads them."""
        self.values = by_element(values)
        self._archive = archive = archive.structured(self.values)
        self.interface = archive.choose_interface(interface)
        for name, value in self.values.items():
            archive.check_value(name, value)
        for name, has_start in archive.unset.items():
            if not has_start and name not in self.values:
                raise InputError(
                    f"the parameter {name} has no value. Give it one, in the model or here."
                )
        numbers = [v for v in archive.variables.values() if v.is_number]
        self.inputs = {v.name: v.unit for v in numbers if v.causality == "input"}
        self.outputs = {
            v.name: v.unit
            for v in numbers
            if v.causality == "output" or v.name in (*watched, *logged)
        }
        self.base_units, self.prints = archive.base_units, archive.by_openmodelica
        self._direct = {name: set[str]() for name in watched} | archive.direct_inputs()
        self._instance: Instance = None  # type: ignore[assignment]
        if self.interface == CO_SIMULATION:
            offered = archive.interfaces[CO_SIMULATION]
            self.takes_any_step = offered.canHandleVariableCommunicationStepSize
            self.internal_step = float(offered.fixedInternalStepSize or 0)

    def needs(self, output: str) -> Collection[str] | None:
        return () if self.is_sampled_first else self._direct.get(output)

    def kind_of(self, name: str) -> str | None:
        if (variable := self._archive.variables.get(name)) is None:
            return None
        return variable.causality if variable.is_number else variable.type

    def check_input(self, name: str, values: Array, ramps: bool) -> None:
        variable = self._archive.variables[name]
        extremes = dict.fromkeys((values.min(), values.max()))
        for value in (x for x in extremes if not variable.low <= x <= variable.high):
            logger.warning(
                "the input %s reaches %g, though %s bounds it to between %g and %g.",
                *(name, value, self._archive.description.modelName, variable.low, variable.high),
            )
        if variable.is_double:
            return
        if ramps and not variable.is_real:
            raise InputError(f"{name} is of type {variable.type}, and cannot ramp. Hold it.")
        for value in np.unique(values).tolist():
            variable.fitted(value)

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        archive, self.error = self._archive, None
        if self.interface == CO_SIMULATION and (doubt := archive.co_simulation_doubt()):
            logger.warning(doubt)
        for doubt in filter(None, (archive.unset_doubt(self.values), archive.switching_doubt())):
            logger.warning(doubt)
        self._set = [archive.variables[name] for name in inputs]
        self._get = [archive.variables[name] for name in outputs]
        self._given, self._taken = io[: len(inputs)], io[len(inputs) :]
        self._instance = instance = Instance(stack, archive, self.interface)
        instance.instantiate()
        instance.configure(self.values, self._set)
        tolerances = Tolerances.of(archive, self._tolerance)
        # The FMU's own iterations must be as exact as the solver that will step it.
        told = FOR_CO_SIMULATION if self.interface == CO_SIMULATION else min(tolerances)
        instance.enter_initialisation(clock, self._tolerance or told)
        self._warned_of_crawling = False
        constants = {n: x for n, x in self.values.items() if self._is_input(n)}
        FmuSlave.initialise(self, constants)  # by the FMU's own names

        self._solver: Solver | None = None
        access = self._access()
        if self.interface == CO_SIMULATION:
            return access | {"kind": stepping.FMI, "step": instance.address("DoStep")}

        self._solver = Solver(stack, instance, clock, access, io, len(inputs), tolerances)
        return self._solver.entry

    def initialise(self, inputs: Mapping[str, float]) -> None:
        self._instance.set((self._archive.variables[name], x) for name, x in inputs.items())
        self._read()

    def begin(self) -> int:
        self._instance.exit_initialisation()
        status = self._solver.begin(self.first_states) if self._solver else 0
        if not self._solver:
            self._read()
        if self.first_state and status < stepping.DISCARD:
            x, outputs = self.first_state
            self.move_to(x)
            for k, variable in enumerate(self._get):
                self._taken[k] = outputs.get(variable.name, self._taken[k])
        return status

    @property
    def state(self) -> Array:
        """All of its continuous states. Only Model Exchange and a circuit's FMU give them."""
        return self._solver.state if self._solver else self._state_of_a_circuit

    def move_to(self, x: Array) -> None:
        if self._solver:
            if self._solver.move_to(x) >= stepping.DISCARD:
                raise RunError(f"{self._archive.description.modelName} cannot take that state.")
        else:
            self.state[:] = x

    def rates(self) -> Array:
        """Return dx/dt at its present state, by Model Exchange."""
        rates, api = np.zeros(len(self.state)), self._instance.api
        get = api.getDerivatives if self._instance.fmi == 2 else api.getContinuousStateDerivatives
        with _as_a_run_error():
            get(rates.ctypes.data_as(ctypes.POINTER(ctypes.c_double)), len(rates))
        return rates

    def jacobian(self, outputs: Sequence[str], inputs: Sequence[str]) -> Array:
        """Return that of (outputs, dx/dt) by (x, inputs), from its directional derivatives."""
        archive = self._archive
        rates = list(dict.fromkeys(entry.variable for entry in archive.description.derivatives))
        unknowns = [archive.variables[name].reference for name in outputs]
        unknowns += [rate.valueReference for rate in rates]
        knowns = [rate.derivative.valueReference for rate in rates]
        knowns += [archive.variables[name].reference for name in inputs]
        # An output may be a state or an input under another name, and is then no unknown.
        J, asked = np.equal.outer(unknowns, knowns) * 1.0, np.isin(unknowns, knowns, invert=True)
        asked[len(outputs) :] = True
        references = np.array(unknowns)[asked].tolist()
        with _as_a_run_error():
            for k, seed in enumerate(np.eye(len(knowns)).tolist()):
                J[asked, k] = self._instance.api.getDirectionalDerivative(references, knowns, seed)
        return J

    @property
    def has_derivatives(self) -> bool:
        """Whether it gives directional derivatives, and has no arrays to complicate them."""
        offered = self._archive.interfaces[self.interface]
        has_arrays = any(variable.size > 1 for variable in self._archive.variables.values())
        return bool(offered.providesDirectionalDerivative) and not has_arrays

    @cached_property
    def _state_of_a_circuit(self) -> Array:
        size, pointer = ctypes.c_int(), ctypes.POINTER(ctypes.c_double)
        function = ctypes.CFUNCTYPE(pointer, ctypes.c_void_p, ctypes.c_void_p)(
            ("circuitState", self._instance.api.dll)
        )
        first = function(self._instance.api.component, ctypes.byref(size))
        return np.ctypeslib.as_array(first, [size.value])

    def hear(self, messages: Sequence[Printed]) -> None:
        if self._instance:
            for status, text in messages:
                self._instance.messages.hear(status, text.encode())

    def check_steps(self) -> None:
        if self._solver and self._solver.is_crawling and not self._warned_of_crawling:
            self._warned_of_crawling = True
            logger.warning(
                "%s needs very short steps. If it computes in single precision, or is noisy, "
                "loosen the solver's tolerance, as in solver_tolerance = 1e-5.",
                self._archive.description.modelName,
            )
        if self.interface == CO_SIMULATION and self._instance.terminated[0]:
            raise RunError(
                f"{self._archive.description.modelName} called terminate(), which OpenModelica's "
                "Co-Simulation does not obey. Run it by Model Exchange."
            )

    def ended_at(self, status: int, reached: float) -> float | None:
        if self._solver:
            return self._solver.time if status == stepping.ENDED else None
        if self._instance.fmi == 3:
            return reached if status == stepping.ENDED else None
        # FMI 2.0 ends by discarding a step, and says so only when asked.
        try:
            if status == stepping.DISCARD and self._instance.api.getBooleanStatus(
                fmi2.fmi2Terminated
            ):
                self._read()
                return self._instance.api.getRealStatus(fmi2.fmi2LastSuccessfulTime)
        except Exception as error:  # FMPy's, for an FMU that cannot say
            self._instance.fatal = is_fatal(error)
        return None

    def explain(self, status: int) -> str:
        status, instance = getattr(self.error, "status", status), self._instance
        causes = [] if instance is None else list(instance.messages.errors)
        if self._archive.by_openmodelica:  # the earlier ones are of steps that were tried again
            causes = causes[-1:]
        if instance:
            instance.running &= status not in (3, 4)
            instance.fatal |= status == 4
        if isinstance(self.error, InputError):
            return str(self.error)
        if status not in _STATUSES and self._solver:
            causes = self._solver.explain(status, causes)
        unexplained = self.error or f"it returned the FMI status '{_STATUSES.get(status, status)}'"
        return " ".join(causes) or str(unexplained)

    def _is_input(self, name: str) -> bool:
        return self._archive.variables[name].causality == "input"

    def _access(self) -> dict[str, int]:
        """Tell compiled code how to set inputs and get outputs. It does so directly for doubles."""
        instance = self._instance
        self._references = [
            np.array([v.reference for v in variables], dtype=np.uint32)
            for variables in (self._set, self._get)
        ]
        self._callbacks = []
        access = {"instance": instance.api.component}
        for verb, variables, references, in_python in zip(
            ("set", "get"),
            (self._set, self._get),
            self._references,
            (self._write, self._read),
            strict=True,
        ):
            access[f"{verb}_references"] = references.ctypes.data
            if all(variable.is_double for variable in variables):
                name = verb.capitalize()
                access[f"{verb}ter"] = instance.address(f"{name}Real", f"{name}Float64")
            else:
                access[f"{verb}ter"] = self._callback(in_python, ctypes.CFUNCTYPE(ctypes.c_int32))
        return access

    def _write(self) -> None:
        self._instance.set(zip(self._set, self._given.tolist(), strict=True))

    def _read(self) -> None:
        self._taken[:] = self._instance.get(self._get)
