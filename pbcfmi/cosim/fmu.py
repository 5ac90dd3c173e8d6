"""An FMU as a slave."""

from collections import deque
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from pbcfmi.cosim import loop
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.instance import Instance
from pbcfmi.cosim.slave import Slave, address
from pbcfmi.timing import Array, Clock

_STATUSES = {2: "discard", 3: "error", 4: "fatal", 5: "pending"}


class FmuSlave(Slave):
    sampled = False
    takes_subset = True

    def __init__(
        self, archive: Archive, values: Mapping[str, Any], interface: str | None = None
    ) -> None:
        self._archive, self.values = archive, dict(values)
        self._interface = archive.interface(interface)
        archive.binary(self._interface.modelIdentifier)
        for name, value in values.items():
            archive.check_value(name, value)
        numbers = [v for v in archive.variables.values() if v.is_number]
        self.inputs = {v.name: v.unit for v in numbers if v.causality == "input"}
        self.outputs = {v.name: v.unit for v in numbers if v.causality == "output"}
        self._direct = archive.direct_inputs()
        self._messages: deque[str] = deque(maxlen=3)

    def needs(self, output: str) -> Collection[str]:
        return self._direct.get(output, ())

    def kind_of(self, name: str) -> str | None:
        if (variable := self._archive.variables.get(name)) is None:
            return None
        return variable.causality if variable.is_number else variable.type

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        variables = self._archive.variables
        self._set, self._get = [variables[n] for n in inputs], [variables[n] for n in outputs]
        self._given, self._taken = io[: len(inputs)], io[len(inputs) :]
        self._messages.clear()
        self._instance = instance = Instance(stack, self._archive, self._interface, self._messages)
        instance.instantiate()
        # FMI 2.0 takes inputs only once initialisation has begun, and guesses only before.
        for name, value in self.values.items():
            if name not in self.inputs:
                instance.set(variables[name], value)
        instance.enter_initialisation(clock)
        self.initialise({name: self.values[name] for name in self.values if name in self.inputs})

        self._solver = None
        if self._interface is self._archive.description.modelExchange:
            from pbcfmi.cosim.exchange import Solver

            self._solver = Solver(instance, self._archive.description, clock, self._set)
        if self._solver or not all(v.is_double for v in [*self._set, *self._get]):
            return self._through_python(self._step)
        return self._addresses()

    def initialise(self, inputs: Mapping[str, float]) -> None:
        for name, value in inputs.items():
            self._instance.set(self._archive.variables[name], value)
        self._read()

    def begin(self) -> None:
        self._instance.exit_initialisation()
        if self._solver:
            self._solver.begin()
        self._read()

    def explain(self, status: int) -> str:
        status = getattr(self.error, "status", status)
        self._instance.running, self._instance.fatal = status <= loop.DISCARD, status == 4
        if self._messages:
            return " ".join(self._messages)
        if status == loop.TERMINATED:
            return "it asked to end the simulation"
        return str(self.error or f"it returned the FMI status '{_STATUSES.get(status, status)}'")

    def _addresses(self) -> dict[str, int]:
        api, fmi = self._instance.api, self._instance.fmi
        self._references = [
            np.array([v.reference for v in variables], dtype=np.uint32)
            for variables in (self._set, self._get)
        ]
        real = "Real" if fmi == 2 else "Float64"
        names = {"step": "DoStep", "setter": f"Set{real}", "getter": f"Get{real}"}
        return {
            **{
                field: address(getattr(api.dll, f"fmi{fmi}{name}")) for field, name in names.items()
            },
            "kind": loop.FMI2 if fmi == 2 else loop.FMI3,
            "instance": api.component,
            "set_references": self._references[0].ctypes.data,
            "get_references": self._references[1].ctypes.data,
        }

    def _step(self, t: float, h: float) -> None:
        if self._solver:
            self._solver.step(t, h, self._given.tolist())
        else:
            for variable, value in zip(self._set, self._given.tolist(), strict=True):
                self._instance.set(variable, value)
            answer = self._instance.api.doStep(t, h)
            if self._instance.fmi == 3 and answer[1]:
                raise RuntimeError("it asked to end the simulation")
        self._read()

    def _read(self) -> None:
        self._taken[:] = [self._instance.get(variable) for variable in self._get]
