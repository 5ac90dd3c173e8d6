"""A scenario's controller as a PythonFMU slave. It runs the master's own slaves."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pythonfmu import Boolean, Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Integer, Real

from pbcfmi.core.errors import RunError
from pbcfmi.export.ssp.structure import connector
from pbcfmi.export.stepped import Running, ports
from pbcfmi.plants.plant import named_point
from pbcfmi.scenario.loading import read_scenario
from pbcfmi.scenario.tables import Document
from pbcfmi.simulation.wiring import stages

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


class CController(Fmi2Slave):
    """The master applies its output a step late, and the implicit law allows for that."""

    station = 0
    types: Mapping[str, str] = {}
    """Of the connectors that are not Real."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        folder = Path(self.resources)
        table = json.loads((folder / SCENARIO_FILE).read_bytes())
        scenario = read_scenario(Document("scenario", SCENARIO_FILE, folder, table))
        self.scenario, self.values = scenario, dict[str, float]()
        self._chain = list(stages(scenario, built_in_delay=1))[self.station]
        self._inputs, self._outputs = ports(scenario, self._chain)
        values = scenario.actual.at(scenario.clock.start)
        first = dict(zip(scenario.plant.states, scenario.start, strict=True))
        if scenario.has_model:
            first = values | named_point(
                scenario.plant, values, scenario.start, scenario.start_control
            )
        first |= dict(zip(scenario.plant.controls, scenario.start_control, strict=True))
        for name in (*self._inputs, *self._outputs):
            self.expose(name, first.get(name, 0.0), name in self._outputs)
        self._running: list[Running] = []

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

    def do_step(self, current_time: float, step_size: float) -> bool:
        latest = {name: self.values[name] for name in self._inputs}
        if not self._running:
            self._running = [Running(stage, self.scenario.clock) for stage in self._chain]
            if self.scenario.start.any() and not any(latest.values()):
                return True  # FMPy passes zeros in its first step, and they are no measurement
        for stage in self._running:
            latest |= stage.step(current_time, step_size, latest)
        self.values.update((name, latest[name]) for name in self._outputs)
        return True
