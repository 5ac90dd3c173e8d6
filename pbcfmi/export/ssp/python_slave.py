"""A scenario's controller as a PythonFMU slave. It runs the master's own slaves."""

import hashlib
import json
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pythonfmu import (
    Boolean,
    Fmi2Causality,
    Fmi2Initial,
    Fmi2Slave,
    Fmi2Variability,
    FmuBuilder,
    Integer,
    Real,
)

import pbcfmi
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.portable import Luggage
from pbcfmi.core.errors import RunError
from pbcfmi.core.storage import json_bytes, write_tree
from pbcfmi.export.ssp.structure import connector
from pbcfmi.export.stepped import Running, ports
from pbcfmi.fmi import instance
from pbcfmi.fmi.archive import validate
from pbcfmi.plants.plant import named_point
from pbcfmi.scenario.document import Document
from pbcfmi.simulation.wiring import stages

SCENARIO_FILE = "scenario.json"
keep_alive = instance.keep_alive
# The scripts in FMUs of an earlier release call it as pbcfmi.cosim.python_fmu.keep_alive.
vars(pbcfmi)["cosim"] = SimpleNamespace(python_fmu=instance)
sys.modules["pbcfmi.cosim.python_fmu"] = instance
_SCRIPT = """import pbcfmi.export.ssp.python_slave

pbcfmi.export.ssp.python_slave.keep_alive(globals())


class {name}(pbcfmi.export.ssp.python_slave.CController):
    station, types = {converter}, {types!r}
"""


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
    """The number of its converter. The scripts in exported FMUs set it by this name."""
    types: Mapping[str, str] = {}
    """Of the connectors that are not Real."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        folder = Path(self.resources)
        table = json.loads((folder / SCENARIO_FILE).read_bytes())
        bench = prepare(Document("scenario", SCENARIO_FILE, folder, table))
        self.bench, self.values = bench, dict[str, float]()
        self._chain = list(stages(bench, built_in_delay=1))[self.station]
        self._inputs, self._outputs = ports(bench, self._chain)
        values = bench.actual.at(bench.clock.start)
        first = dict(zip(bench.plant.states, bench.start, strict=True))
        if bench.has_model:
            first = values | named_point(bench.plant, values, bench.start, bench.start_control)
        first |= dict(zip(bench.plant.controls, bench.start_control, strict=True))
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
            self._running = [Running(stage, self.bench.clock) for stage in self._chain]
            if self.bench.start.any() and not any(latest.values()):
                return True  # FMPy passes zeros in its first step, and they are no measurement
        for stage in self._running:
            latest |= stage.step(current_time, step_size, latest)
        self.values.update((name, latest[name]) for name in self._outputs)
        return True


def wrapped(bench: Bench, converter: int, types: Mapping[str, str]) -> bytes:
    files = _resources(bench)
    # FMUs in one process share its modules, so each needs a name of its own.
    content = hashlib.sha256(repr((converter, sorted(files.items()))).encode())
    name = f"Controller_{content.hexdigest()[:12]}"
    script = _SCRIPT.format(name=name, converter=converter, types=types)
    saved = sys.path.copy()
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        folder = Path(scratch)
        write_tree(folder / "resources", files)
        write_tree(folder, {f"{name}.py": script.encode()})
        try:
            built = FmuBuilder.build_FMU(
                folder / f"{name}.py", folder / "out", (folder / "resources").iterdir()
            )
        finally:  # the builder leaves both changed
            sys.path[:] = saved
            sys.modules.pop(name, None)
        validate(built)
        return built.read_bytes()


def _resources(bench: Bench) -> dict[str, bytes]:
    luggage = Luggage()
    table = luggage.pack(
        replace(bench.document, table=bench.resolved), bench.fmu.path, bench.fmu.built_in
    )
    if bench.has_model:  # only a plant without one is read from its FMU
        del luggage.files[table["plant"]["fmu"]]
    return luggage.files | {SCENARIO_FILE: json_bytes(table)}
