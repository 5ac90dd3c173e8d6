"""`pbcfmi export`: a scenario as an SSP 1.0 system."""

import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from pbcfmi import __version__
from pbcfmi.base.errors import InputError, about, require
from pbcfmi.base.storage import json_bytes, output_folder, replacing, write_tree, write_zip
from pbcfmi.building.configured import configured_source, first_values
from pbcfmi.building.loading import note_the_papers_power, read_scenario
from pbcfmi.building.plant import PlantFmu, build_plant, export_source
from pbcfmi.cosim.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive
from pbcfmi.cosim.variables import Variable
from pbcfmi.export.builtin.description import printable, xml_bytes
from pbcfmi.running.wiring import stages
from pbcfmi.scenario.intervals import assess, sampling_warning
from pbcfmi.scenario.portable import Luggage
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given

_STANDARD = "http://ssp-standard.org/SSP1"
_PREFIXES = {
    "ssd": "SystemStructureDescription",
    "ssc": "SystemStructureCommon",
    "ssv": "SystemStructureParameterValues",
}
_IMPLEMENTATIONS = {None: "any", CO_SIMULATION: "CoSimulation", MODEL_EXCHANGE: "ModelExchange"}
_SCRIPT = """import pbcfmi.deployment.ssp_fmus
import pbcfmi.cosim.python_fmu

pbcfmi.cosim.python_fmu.keep_alive(globals())


class {name}(pbcfmi.deployment.ssp_fmus.{base}):
    station, types = {station}, {types!r}
"""
_log = logging.getLogger("pbcfmi")


@dataclass
class _Component:
    fmu: bytes
    inputs: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each with the component and connector that feed it."""
    outputs: list[str] = field(default_factory=list)
    bindings: Mapping[str, Any] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    """By name, where that is not Real."""
    implementation: str = "any"


def export_ssp(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
) -> Path:
    """Write the plant, its controllers and its events as FMUs, connected, in one .ssp file."""
    require("pythonfmu", "ssp", "An SSP export")
    from pbcfmi.deployment import ssp_fmus

    read, path = read_scenario(scenario, set, exporter), Path(out)
    note_the_papers_power(read)
    if read.pwm:
        raise InputError(
            f"{read.document.label}: controller.modulation: "
            "other masters cannot switch within a step. Remove it."
        )
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out a file name that ends in .ssp.")
    output_folder(path.parent)
    late = (
        read_scenario(read.document.changed({"controller.delay": max(1, read.delay)}))
        if read.setup
        else read
    )
    if warning := sampling_warning(late, assess(late)):
        _log.warning("other masters apply the control a step late, and then %s", warning)

    with about(read.document.label):
        fmu = build_plant(read.origin, exporter)
    theirs, connector, files = read.origin.name_of, ssp_fmus.connector, _resources(read, fmu)
    plant = _plant(read, fmu)
    plant.outputs = [theirs(name) for name in (*read.plant.states, *read.plant.outputs)]
    types = {
        connector(ours): plant.types[theirs(ours)]
        for ours in (*read.plant.outputs, *read.plant.controls, *read.actual.names)
        if theirs(ours) in plant.types
    }
    components, chains = {"plant": plant}, list(stages(read))
    for k, chain in enumerate(chains):
        # Numbers of one length, since no name may be the start of another.
        name = f"controller{k + 1:0{len(str(len(chains)))}}" if len(chains) > 1 else "controller"
        inputs, outputs = ssp_fmus.ports(read, chain)
        fed = {connector(n): ("plant", theirs(n)) for n in inputs}
        components[name] = _Component(
            _wrap("Controller", k, types, files), fed, list(map(connector, outputs)), types=types
        )
        plant.inputs |= {theirs(n): (name, connector(n)) for n in outputs}
    if changing := read.actual.names:
        components["events"] = _Component(
            _wrap("Events", 0, types, files), outputs=list(map(connector, changing)), types=types
        )
        plant.inputs |= {theirs(n): ("events", connector(n)) for n in changing}

    entries = {f"resources/{name}.fmu": component.fmu for name, component in components.items()}
    with replacing(path) as temporary:
        write_zip(temporary, entries | {"SystemStructure.ssd": _structure(read, components)})
    _log.info(
        "Run it with a step of %g s, in a Python that has pbcfmi %s.", read.clock.step, __version__
    )
    return path


def _plant(scenario: Scenario, fmu: PlantFmu) -> _Component:
    """FMPy applies no bindings, so values become the FMU's defaults where there is a source."""
    with about(scenario.document.label):
        if not fmu.source:
            path, values = fmu.path, first_values(scenario, fmu)
            _log.warning(
                "the plant's values are written as the parameter set 'initialValues', which FMPy "
                "ignores and ecos applies only if it is named."
            )
        else:
            path, values = export_source(configured_source(scenario, fmu), fmu.exporter).path, {}
    archive = Archive(path)
    for name in map(scenario.origin.name_of, scenario.plant.states):
        if archive.variables[name].causality != "output":
            raise InputError(
                f"other masters read only outputs, and the state {name} is none. "
                "Add an output that equals it."
            )
    if doubt := archive.co_simulation_doubt():
        _log.warning(doubt)
    if CO_SIMULATION not in archive.interfaces or scenario.origin.interface == MODEL_EXCHANGE:
        _log.warning("FMPy, ecos and libcosim run an SSP's FMUs by Co-Simulation only.")
    types = {name: _type(v) for name, v in archive.variables.items() if not v.is_real}
    values = {name: archive.variables[name].fitted(x) for name, x in values.items()}
    implementation = _IMPLEMENTATIONS[scenario.origin.interface]
    return _Component(
        path.read_bytes(), bindings=values, types=types, implementation=implementation
    )


def _type(variable: Variable) -> str:
    return variable.type if variable.type in ("Boolean", "String") else "Integer"


def _resources(scenario: Scenario, fmu: PlantFmu) -> dict[str, bytes]:
    from pbcfmi.deployment.ssp_fmus import SCENARIO_FILE

    luggage = Luggage()
    table = luggage.pack(
        replace(scenario.document, table=scenario.resolved), fmu.path, fmu.built_in
    )
    if scenario.has_model:  # only a plant without one is read from its FMU
        del luggage.files[table["plant"]["fmu"]]
    return luggage.files | {SCENARIO_FILE: json_bytes(table)}


def _wrap(base: str, station: int, types: Mapping[str, str], files: Mapping[str, bytes]) -> bytes:
    from pythonfmu import FmuBuilder

    # FMUs in one process share its modules, so each needs a name of its own.
    name = (
        f"{base}_{hashlib.sha256(repr((station, sorted(files.items()))).encode()).hexdigest()[:12]}"
    )
    script = _SCRIPT.format(name=name, base=base, station=station, types=types)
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
        return built.read_bytes()


def _structure(scenario: Scenario, components: Mapping[str, _Component]) -> bytes:
    """Flat, and with the prefixes spelled out, since ecos and libcosim match them literally."""
    root = Element(
        "ssd:SystemStructureDescription",
        {f"xmlns:{p}": f"{_STANDARD}/{n}" for p, n in _PREFIXES.items()},
    )
    root.attrib |= {
        "version": "1.0",
        "name": printable(scenario.document.name),
        "generationTool": f"pbcfmi {__version__}",
    }
    description = f"{scenario.resolved['description']} (step: {scenario.clock.step:g} s)".strip()
    system = SubElement(root, "ssd:System", name="system", description=printable(description))
    elements, connections = SubElement(system, "ssd:Elements"), Element("ssd:Connections")
    for name, component in components.items():
        element = SubElement(
            elements,
            "ssd:Component",
            name=name,
            source=f"resources/{name}.fmu",
            type="application/x-fmu-sharedlibrary",
            implementation=component.implementation,
        )
        connectors = SubElement(element, "ssd:Connectors")
        for kind, names in {"input": component.inputs, "output": component.outputs}.items():
            for port in names:
                end = SubElement(connectors, "ssd:Connector", name=port, kind=kind)
                SubElement(end, f"ssc:{component.types.get(port, 'Real')}")
        for port, (source, output) in component.inputs.items():
            SubElement(
                connections,
                "ssd:Connection",
                startElement=source,
                startConnector=output,
                endElement=name,
                endConnector=port,
            )
        if component.bindings:
            for tag in ("ssd:ParameterBindings", "ssd:ParameterBinding", "ssd:ParameterValues"):
                element = SubElement(element, tag)
            values = SubElement(
                SubElement(element, "ssv:ParameterSet", version="1.0", name="initialValues"),
                "ssv:Parameters",
            )
            for port, value in component.bindings.items():
                kind = component.types.get(port, "Real")
                text = str(bool(value)).lower() if kind == "Boolean" else printable(str(value))
                SubElement(
                    SubElement(values, "ssv:Parameter", name=port), f"ssv:{kind}", value=text
                )
    system.extend([connections] if len(connections) else [])
    SubElement(
        root,
        "ssd:DefaultExperiment",
        startTime=repr(scenario.clock.start),
        stopTime=repr(scenario.clock.stop),
    )
    return xml_bytes(root)
