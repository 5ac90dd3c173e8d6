"""Repairing the modelDescription.xml that OpenModelica writes, and noting what it has no place for."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pbcfmi.export.openmodelica.equations import Equations

_STATE_BEHIND_AN_OUTPUT = "_D_outputAlias_"
_SECTIONS = ("Outputs", "Derivatives", "InitialUnknowns")


def repaired(xml: bytes) -> bytes:
    """Return a description that is valid FMI 2.0, and in which a state has the model's name."""
    root = ElementTree.fromstring(xml)
    variables = dict(enumerate(root.iterfind("ModelVariables/ScalarVariable"), 1))
    moved = _name_the_states(variables)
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
    causalities = {node.get("name"): node.get("causality") for node in nodes}
    structural, unset = {}, {}
    for name, variable in model.others.items():
        value = _literal(variable.binding, variable.type)
        # omc has put its value into the equations, so another value needs another build.
        if causalities.get(name) == "calculatedParameter" and value is not None:
            structural[name] = value
        if causalities.get(name) == "parameter" and not variable.binding:
            unset[name] = "start" in variable.attributes
    return {"structural": structural, "unset": unset, "terminates": model.terminates}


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
            own = variables[k].attrib["name"]
            if made_up in (own, own.replace(".", "_")) and k not in moved:
                _swap(variables[index], variables[k])
                variables[indices[f"der({name})"]].set("name", f"der({own})")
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
