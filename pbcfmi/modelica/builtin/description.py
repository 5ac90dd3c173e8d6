"""modelDescription.xml for FMI 2.0 and 3.0, and the FMU's documentation page."""

import html
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import sympy

from pbcfmi import __version__
from pbcfmi.core.units import BASE_UNITS
from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.model import Variable
from pbcfmi.modelica.builtin.symbols import derivative

SOURCE_FILE = "all.c"
VARIABLE_COLUMNS = ("Variable", "Kind", "Default", "Unit", "Description")
_FMI3_TYPES = {"Real": "Float64", "Integer": "Int32"}


def model_description(ode: Ode, name: str, token: str, fmi: int) -> bytes:
    root = description_root(name, token, ode.description, fmi)
    root.set("variableNamingConvention", "structured")
    if fmi == 2:
        root.set("numberOfEventIndicators", str(len(ode.indicators)))
        shared = ["canGetAndSetFMUstate", "canSerializeFMUstate", "providesDirectionalDerivative"]
        shared.append("canNotUseMemoryManagementFunctions")
    else:
        shared = ["canGetAndSetFMUState", "canSerializeFMUState", "providesDirectionalDerivatives"]
    offered = {
        "ModelExchange": ["needsCompletedIntegratorStep"] if fmi == 3 else [],
        "CoSimulation": ["canHandleVariableCommunicationStepSize"],
    }
    for interface, flags in offered.items():
        element = SubElement(root, interface, dict.fromkeys(shared + flags, "true"))
        element.set("modelIdentifier", name)
        if fmi == 2:
            SubElement(SubElement(element, "SourceFiles"), "File", name=SOURCE_FILE)
    add_units(root, {v.unit for v in ode.variables})
    _add_enumerations(root, ode, fmi)
    add_log_categories(root)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="1", stepSize="1e-4")
    _add_variables(SubElement(root, "ModelVariables"), ode, fmi)
    _add_structure(SubElement(root, "ModelStructure"), ode, fmi)
    return xml_bytes(root)


def token_of(content: str) -> str:
    """It names a model's content, so two builds of one source share it."""
    return f"{{{uuid.uuid5(uuid.NAMESPACE_OID, content)}}}"


def description_root(name: str, token: str, description: str, fmi: int) -> Element:
    root = Element("fmiModelDescription", fmiVersion=f"{fmi}.0", modelName=name)
    root.set("guid" if fmi == 2 else "instantiationToken", token)
    root.set("description", printable(description))
    root.set("generationTool", f"pbcfmi {__version__}")
    return root


def add_log_categories(root: Element) -> None:
    categories = SubElement(root, "LogCategories")
    SubElement(categories, "Category", name="logStatusWarning")
    SubElement(categories, "Category", name="logStatusError")


def build_description(name: str, apart: Iterable[str]) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=name)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    for file in (SOURCE_FILE, *apart):
        SubElement(files, "SourceFile", name=file)
    # FMPy does not define this itself, and then finds no function in what it has compiled.
    plain = {"name": "FMI3_OVERRIDE_FUNCTION_PREFIX", "optional": "true", "value": "1"}
    SubElement(files, "PreprocessorDefinition", plain, description="For a shared library")
    return xml_bytes(root)


def documentation(ode: Ode, name: str, platforms: Iterable[str]) -> bytes:
    rows = [
        (v.name, causality, ode.defaults.get(v.symbol, ""), v.unit, v.description)
        for causality in ("input", "output", "parameter")
        for v in ode.variables
        if v.causality == causality
    ]
    how = (
        f"Exported by pbcfmi {__version__} for Co-Simulation and Model Exchange, with binaries "
        f"for {', '.join(platforms)} and with C sources. Co-Simulation integrates with error "
        "control and finds events, so any communication step may be used. Inputs are held over "
        "a step."
    )
    return page(name, [ode.description, how, [VARIABLE_COLUMNS, *rows]])


def page(title: str, blocks: Iterable[str | Sequence[Sequence[object]]]) -> bytes:
    """Return a page of paragraphs, and of tables whose first row is their head."""

    def tagged(tag: str, *texts: object) -> str:
        return "".join(f"<{tag}>{html.escape(printable(str(t)))}</{tag}>" for t in texts)

    def table(rows: Sequence[Sequence[object]]) -> str:
        lines = (f"<tr>{tagged('td' if k else 'th', *row)}</tr>\n" for k, row in enumerate(rows))
        return f"<table>\n{''.join(lines)}</table>"

    body = "\n".join(tagged("p", b) if isinstance(b, str) else table(b) for b in blocks)
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">{tagged("title", title)}
<style>body {{font: 15px sans-serif; margin: 2em; max-width: 60em}}
table {{border-collapse: collapse}}
td, th {{padding: .2em 1.2em .2em 0; text-align: left; border-bottom: 1px solid #ddd}}</style>
{tagged("h1", title)}
{body}
</html>
""".encode()


def xml_bytes(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="utf-8") + b"\n"


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f]", " ", text)


def add_units(root: Element, used: set[str]) -> None:
    if not (units := sorted(used - {""})):
        return
    definitions = SubElement(root, "UnitDefinitions")
    for unit in units:
        element = SubElement(definitions, "Unit", name=printable(unit))
        if base := BASE_UNITS.get(unit.removesuffix("/s")):
            powers = base._asdict() | {"s": base.s - unit.endswith("/s"), "factor": 0}
            SubElement(element, "BaseUnit", {key: str(n) for key, n in powers.items() if n})


def _add_enumerations(root: Element, ode: Ode, fmi: int) -> None:
    if not (enumerations := dict.fromkeys(v.enumeration for v in ode.variables if v.enumeration)):
        return
    definitions = SubElement(root, "TypeDefinitions")
    for enumeration in enumerations:
        tag = "SimpleType" if fmi == 2 else "EnumerationType"
        element = SubElement(definitions, tag, name=enumeration.name)
        holder = SubElement(element, "Enumeration") if fmi == 2 else element
        for value, item in enumerate(enumeration.items, 1):
            SubElement(holder, "Item", name=printable(item), value=str(value))


def _add_variables(parent: Element, ode: Ode, fmi: int) -> None:
    index = _indices(ode, fmi)
    state_of = {derivative(state): state for state in ode.states}
    for reference, v in enumerate(ode.variables):
        if v.symbol not in index:
            continue
        head = {"name": v.name, "valueReference": str(reference), "causality": v.causality}
        changing = "continuous" if v.type == "Real" else "discrete"
        head["variability"] = "fixed" if v.is_parameter else changing
        if v.description:
            head["description"] = printable(v.description)
        if v.causality not in ("input", "independent"):
            head["initial"] = "exact" if v.symbol in ode.defaults else "calculated"
        attributes = {key: repr(v.typed(float(value))) for key, value in v.bounds.items()}
        if v.unit and v.type == "Real":
            attributes["unit"] = printable(v.unit)
        if v.enumeration:
            attributes["declaredType"] = v.enumeration.name
        if v.symbol in ode.defaults:
            attributes["start"] = str(v.typed(ode.defaults[v.symbol])).lower()
        if v.symbol in state_of:
            attributes["derivative"] = str(index[state_of[v.symbol]])
        add_variable(parent, v.type, head, attributes, fmi)


def add_variable(
    parent: Element, type: str, head: dict[str, str], attributes: dict[str, str], fmi: int
) -> None:
    """`head` has the attributes of any variable, and `own` those of its type."""
    if fmi == 2:
        SubElement(SubElement(parent, "ScalarVariable", head), type, attributes)
    else:
        SubElement(parent, _FMI3_TYPES.get(type, type), head | attributes)


def _add_structure(parent: Element, ode: Ode, fmi: int) -> None:
    index = _indices(ode, fmi)
    states, rates = set(ode.states), [derivative(state) for state in ode.states]
    outputs = [v.symbol for v in ode.variables if v.causality == "output"]
    exposed = {*outputs, *states, *rates}

    def is_initial_unknown(v: Variable) -> bool:
        calculated = v.symbol in exposed and v.symbol not in ode.defaults
        return calculated or v.causality == "calculatedParameter"

    def add(group: str, tag: str, unknowns: list[sympy.Symbol], roots: Mapping, known: set) -> None:
        if fmi == 2 and unknowns:
            holder, tag, key = SubElement(parent, group), "Unknown", "index"
        else:
            holder, key = parent, "valueReference"
        for unknown in unknowns:
            uses = sorted(
                index[s] for s in roots.get(unknown, {unknown}) if s in known and s in index
            )
            attributes = {key: str(index[unknown]), "dependencies": " ".join(map(str, uses))}
            attributes["dependenciesKind"] = " ".join(["dependent"] * len(uses))
            SubElement(holder, tag, attributes)

    time = ode.variables[0].symbol
    running = ode.roots(ode.equations)
    known = states | {v.symbol for v in ode.variables if v.causality == "input"} | {time}
    add("Outputs", "Output", outputs, running, known)
    add("Derivatives", "ContinuousStateDerivative", rates, running, known)
    starting = ode.roots(ode.parameters, ode.initial, ode.equations)
    unknowns = [v.symbol for v in ode.variables if is_initial_unknown(v)]
    add("InitialUnknowns", "InitialUnknown", unknowns, starting, {*ode.defaults, time})
    if fmi == 3:
        for indicator in ode.indicators:
            SubElement(parent, "EventIndicator", valueReference=str(index[indicator]))


def _indices(ode: Ode, fmi: int) -> dict[sympy.Symbol, int]:
    """FMI 3.0 refers to a variable by its value reference, and FMI 2.0 by its position from 1.

    These agree, as FMI 2.0 leaves time implicit: libcosim's parser logs an error if it is listed.
    """
    return {v.symbol: k for k, v in enumerate(ode.variables) if k or fmi == 3}
