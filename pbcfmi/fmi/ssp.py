"""Reading an SSP file: its FMUs, their connections and their parameters."""

import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.units import same_unit
from pbcfmi.fmi.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive
from pbcfmi.fmi.system import Port

_STRUCTURE, _FMU = "SystemStructure.ssd", "application/x-fmu-sharedlibrary"
_INTERFACES = {"any": None, "CoSimulation": CO_SIMULATION, "ModelExchange": MODEL_EXCHANGE}
_UNSUPPORTED = {
    "SignalDictionaryReference": "a signal dictionary. Connect its signals directly",
    "ParameterMapping": "a parameter mapping. Give the parameters the FMUs' own names",
    **{
        f"{kind}Transformation": "a transformation. Convert the signal within an FMU"
        for kind in ("Linear", "BooleanMapping", "IntegerMapping", "EnumerationMapping")
    },
}


@dataclass(frozen=True)
class Component:
    archive: Archive
    interface: str | None
    values: dict[str, Any]


@dataclass(frozen=True)
class Package:
    description: str
    components: dict[str, Component]
    connections: list[tuple[Port, Port]]
    """Each leads from an output to an input."""
    times: dict[str, float]
    """Those of `start_time`, `stop_time` and `step` that it states, in s."""


def read_ssp(path: Path, folder: Path) -> Package:
    """Read it, and unpack its FMUs into `folder`."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.FMU_UNPACKED_BYTES:
                raise InputError(f"unpacks to over {limits.FMU_UNPACKED_BYTES:,} bytes. Shrink it.")
            return _package(archive, folder)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError):
        raise InputError("is truncated, damaged or no zip archive. Export it again.") from None


def port_named(key: str, components: Iterable[str]) -> Port | None:
    """Split COMPONENT.NAME. Both may have dots, so the longest component that fits is taken."""
    if not (owners := [name for name in components if key.startswith(f"{name}.")]):
        return None
    owner = max(owners, key=len)
    return Port(owner, key.removeprefix(f"{owner}."))


def _package(archive: zipfile.ZipFile, folder: Path) -> Package:
    root = _xml(archive, _STRUCTURE)
    if (system := root.find("{*}System")) is None:
        raise InputError(f"{_STRUCTURE} has no System. Export it again.")
    for element in system.iter():
        if (tag := element.tag.rpartition("}")[2]) in _UNSUPPORTED:
            raise InputError(f"{tag} is not supported, which is {_UNSUPPORTED[tag]}.")
        if tag == "System" and element is not system:
            raise InputError(
                f"the nested System '{element.get('name')}' is not supported. Flatten it."
            )
    components = {}
    for k, element in enumerate(system.findall("{*}Elements/{*}Component")):
        if (name := element.get("name", "")) in components:
            raise InputError(f"two components are named '{name}'. Rename one.")
        with about(f"the component '{name}'"):
            components[name] = _component(archive, element, folder / str(k))
    if not components:
        raise InputError("its system has no component. Add an FMU.")
    # The system's bindings come last, since they take precedence over a component's own.
    for key, value in _bindings(archive, system):
        if not (parameter := port_named(key, components)):
            raise InputError(
                f"the parameter {key} of the system itself is not supported. "
                "Bind it as COMPONENT.NAME."
            )
        _bind(components[parameter.slave], parameter.name, value)
    connections = list(_connections(system, components))
    description = system.get("description") or root.get("description") or ""
    return Package(description, components, connections, _times(root, description, components))


def _component(archive: zipfile.ZipFile, element: Element, folder: Path) -> Component:
    kind, implementation = element.get("type", _FMU), element.get("implementation", "any")
    if kind != _FMU:
        raise InputError(f"its type {kind} is not supported. Replace it by an FMU.")
    if implementation not in _INTERFACES:
        raise InputError(f"{implementation} is not supported. {suggest('', _INTERFACES)}")
    source = element.get("source", "")
    content = _entry(archive, source)
    folder.mkdir()
    (path := folder / re.sub(r"[^\w.-]", "_", PurePosixPath(source).stem + ".fmu")).write_bytes(
        content
    )
    component = Component(Archive(path), _INTERFACES[implementation], {})
    for name, value in _bindings(archive, element):
        _bind(component, name, value)
    return component


def _bindings(archive: zipfile.ZipFile, owner: Element) -> Iterator[tuple[str, Element]]:
    """Yield the name of each parameter, and the element that holds its value."""
    for binding in owner.findall("{*}ParameterBindings/{*}ParameterBinding"):
        if binding.get("sourceBase", "SSD") != "SSD":
            raise InputError("a parameter file within an FMU is not supported. Put it in the SSP.")
        values = _xml(archive, source) if (source := binding.get("source")) else binding
        for parameter in values.iterfind(".//{*}Parameter"):
            given = [child for child in parameter if not child.tag.endswith("Annotations")]
            for value in given[:1]:
                yield binding.get("prefix", "") + parameter.get("name", ""), value


def _bind(component: Component, name: str, element: Element) -> None:
    archive, kind, text = (
        component.archive,
        element.tag.rpartition("}")[2],
        element.get("value", ""),
    )
    value: Any = text
    if kind == "Boolean":
        value = text.strip() in ("true", "1")
    elif kind == "Enumeration" and name in archive.variables:
        value = archive.variables[name].items.get(text, text)
    elif kind != "String":
        value = _number(text, f"the parameter {name}")
    archive.check_value(name, value)
    unit, theirs = element.get("unit", ""), archive.variables[name].unit
    if not same_unit(unit, theirs, {}, archive.base_units):
        raise InputError(
            f"the parameter {name} is in {unit}, and the FMU's in {theirs}. Convert it."
        )
    component.values[name] = value


def _connections(system: Element, components: dict[str, Component]) -> Iterator[tuple[Port, Port]]:
    for connection in system.findall("{*}Connections/{*}Connection"):
        ends = [
            Port(connection.get(f"{end}Element", ""), connection.get(f"{end}Connector", ""))
            for end in ("start", "end")
        ]

        def is_an_output(port: Port) -> bool:
            owner = components.get(port.slave)
            variable = owner.archive.variables.get(port.name) if owner else None
            return bool(variable and variable.causality == "output")

        # SSP leaves the direction to the connectors, so either end may be the source.
        source, target = ends[::-1] if is_an_output(ends[1]) else ends
        if not source.slave or (not target.slave and not is_an_output(source)):
            outer = target.name if source.slave else source.name
            raise InputError(
                f"the input '{outer}' of the system itself is not supported. Feed it from an FMU."
            )
        if target.slave:  # an output of the system only repeats one that is logged anyway
            yield source, target


def _times(root: Element, description: str, components: dict[str, Component]) -> dict[str, float]:
    """SSP has no step. Our own files give it in words, and otherwise the FMUs may name one."""
    experiment = root.find("{*}DefaultExperiment")
    stated = {} if experiment is None else experiment.attrib
    keys = {"start_time": "startTime", "stop_time": "stopTime"}
    times = {key: _number(stated[name], name) for key, name in keys.items() if name in stated}
    defaults = (c.archive.description.defaultExperiment for c in components.values())
    steps = [float(default.stepSize) for default in defaults if default and default.stepSize]
    if ours := re.search(r"\(step: ([\d.e+-]+) s\)$", description):
        # The words have six digits, and a controller's FMU has all of them.
        said = _number(ours[1], "the step")
        steps = [step for step in steps if abs(step - said) < 1e-5 * said] or [said]
    return times | ({"step": min(steps)} if any(steps) else {})


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} is '{text}', which is not one number. Correct it.") from None


def _xml(archive: zipfile.ZipFile, name: str) -> Element:
    try:
        return ElementTree.fromstring(_entry(archive, name))
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"{name} is not valid XML: {error}. Export it again.") from None


def _entry(archive: zipfile.ZipFile, source: str) -> bytes:
    name = PurePosixPath(unquote(source).replace("\\", "/")).as_posix()
    if name not in archive.namelist():
        raise InputError(f"'{source}' is not within the SSP file. Pack it in.")
    return archive.read(name)
