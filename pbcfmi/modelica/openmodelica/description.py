"""Repairing OpenModelica's modelDescription.xml, and noting what it has no place for."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pbcfmi.fmi.archive import Start
from pbcfmi.modelica.openmodelica.equations import NAME, Equations

_STATE_BEHIND_AN_OUTPUT = "_D_outputAlias_"
_SECTIONS = ("Outputs", "Derivatives", "InitialUnknowns")
_BOUNDS = ("min", "max")


def repaired(xml: bytes, model: Equations | None) -> bytes:
    """Return a description that is valid FMI 2.0, and in which a state has the model's name."""
    root = ElementTree.fromstring(xml)
    variables = dict(enumerate(root.iterfind("ModelVariables/ScalarVariable"), 1))
    moved = _name_the_states(variables)
    if model:
        for variable in variables.values():
            add_bounds(variable, model)
    structure = root.find("ModelStructure")
    assert structure is not None
    for section, wanted in zip(_SECTIONS, _unknowns(variables, structure), strict=True):
        listed = {int(node.attrib["index"]): node for node in structure.iterfind(f"{section}/*")}
        for old in structure.findall(section):
            structure.remove(old)
        if not wanted:
            continue
        new = ElementTree.SubElement(structure, section)
        for index in wanted:
            # With no `dependencies`, FMI takes an unknown to depend on everything.
            known = listed.get(moved.get(index, index) if section == "Outputs" else index)
            attributes = {} if known is None else known.attrib
            ElementTree.SubElement(new, "Unknown", attributes, index=str(index))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def notes(model: Equations, xml: bytes) -> dict[str, Any]:
    """Return what `Archive` reads beside the description."""
    nodes = ElementTree.fromstring(xml).iterfind("ModelVariables/ScalarVariable")
    listed = {node.attrib["name"]: node for node in nodes}
    causalities = {name: node.get("causality") for name, node in listed.items()}
    structural, unset = {}, {}
    for name, variable in model.others.items():
        value = _literal(variable.binding, variable.type)
        # omc has put its value into the equations, so another value needs another build.
        if causalities.get(name) == "calculatedParameter" and value is not None:
            structural[name] = value
        if causalities.get(name) == "parameter" and not variable.binding:
            unset[name] = "start" in variable.attributes
    starts = {name: start._asdict() for name, start in _starts(model, listed)}
    return {
        "structural": structural,
        "unset": unset,
        "starts": starts,
        "bounding": bounding_parameters(model),
        "terminates": model.terminates,
    }


def _starts(model: Equations, listed: Mapping[str, Element]) -> Iterator[tuple[str, Start]]:
    aliases = {name: variable.binding for name, variable in model.others.items()}
    for equation in model.equations:
        left, _, right = equation.text.partition(" = ")
        if left in model.unknowns and right in model.unknowns:
            aliases |= {right: left} if model.unknowns[left].is_state else {left: right}
    for name, state in model.unknowns.items():
        if not (state.is_state and name in listed):
            continue
        # omc fixes an open state at its start, so that FMI calls its start exact too.
        is_from_its_start = state.is_fixed or listed[name].get("initial") == "exact"
        parameters = model.names_in(state.attributes.get("start", ""))
        if parameters and not is_from_its_start:
            is_from_its_start = not _may_be_decided(name, model)
        start = Start(
            name,
            is_set_by_the_model=state.is_fixed or not is_from_its_start,
            is_settable=listed[name].get("initial") == "exact" and not parameters,
            parameters=parameters if is_from_its_start else [],
        )
        for alias in [name, *(other for other, target in aliases.items() if target == name)]:
            yield alias, start


def _may_be_decided(state: str, model: Equations) -> bool:
    """Return whether an initial equation, or another fixed variable, involves the state."""
    texts = [equation.text for equation in model.initial]
    texts += [name for name, v in model.unknowns.items() if v.is_fixed and not v.is_state]
    return state in model.upstream(model.names_in(" ".join(texts)))


def _name_the_states(variables: Mapping[int, Element]) -> dict[int, int]:
    """Make each output that is a state the state itself, so that its start can be set.

    omc lists such an output as a calculated copy of a state with a made-up name. The two change
    places here. Returns the new index of each such output, with its old one.
    """
    indices = {variable.attrib["name"]: index for index, variable in variables.items()}
    moved = {}
    for name, index in indices.items():
        made_up = name.removeprefix(_STATE_BEHIND_AN_OUTPUT)
        if made_up == name or f"der({name})" not in indices:
            continue
        # The made-up name has an underscore in place of each dot.
        outputs = [k for k, v in variables.items() if v.get("causality") == "output"]
        for k in outputs:
            alias = variables[k].attrib["name"]
            if made_up in (alias, alias.replace(".", "_")) and k not in moved:
                _swap(variables[index], variables[k])
                variables[indices[f"der({name})"]].set("name", f"der({alias})")
                moved[index] = k
                break
    return moved


def _swap(state: Element, output: Element) -> None:
    made_up = state.attrib["name"]
    state.attrib |= {k: x for k, x in output.attrib.items() if k in ("name", "description")}
    state.set("causality", output.attrib.pop("causality"))
    state[0].attrib = {k: x for k, x in output[0].attrib.items() if k != "start"} | state[0].attrib
    output.set("name", made_up)


def _unknowns(variables: Mapping[int, Element], structure: Element) -> list[list[int]]:
    """Return the indices that FMI 2.0 wants in each of the sections of ModelStructure."""
    outputs = [k for k, variable in variables.items() if variable.get("causality") == "output"]
    # Their order is that of the state vector, so it is kept.
    listed = (int(node.attrib["index"]) for node in structure.iterfind("Derivatives/*"))
    derivatives = list(dict.fromkeys(listed))
    states = [int(variables[k][0].attrib["derivative"]) for k in derivatives]
    initial = {
        k for k in (*outputs, *derivatives, *states) if variables[k].get("initial") != "exact"
    }
    initial -= {k for k in initial if variables[k].get("variability") == "constant"}
    initial |= {k for k, v in variables.items() if v.get("causality") == "calculatedParameter"}
    return [outputs, derivatives, sorted(initial)]


def _literal(text: str, kind: str) -> float | int | bool | None:
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"-?\d[\d.]*([eE][-+]?\d+)?", text):
        return int(text) if kind == "Integer" else float(text)
    return None


def add_bounds(variable: Element, model: Equations) -> None:
    """Give an input or a parameter its bounds, with other parameters at their defaults."""
    declared, typed = model.variables.get(variable.attrib["name"]), variable[0]
    if not declared or variable.get("causality") not in ("input", "parameter"):
        return
    for key in _BOUNDS:
        value = _value(declared.attributes.get(key, ""), model)
        if value is not None and typed.tag in ("Real", "Integer") and abs(value) < 1e60:
            typed.attrib.setdefault(key, repr(int(value) if typed.tag == "Integer" else value))


def bounding_parameters(model: Equations) -> list[str]:
    """Name the parameters from which the bounds of the inputs follow."""
    inputs = (variable for variable in model.others.values() if variable.direction == "input")
    formulas = " ".join(variable.attributes.get(key, "") for variable in inputs for key in _BOUNDS)
    return model.upstream(model.names_in(formulas))


def _value(formula: str, model: Equations) -> float | None:
    """Work out a formula of parameters, if it has only the four basic operations."""

    def number(match: re.Match[str]) -> str:
        parameter = model.others.get(match[2])
        return (
            f"({_value(parameter.binding, model)})"
            if parameter and parameter.is_parameter
            else match[0]
        )

    arithmetic = NAME.sub(number, formula)
    if re.fullmatch(r"[-+*/()\d.eE ]+", arithmetic):
        with contextlib.suppress(ArithmeticError, NameError, SyntaxError):
            return float(eval(arithmetic, {"__builtins__": {}}))
    return None
