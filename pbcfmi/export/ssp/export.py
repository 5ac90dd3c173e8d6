"""`pbcfmi export`: a scenario as an SSP 1.0 system."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models, sampling_warning
from pbcfmi.bench.plant_slave import configured_source, first_values, measured_inputs
from pbcfmi.codegen.c_text import DOUBLE
from pbcfmi.core.errors import InputError, about, logger, require
from pbcfmi.core.platforms import resolve
from pbcfmi.core.storage import check_archive, output_folder, replacing, write_zip
from pbcfmi.core.timing import Curve
from pbcfmi.export.c.controller import CController
from pbcfmi.export.c.export import controllers
from pbcfmi.export.fmu.models import controller_model, enable_name, events_model
from pbcfmi.export.inputs import setpoint_curves
from pbcfmi.export.ssp.structure import Component, connector, structure
from pbcfmi.export.stepped import ports, refuse_a_foreign_controller
from pbcfmi.fmi.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive
from pbcfmi.fmi.variables import Variable
from pbcfmi.modelica.builtin import discrete
from pbcfmi.modelica.bundled import export_source
from pbcfmi.scenario.document import Given
from pbcfmi.simulation.wiring import stages, wire

_IMPLEMENTATIONS = {None: "any", CO_SIMULATION: "CoSimulation", MODEL_EXCHANGE: "ModelExchange"}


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
    bench, path = (
        prepare(scenario, set, exporter, with_fmu=True, is_for_another_master=True),
        Path(out),
    )
    targets = resolve([platforms] if isinstance(platforms, str) else platforms)
    refuse_a_foreign_controller(bench)
    note_doubtful_models(bench)
    if bench.modulator:
        raise InputError(
            f"{bench.document.label}: it runs switched, and other masters cannot switch within a "
            "step. Remove controller.modulation and [modulator], and keep conduction continuous."
        )
    if bench.incidents.failures:
        raise InputError(
            f"{bench.document.label}: sensor.failure: no sensor in an SSP file can fail. "
            "Remove those events."
        )
    check_archive(path, ".ssp")
    native = _native_controllers(bench)
    output_folder(path.parent)
    if bench.laws and (bench.incidents.enable or any(law.is_supervised for law in bench.laws)):
        logger.warning(
            "while the gates are off, the plant in this file gets the safe output. It has no "
            "diodes to take the current, as it has in a run."
        )
    if bench.laws and (warning := sampling_warning(bench.delayed(1))):
        logger.warning("other masters apply the control a step late, and then %s", warning)

    with about(bench.document.label):
        wire(bench)  # refuses the inputs that a run would
    plant, added = _plant(bench, exporter, targets)

    theirs = bench.origin.name_of
    shown = {name: added.get(name) or theirs(name) for name in _readable(bench)}
    plant.outputs = list(shown.values())
    signals = (*bench.plant.outputs, *bench.plant.controls, *bench.actual.names)
    in_the_fmu = {name: shown.get(name) or theirs(name) for name in signals}
    types = {
        connector(n): plant.types[inner] for n, inner in in_the_fmu.items() if inner in plant.types
    }
    components, told = {"plant": plant}, list(_changing_commands(bench, native))
    types |= {v.name: v.type for _, v, _ in told if v.type != "Real"}
    for k, chain in enumerate(chains := list(stages(bench))):
        # Numbers of one length, since no name may be the start of another.
        name = f"controller{k + 1:0{len(str(len(chains)))}}" if len(chains) > 1 else "controller"
        inputs, outputs = ports(bench, chain)
        fed = {connector(n): ("plant", shown[n]) for n in inputs}
        if native:
            packed = controller_model(bench, native[k], k, True, connector).fmu(2, targets)
            fed |= {v.name: ("events", v.name) for converter, v, _ in told if converter == k}
        else:
            from pbcfmi.export.ssp.python_slave import wrapped

            packed = wrapped(bench, k, types)
        components[name] = Component(packed, fed, list(map(connector, outputs)), types=types)
        plant.inputs |= {theirs(n): (name, connector(n)) for n in outputs}
    if bench.actual.names or told:
        once = list({v.name: (k, v, curve) for k, v, curve in told}.values())  # two may share one
        components["events"] = _events(bench, once, types, targets)
        plant.inputs |= {theirs(n): ("events", connector(n)) for n in bench.actual.names}

    entries = {f"resources/{name}.fmu": component.fmu for name, component in components.items()}
    with replacing(path) as temporary:
        write_zip(temporary, entries | {"SystemStructure.ssd": structure(bench, components)})
    python = f"inside a Python that has pbcfmi {__version__} and pythonfmu, on Linux or Windows"
    needs = (
        f" Its controller runs only {python}." if chains and not native else " It needs no Python."
    )
    logger.info("Run it with a step of %g s.%s", bench.clock.step, needs)
    return path


def _native_controllers(bench: Bench) -> list[CController]:
    """Return the controllers as C. There are none if they must stay in Python."""
    try:
        if not bench.slave_class:
            late = bench.delayed(1) if _has_one_delay(bench) else bench
            return controllers(late, "controller", DOUBLE) if bench.laws else []
    except InputError as reason:
        if any(converter.every > 1 for converter in bench.converters):
            raise  # a Python controller would sample at every step
        logger.warning("the controller stays in Python. To have it in C: %s", reason)
    require("pythonfmu", "ssp", "A Python controller in an SSP file")
    return []


def _has_one_delay(bench: Bench) -> bool:
    """Return whether its C is written for just one delay, which must then include the master's."""
    return any(structure.acts_on_errors and structure.limiter for structure in bench.structures)


def _changing_commands(
    bench: Bench, native: Sequence[CController]
) -> Iterator[tuple[int, discrete.Variable, Curve]]:
    """Yield the set-points that change, and the enable if it does, with each converter's number."""
    curves = setpoint_curves(bench, [c.structure for c in native]) if native else []
    for converter, (controller, curve) in enumerate(zip(native, curves, strict=True)):
        for k, (name, unit) in enumerate(controller.setpoints.items()):
            if np.ptp(curve.values[:, k]):
                course = Curve(curve.times, curve.values[:, [k]], curve.slopes[:, [k]])
                yield (
                    converter,
                    discrete.Variable(connector(f"{name}_ref"), "output", unit=unit),
                    course,
                )
        if bench.incidents.enable:
            course = bench.incidents.enable_curve(bench.clock, controller.structure.law.enable)
            name = connector(enable_name(controller))
            yield converter, discrete.Variable(name, "output", type="Boolean"), course


def _events(
    bench: Bench,
    told: Sequence[tuple[int, discrete.Variable, Curve]],
    types: Mapping[str, str],
    platforms: Sequence[str],
) -> Component:
    """The plant holds an input over a step, so it gets the value at the middle."""
    names = list(map(connector, bench.actual.names))
    outputs = [discrete.Variable(name, "output", type=types.get(name, "Real")) for name in names]
    outputs += [variable for _, variable, _ in told]
    curve = Curve.join([bench.actual.curve, *(course for *_, course in told)], bench.clock)
    model = events_model(outputs, curve, [0.5] * len(names) + [0.0] * len(told), bench.clock)
    return Component(model.fmu(2, platforms), outputs=[v.name for v in outputs], types=types)


def _readable(bench: Bench) -> list[str]:
    return [*bench.plant.states, *bench.plant.outputs, *measured_inputs(bench)]


def _plant(
    bench: Bench, exporter: str, platforms: Sequence[str]
) -> tuple[Component, dict[str, str]]:
    """Return the plant, and the outputs that were added for its inner signals, by our names.

    FMPy applies no bindings, so values become the FMU's defaults where there is a source.
    """
    variables, added, outputs = Archive(bench.fmu.path).variables, {}, {}
    for name in _readable(bench):
        variable = variables.get(bench.origin.name_of(name))
        if variable and variable.causality != "output":
            if not bench.fmu.source:
                raise InputError(
                    f"other masters read only outputs, and {variable.name} is none. "
                    "Export the FMU with an output that equals it."
                )
            added[name] = connector(name).replace(",", "_")
            while any(other.split(".")[0].split("[")[0] == added[name] for other in variables):
                added[name] += "_out"
            outputs[added[name]] = variable.name, "Real" if variable.is_real else _type(variable)
    with about(bench.document.label):
        if not bench.fmu.source:
            path, values = bench.fmu.path, first_values(bench)
            logger.warning(
                "the plant's values are written as the parameter set 'initialValues', which FMPy "
                "ignores and ecos applies only if it is named."
            )
        else:
            source = configured_source(bench)
            source = source.with_outputs(outputs) if outputs else source
            path, values = export_source(source, exporter, 2, platforms).path, {}
    archive = Archive(path)
    if doubt := archive.co_simulation_doubt():
        logger.warning(doubt)
    if CO_SIMULATION not in archive.interfaces or bench.origin.interface == MODEL_EXCHANGE:
        logger.warning("FMPy, ecos and libcosim run an SSP's FMUs by Co-Simulation only.")
    types = {name: _type(v) for name, v in archive.variables.items() if not v.is_real}
    values = {name: archive.variables[name].fitted(x) for name, x in values.items()}
    implementation = _IMPLEMENTATIONS[bench.origin.interface]
    plant = Component(
        path.read_bytes(), bindings=values, types=types, implementation=implementation
    )
    return plant, added


def _type(variable: Variable) -> str:
    return variable.type if variable.type in ("Boolean", "String") else "Integer"
