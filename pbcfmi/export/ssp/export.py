"""`pbcfmi export`: a scenario as an SSP 1.0 system."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.compiler.builtin import discrete
from pbcfmi.compiler.bundled import export_source
from pbcfmi.core.c_text import DOUBLE
from pbcfmi.core.errors import InputError, about, require
from pbcfmi.core.platforms import resolve
from pbcfmi.core.storage import output_folder, replacing, write_zip
from pbcfmi.core.timing import Curve
from pbcfmi.cosim.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive
from pbcfmi.cosim.variables import Variable
from pbcfmi.export.c.controller import CController
from pbcfmi.export.c.controllers import controllers
from pbcfmi.export.destination import check_archive
from pbcfmi.export.native.controller import controller_model, enable_name
from pbcfmi.export.native.events import events_model
from pbcfmi.export.setpoints import setpoint_curves
from pbcfmi.export.ssp.structure import Component, connector, structure
from pbcfmi.export.stepped import ports
from pbcfmi.scenario.configured import configured_source, first_values
from pbcfmi.scenario.intervals import assess, sampling_warning
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant, measured_inputs
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.wiring import stages, wire

_IMPLEMENTATIONS = {None: "any", CO_SIMULATION: "CoSimulation", MODEL_EXCHANGE: "ModelExchange"}
_log = logging.getLogger("pbcfmi")


def export_ssp(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    platforms: Iterable[str] = (),
) -> Path:
    """Write a scenario's plant, controller and events as one connected SSP file.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: The file.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        platforms: Those to build for, such as "win64". The default is this machine's.

    Returns:
        The file's path.

    Examples:
        >>> export_ssp("buck-load-step", "loop.ssp").name
        'loop.ssp'
    """
    read, path = read_scenario(scenario, set, exporter), Path(out)
    targets = resolve([platforms] if isinstance(platforms, str) else platforms)
    note_doubtful_models(read)
    if read.pwm:
        raise InputError(
            f"{read.document.label}: controller.modulation: "
            "other masters cannot switch within a step. Remove it."
        )
    if read.incidents.failures:
        raise InputError(
            f"{read.document.label}: sensor.failure: no sensor in an SSP file can fail. "
            "Remove those events."
        )
    check_archive(path, ".ssp")
    native = _native_controllers(read)
    output_folder(path.parent)
    if read.setup and (read.incidents.enable or any(law.is_supervised for law in read.laws)):
        _log.warning(
            "while the gates are off, the plant in this file gets the safe output. It has no "
            "diodes to take the current, as it has in a run."
        )
    if read.setup:
        late = replace(read, delay=max(1, read.delay))
        if warning := sampling_warning(late, assess(late)):
            _log.warning("other masters apply the control a step late, and then %s", warning)

    with about(read.document.label):
        fmu = build_plant(read.origin, exporter)
        wire(read, fmu)  # refuses the inputs that a run would
    plant, added = _plant(read, fmu, exporter, targets)

    theirs = read.origin.name_of
    shown = {name: added.get(name) or theirs(name) for name in _readable(read)}
    plant.outputs = list(shown.values())
    signals = (*read.plant.outputs, *read.plant.controls, *read.actual.names)
    in_the_fmu = {name: shown.get(name) or theirs(name) for name in signals}
    types = {connector(n): plant.types[own] for n, own in in_the_fmu.items() if own in plant.types}
    components, told = {"plant": plant}, list(_changing_commands(read, native))
    types |= {v.name: v.type for _, v, _ in told if v.type != "Real"}
    for k, chain in enumerate(chains := list(stages(read))):
        # Numbers of one length, since no name may be the start of another.
        name = f"controller{k + 1:0{len(str(len(chains)))}}" if len(chains) > 1 else "controller"
        inputs, outputs = ports(read, chain)
        fed = {connector(n): ("plant", shown[n]) for n in inputs}
        if native:
            packed = controller_model(read, native[k], k, True, connector).fmu(2, targets)
            fed |= {v.name: ("events", v.name) for station, v, _ in told if station == k}
        else:
            from pbcfmi.export.ssp.wrapping import wrapped

            packed = wrapped(read, fmu, k, types)
        components[name] = Component(packed, fed, list(map(connector, outputs)), types=types)
        plant.inputs |= {theirs(n): (name, connector(n)) for n in outputs}
    if read.actual.names or told:
        components["events"] = _events(read, told, types, targets)
        plant.inputs |= {theirs(n): ("events", connector(n)) for n in read.actual.names}

    entries = {f"resources/{name}.fmu": component.fmu for name, component in components.items()}
    with replacing(path) as temporary:
        write_zip(temporary, entries | {"SystemStructure.ssd": structure(read, components)})
    python = f"inside a Python that has pbcfmi {__version__} and pythonfmu, on Linux or Windows"
    needs = (
        f" Its controller runs only {python}." if chains and not native else " It needs no Python."
    )
    _log.info("Run it with a step of %g s.%s", read.clock.step, needs)
    return path


def _native_controllers(scenario: Scenario) -> list[CController]:
    """None if they must stay in Python."""
    try:
        if not scenario.own_controller:
            return controllers(scenario, "controller", DOUBLE) if scenario.setup else []
    except InputError as reason:
        _log.warning("the controller stays in Python. To have it in C: %s", reason)
    require("pythonfmu", "ssp", "A Python controller in an SSP file")
    return []


def _changing_commands(
    scenario: Scenario, native: Sequence[CController]
) -> Iterator[tuple[int, discrete.Variable, Curve]]:
    """Yield the set-points that change, and the enable if it does, with each station's number."""
    curves = setpoint_curves(scenario, [c.diagram for c in native]) if native else []
    for station, (controller, curve) in enumerate(zip(native, curves, strict=True)):
        for k, (name, unit) in enumerate(controller.setpoints.items()):
            if np.ptp(curve.values[:, k]):
                own = Curve(curve.times, curve.values[:, [k]], curve.slopes[:, [k]])
                yield station, discrete.Variable(connector(f"{name}_ref"), "output", unit=unit), own
        if scenario.incidents.enable:
            own = scenario.incidents.enable_curve(scenario.clock, controller.diagram.law.enable)
            name = connector(enable_name(controller))
            yield station, discrete.Variable(name, "output", type="Boolean"), own


def _events(
    scenario: Scenario,
    told: Sequence[tuple[int, discrete.Variable, Curve]],
    types: Mapping[str, str],
    platforms: Sequence[str],
) -> Component:
    """The plant holds an input over a step, so it gets the value at the middle."""
    names = list(map(connector, scenario.actual.names))
    outputs = [discrete.Variable(name, "output", type=types.get(name, "Real")) for name in names]
    outputs += [variable for _, variable, _ in told]
    curve = Curve.join([scenario.actual.curve, *(own for *_, own in told)], scenario.clock)
    model = events_model(outputs, curve, [0.5] * len(names) + [0.0] * len(told), scenario.clock)
    return Component(model.fmu(2, platforms), outputs=[v.name for v in outputs], types=types)


def _readable(scenario: Scenario) -> list[str]:
    return [*scenario.plant.states, *scenario.plant.outputs, *measured_inputs(scenario)]


def _plant(
    scenario: Scenario, fmu: PlantFmu, exporter: str, platforms: Sequence[str]
) -> tuple[Component, dict[str, str]]:
    """Return the plant, and the outputs that were added for its inner signals, by our names.

    FMPy applies no bindings, so values become the FMU's defaults where there is a source.
    """
    variables, added, outputs = Archive(fmu.path).variables, {}, {}
    for name in _readable(scenario):
        variable = variables.get(scenario.origin.name_of(name))
        if variable and variable.causality != "output":
            if not fmu.source:
                raise InputError(
                    f"other masters read only outputs, and {variable.name} is none. "
                    "Export the FMU with an output that equals it."
                )
            added[name] = connector(name).replace(",", "_")
            while any(other.split(".")[0].split("[")[0] == added[name] for other in variables):
                added[name] += "_out"
            outputs[added[name]] = variable.name, "Real" if variable.is_real else _type(variable)
    with about(scenario.document.label):
        if not fmu.source:
            path, values = fmu.path, first_values(scenario, fmu)
            _log.warning(
                "the plant's values are written as the parameter set 'initialValues', which FMPy "
                "ignores and ecos applies only if it is named."
            )
        else:
            source = configured_source(scenario, fmu)
            source = source.with_outputs(outputs) if outputs else source
            path, values = export_source(source, exporter, 2, platforms).path, {}
    archive = Archive(path)
    if doubt := archive.co_simulation_doubt():
        _log.warning(doubt)
    if CO_SIMULATION not in archive.interfaces or scenario.origin.interface == MODEL_EXCHANGE:
        _log.warning("FMPy, ecos and libcosim run an SSP's FMUs by Co-Simulation only.")
    types = {name: _type(v) for name, v in archive.variables.items() if not v.is_real}
    values = {name: archive.variables[name].fitted(x) for name, x in values.items()}
    implementation = _IMPLEMENTATIONS[scenario.origin.interface]
    plant = Component(
        path.read_bytes(), bindings=values, types=types, implementation=implementation
    )
    return plant, added


def _type(variable: Variable) -> str:
    return variable.type if variable.type in ("Boolean", "String") else "Integer"
