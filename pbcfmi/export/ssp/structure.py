"""SystemStructure.ssd."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from pbcfmi import __version__
from pbcfmi.bench.bench import Bench
from pbcfmi.modelica.builtin.description import printable, xml_bytes

_STANDARD = "http://ssp-standard.org/SSP1"
_PREFIXES = {
    "ssd": "SystemStructureDescription",
    "ssc": "SystemStructureCommon",
    "ssv": "SystemStructureParameterValues",
}


@dataclass
class Component:
    fmu: bytes
    inputs: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each with the component and connector that feed it."""
    outputs: list[str] = field(default_factory=list)
    bindings: Mapping[str, Any] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    """By name, where that is not Real."""
    implementation: str = "any"


def connector(name: str) -> str:
    """Other tools read a dot as a path, and some brackets as an array."""
    return name.replace(".", "_").replace("[", "_").replace("]", "")


def structure(bench: Bench, components: Mapping[str, Component]) -> bytes:
    """Flat, and with the prefixes spelled out, since ecos and libcosim match them literally."""
    root = Element(
        "ssd:SystemStructureDescription",
        {f"xmlns:{p}": f"{_STANDARD}/{n}" for p, n in _PREFIXES.items()},
    )
    root.attrib |= {
        "version": "1.0",
        "name": printable(bench.document.name),
        "generationTool": f"pbcfmi {__version__}",
    }
    description = f"{bench.resolved['description']} (step: {bench.clock.step:g} s)".strip()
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
        startTime=repr(bench.clock.start),
        stopTime=repr(bench.clock.stop),
    )
    return xml_bytes(root)
