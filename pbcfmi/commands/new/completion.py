"""What a netlist needs from its scenario to be a converter: devices, values and omissions."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pbcfmi.circuits import devices
from pbcfmi.circuits.drawing import Drawing, Help
from pbcfmi.circuits.gates import USUAL_DRIVE
from pbcfmi.circuits.loads import Load
from pbcfmi.circuits.network import UNITS, parameter_name
from pbcfmi.circuits.spice.parts import UNKNOWN, Part, Subcircuit
from pbcfmi.circuits.stage import SWITCHES, loops_together, power_stage, without
from pbcfmi.commands.new.draft import Draft, quantity
from pbcfmi.commands.new.power_path import PowerPath, is_a_wire
from pbcfmi.core.errors import InputError

_DIODE, _SWITCH = "D(Vfwd=0.5 Ron=20m)", "SW(Ron=20m)"
_PLACEHOLDERS = {"R": 10.0, "L": 1e-4, "C": 1e-4, "V": 24.0, "I": 1.0}
"""These stand for missing values, so that the gates and the output can still be found."""
_NO_SWITCH = 100.0
"""A transistor with this resistance, in Ω, has the default model of a chip's smallest one."""


def completed(path: Path, draft: Draft) -> Drawing:
    """Return the drawing with all that the draft now adds to it, but for its gates."""
    drawing = Drawing(path, Help(folder=Path.cwd()))
    stand_ins = dict(_vendors_devices(drawing, draft))
    drawing = Drawing(path, replace(drawing.given, parts=stand_ins))
    with drawing.blamed():
        ignored = _outside_the_power_path(drawing)
        stage = power_stage(without(drawing.parts, ignored))
    if names := drawing.by_subcircuits(ignored):
        draft.guess("plant.ignore", names, "These belong to the controller or to a gate driver.")
    models, values = dict(_models(stage, draft)), dict(_values(stage, draft))
    return Drawing(path, replace(drawing.given, ignore=names, models=models, values=values))


def _vendors_devices(drawing: Drawing, draft: Draft) -> Iterator[tuple[str, dict[str, object]]]:
    """Yield a simple device for each subcircuit at a switch node that looks like one."""
    power_path = PowerPath(_outermost(drawing))
    for subcircuit in drawing.netlist.subcircuits:
        inside = [p for p in drawing.parts if subcircuit.name in (p.instance, p.name)]
        is_simple = len(inside) <= 2 and all(p.kind != UNKNOWN for p in inside)
        if is_simple or not power_path.is_at_a_switch_node(subcircuit.nodes):
            continue
        if table := _device_for(subcircuit, inside):
            reason = f"This stands for {subcircuit.kind}. Take its values from the data sheet."
            draft.guess(["plant", "parts", subcircuit.name], table, reason)
            yield subcircuit.name, table


def _device_for(subcircuit: Subcircuit, inside: Sequence[Part]) -> dict[str, object] | None:
    kinds, count = {part.kind for part in inside}, len(subcircuit.nodes)
    is_opaque = all(not part.instance for part in inside)  # it is undefined, or cannot be read
    if count == 2 and (is_opaque or "D" in kinds):
        return {"kind": "diode", "pins": "A K", "Vfwd": "0.5 V", "Ron": "20 mOhm"}
    if count != 3 or (kinds.isdisjoint(SWITCHES) and not is_opaque):
        return None
    initials = [pin[0].upper() for pin in subcircuit.pins]
    pins = " ".join(initials if sorted(initials) == ["D", "G", "S"] else "DGS")
    channel = next((part for part in inside if part.kind in SWITCHES), None)
    kind = "pmos" if channel and devices.is_p_channel(channel) else "nmos"
    return {"kind": kind, "pins": pins, "Ron": "20 mOhm"}


def _outside_the_power_path(drawing: Drawing) -> set[str]:
    """Name what would be taken for a part of the power stage, and is none."""
    parts, chips = drawing.parts, _chips(drawing)
    names = {p.name for p in parts if p.instance in chips or (p.kind == UNKNOWN and not p.nodes)}
    placed = [*(part for part in parts if part.name not in names), *chips.values()]
    path, wired = PowerPath(placed), [part for part in placed if part.kind != "K"]
    if not (switches := path.power_switches):
        unread = ", ".join(part.instance or part.name for part in parts if part.kind == UNKNOWN)
        raise InputError(
            "it has no switch at an inductor, so it has no power stage to control. If the switch "
            "is inside an IC, draw it as an S or a MOSFET."
            + (f" These parts are not read: {unread[:200]}." if unread else "")
        )
    of_control = {part.name for part in path.control_parts}
    of_control |= {p.name for p in placed if _computes(p)}
    for block in loops_together(wired):
        if {part.kind for part in block}.isdisjoint(f"{SWITCHES}L"):
            continue
        has_power = any(part.kind == "L" for part in block)
        names |= {part.name for part in block if part.name in of_control or not has_power}
    # Of an IC, no part is left.
    instances = {p.instance for p in parts if p.name in names}
    instances -= {part.instance for part in (*switches, *_outermost(drawing))} | {""}
    return {part.name for part in parts if part.name in names or part.instance in instances}


def _chips(drawing: Drawing) -> dict[str, Part]:
    """Return each subcircuit that computes and touches no switch node, as one unknown part."""
    outside = _outermost(drawing)
    if not any(part.kind == "L" for part in outside):  # the converter may be a subcircuit itself
        return {}
    computing = {part.instance for part in drawing.parts if _computes(part)}
    path, computing = PowerPath(outside), computing - {part.instance for part in outside}
    return {
        x.name: Part(x.name, UNKNOWN, x.nodes)
        for x in drawing.netlist.subcircuits
        if x.name in computing and not path.is_at_a_switch_node(x.nodes)
    }


def _outermost(drawing: Drawing) -> list[Part]:
    """Return the parts that are in no subcircuit, and the shunts of current sensors."""
    pins = {subcircuit.name: {*subcircuit.nodes} for subcircuit in drawing.netlist.subcircuits}
    return [
        part
        for part in drawing.parts
        if not part.instance or (is_a_wire(part) and pins[part.instance].issuperset(part.nodes))
    ]


def _computes(part: Part) -> bool:
    """Return whether it is a controlled source that is no load, or a part that is not read."""
    try:
        return part.kind in f"{UNKNOWN}EG" and not Load.of(part)
    except InputError:
        return True


def _models(stage: Sequence[Part], draft: Draft) -> Iterator[tuple[str, str]]:
    """Yield a simple model for each diode and switch whose own cannot be used."""
    for part in stage:
        if part.kind in f"D{SWITCHES}" and (flaw := _flaw_of_its_model(part)):
            model = _DIODE if part.kind == "D" else _SWITCH
            reason = f"{flaw} Take the values from the data sheet."
            draft.guess(["plant", "models", part.name], model, reason)
            yield part.name, model


def _flaw_of_its_model(part: Part) -> str | None:
    if not part.model:
        return f"The file has no model {part.model_name}."
    try:
        if part.kind == "D":
            devices.diode(part)
        elif devices.switch_of(part, USUAL_DRIVE).R_on > _NO_SWITCH:
            return f"With the model {part.model_name}, it would hardly conduct."
    except (InputError, ArithmeticError):
        return f"The model {part.model_name} is of a kind that is not read."
    return None


def _values(stage: Sequence[Part], draft: Draft) -> Iterator[tuple[str, float]]:
    """Yield a constant for each part that changes with time. Note those that have none."""
    without_a_value = [part for part in stage if part.kind in UNITS and part.value is None]
    for part in without_a_value:
        key, problem = ["plant", parameter_name(part.name)], re.sub(" Give .*", "", part.problem)
        if part.usual_value:
            reason = f"{part.label} has no constant value, since {problem} An event can change it."
            draft.guess(key, quantity(part.usual_value, UNITS[part.kind]), reason)
            yield key[1], part.usual_value
        else:
            draft.lack(key, f"{part.label} has no constant value, since {problem}")
            yield key[1], _PLACEHOLDERS[part.kind]
