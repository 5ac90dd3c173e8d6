"""The run of an SSP file, whose FMUs all exchange their signals before any of them steps."""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbcfmi.core.errors import InputError, Interrupted, RunError, about, suggest
from pbcfmi.core.storage import sha256
from pbcfmi.core.timing import Clock
from pbcfmi.core.units import to_si
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.ssp import Package, port_named, read_ssp
from pbcfmi.fmi.system import Port, System
from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log
from pbcfmi.results.merit import Merit
from pbcfmi.results.result import Result
from pbcfmi.simulation.evaluating import blank_summary

_TIMES = ("start_time", "stop_time", "step", "log_interval")


def run_package(path: Path, changes: Mapping[str, Any]) -> Result:
    """`changes` may set the times, and a parameter or an open input as COMPONENT.NAME."""
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder, about(str(path)):
        try:
            package = read_ssp(path, Path(folder))
            times, system = _times(package, changes), _system(package, changes)
        except InputError as error:  # the scratch folder means nothing to the user
            scratch = re.escape(folder) + r"[/\\]\d+[/\\]"
            raise InputError(*(re.sub(scratch, "", line) for line in error.args)) from None
        clock = Clock(*map(times.get, _TIMES))  # type: ignore[arg-type]
        ports = {
            Port(name, output): unit
            for name, member in system.members.items()
            for output, unit in member.slave.outputs.items()
        }
        units = {str(port): unit for port, unit in ports.items()}
        log, layout = (
            Log(["time", *units]),
            Layout({"time": "s", **units}, list(units), {}, [], False),
        )
        summary = blank_summary(path.stem) | {
            "message": "It ran. An SSP file has no spec and no model, so nothing was checked.",
            "scenario": {"description": package.description, **changes, **times},
            "fmu": {
                "name": path.name,
                "sha256": sha256(path),
                "exporter": "external",
                "interface": "",
            },
            "layout": asdict(layout),
            "columns": {"signals": log.names},
        }
        try:
            end = simulate(system, clock, list(ports), lambda rows: log.append(rows.T), jacobi=True)
        except (RunError, Interrupted) as error:
            partly = {"status": "partial", "message": f"PARTIAL: {error}"}
            error.partial = Result(summary | partly, log, None)
            raise
    if units:
        (merit := Merit(layout, [clock.start], clock.steps)).add(log)
        summary["merit"] = merit.rows()
    return Result(summary | {"ended_at": end if end < clock.stop else None}, log, None)


def _times(package: Package, changes: Mapping[str, Any]) -> dict[str, float]:
    times = {"start_time": 0.0} | package.times
    for key in changes.keys() & _TIMES:
        with about(key):
            times[key] = to_si(changes[key], "s")
    for key, example in (("stop_time", "0.1s"), ("step", "50us")):
        if key not in times:
            raise InputError(f"it does not state its {key}. Add --set {key}={example}.")
    return times


def _system(package: Package, changes: Mapping[str, Any]) -> System:
    values = {name: dict(component.values) for name, component in package.components.items()}
    for key in changes.keys() - _TIMES:
        if not (port := port_named(key, values)):
            known = [*_TIMES, *(f"{name}.NAME" for name in values)]
            raise InputError(f"{key}: unknown key. {suggest(key, known)}")
        owner, name = port
        if any(target == port for _, target in package.connections):
            raise InputError(f"{key}: a connection feeds this input. Remove the key.")
        with about(key):
            values[owner][name] = package.components[owner].archive.value_of(name, changes[key])
    system = System()
    for name, component in package.components.items():
        with about(f"the component '{name}'"):
            slave = FmuSlave(component.archive, values[name], component.interface)
        # Each connection has a step of delay, so none can close an algebraic loop.
        slave.is_sampled_first = True
        system.add(name, slave)
    for source, target in package.connections:
        system.connect(source, target)
    return system
