"""A scenario's controllers and events as PythonFMU slaves. They run the master's own slaves."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pythonfmu import Boolean, Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Integer, Real

from pbcfmi.base.errors import RunError
from pbcfmi.building.loading import read_scenario
from pbcfmi.cosim.slave import STEP
from pbcfmi.running.wiring import Stage, stages
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Document
from pbcfmi.timing import Clock

SCENARIO_FILE = "scenario.json"


def _whole(value: float) -> int:
    if value != int(value) or abs(value) >= 2**31:
        raise RunError(f"{value!r} does not fit the plant's Integer input. Round it.")
    return int(value)


_TYPES: dict[str, tuple[Any, Any]] = {
    "Real": (Real, float),
    "Integer": (Integer, _whole),
    "Boolean": (Boolean, bool),
}


def connector(name: str) -> str:
    """Other tools read a dot as a path, and some brackets as an array."""
    return name.replace(".", "_").replace("[", "_").replace("]", "")


def ports(scenario: Scenario, chain: list[Stage]) -> tuple[list[str], list[str]]:
    """A controller's inputs and outputs."""
    signals = (*scenario.plant.states, *scenario.plant.outputs)
    inputs = [name for name in signals if any(name in stage.slave.inputs for stage in chain)]
    return inputs, [name for name in scenario.plant.controls if name in chain[-1].slave.outputs]


class _Base(Fmi2Slave):
    types: Mapping[str, str] = {}
    """Of the connectors that are not Real."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        folder = Path(self.resources)
        table = json.loads((folder / SCENARIO_FILE).read_bytes())
        self.scenario = read_scenario(Document("scenario", SCENARIO_FILE, folder, table))
        self.values: dict[str, float] = {}

    def expose(self, name: str, start: float, is_output: bool) -> None:
        self.values[name] = float(start)
        kind = {"causality": Fmi2Causality.output, "initial": Fmi2Initial.exact}
        declare, convert = _TYPES[self.types.get(connector(name), "Real")]
        variable = declare(
            connector(name),
            variability=Fmi2Variability.continuous if declare is Real else Fmi2Variability.discrete,
            getter=lambda: convert(self.values[name]),
            setter=partial(self.values.__setitem__, name),
            **(kind if is_output else {"causality": Fmi2Causality.input}),
        )
        self.register_variable(variable)


class Events(_Base):
    """After a step, its outputs are the plant's inputs for the next one."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        first = self.scenario.actual.at(self.scenario.clock.start)
        for name in self.scenario.actual.names:
            self.expose(name, first[name], is_output=True)

    def do_step(self, current_time: float, step_size: float) -> bool:
        actual = self.scenario.actual
        self.values.update(
            zip(actual.names, actual.curve.at(current_time + 1.5 * step_size).tolist(), strict=True)
        )
        return True


class Controller(_Base):
    """The master applies its output a step late, and the implicit law allows for that."""

    station = 0

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        scenario = self.scenario
        self._chain = list(stages(scenario, built_in_delay=1))[self.station]
        self._inputs, self._outputs = ports(scenario, self._chain)
        first = dict(zip(scenario.plant.states, scenario.start, strict=True))
        first |= dict(zip(scenario.plant.controls, scenario.start_control, strict=True))
        for name in (*self._inputs, *self._outputs):
            self.expose(name, first.get(name, 0.0), name in self._outputs)
        self._running: list[_Running] = []

    def do_step(self, current_time: float, step_size: float) -> bool:
        latest = {name: self.values[name] for name in self._inputs}
        if not self._running:
            self._running = [_Running(stage, self.scenario.clock) for stage in self._chain]
            if self.scenario.start.any() and not any(latest.values()):
                return True  # FMPy passes zeros in its first step, and they are no measurement
        for stage in self._running:
            latest |= stage.step(current_time, step_size, latest)
        self.values.update((name, latest[name]) for name in self._outputs)
        return True


class _Running:
    """One slave, called as the compiled loop would call it."""

    def __init__(self, stage: Stage, clock: Clock) -> None:
        self._stage, inputs, self._outputs = (
            stage,
            list(stage.slave.inputs),
            list(stage.slave.outputs),
        )
        self._io = np.zeros(len(inputs) + len(self._outputs))
        self._fed = [(k, name) for k, name in enumerate(inputs) if name not in stage.driven]
        self._driven = np.array([inputs.index(name) for name in stage.driven], dtype=int)
        entry = stage.slave.open(ExitStack(), clock, inputs, self._outputs, self._io)
        self._call, self._pointers = (
            STEP(entry["step"]),
            (self._io.ctypes.data, entry.get("instance")),
        )

    def step(self, t: float, h: float, latest: dict[str, float]) -> dict[str, float]:
        for k, name in self._fed:
            self._io[k] = latest[name]
        if self._stage.curve:  # other masters sum their steps, so t may fall just short of an event
            self._io[self._driven] = self._stage.curve.at(t + 1e-3 * h)
        if status := self._call(t, h, *self._pointers):
            raise RunError(
                f"{self._stage.name} failed at t = {t:g} s: {self._stage.slave.explain(status)}."
            )
        return dict(zip(self._outputs, self._io[-len(self._outputs) :].tolist(), strict=True))
