"""The netlist that a scenario names, and the keys that can refer to nothing in it."""

import re
from collections.abc import Sequence

from pbcfmi.circuits.drawing import Drawing, Help
from pbcfmi.circuits.network import parameter_name, plain_name
from pbcfmi.circuits.spice.parts import GROUND
from pbcfmi.core.errors import Mistakes, UnknownKeyError, suggest
from pbcfmi.core.settings import flatten, pairs_by_name
from pbcfmi.plants.plant import GATES_ON, state_of_start
from pbcfmi.scenario import schema
from pbcfmi.scenario.converter_tables import Declared
from pbcfmi.scenario.document import Document
from pbcfmi.scenario.plant_table import PlantTable


def read_netlist(
    document: Document,
    top: schema.Top,
    plant: PlantTable,
    modulator: schema.ModulatorTable,
    converters: Sequence[Declared],
) -> Drawing:
    assert plant.choice.circuit
    sensors = (top.controller or {}).get("sensors")
    if converters:
        sensors = [name for converter in converters for name in converter.law.sensors or ()]
    has_a_step = "step" in document.table or modulator.frequency
    given = Help(
        **{key: getattr(plant.choice, key) for key in schema.OF_A_CIRCUIT if key != "circuit"},
        values=plant.values,
        step=top.step if has_a_step and not converters else None,
        is_gated=top.is_switched,
        period=1 / modulator.frequency if modulator.frequency else None,
        sets_duties=modulator.type == "duty",
        shifted=modulator.shifted or (),
        dead_time=modulator.dead_time,
        sensors=sensors if isinstance(sensors, list) else (),
        changing={key.removeprefix("plant.") for key in _changing(top) if key.startswith("plant.")},
        mentioned=set(re.findall(r"\b[^\W\d]\w*", repr(document.table))),
        folder=document.folder,
    )
    return Drawing(document.folder / plant.choice.circuit, given)


def check_names(drawing: Drawing, top: schema.Top) -> None:
    """Refuse each name that has no part or node in it. The build checks the rest."""
    given, mistakes = drawing.given, Mistakes()
    parts = [parameter_name(part.name) for part in drawing.parts]
    nodes = dict.fromkeys(
        plain_name(node) for part in drawing.parts for node in part.nodes if node != GROUND
    )
    signals = [f"v_{node}" for node in nodes] + [
        f"i_{name.lower()}" for name in parts if name[0] in "Ll"
    ]
    words = [plain_name(word).lower() for word in (*(part.name for part in drawing.parts), *nodes)]

    def check(key: str, name: str, known: list[str]) -> None:
        searched = words[: len(parts)] if "plant." in key and not state_of_start(name) else words
        if not (
            any(word in name.lower() for word in searched)
            or re.fullmatch(rf"u(_\d+)?|{GATES_ON}", name)
        ):
            mistakes.errors.append(UnknownKeyError(f"{key}: unknown key. {suggest(name, known)}"))

    for name in given.values:
        check(f"plant.{name}", name, [*parts, *schema.plant_keys(top.plant)])
    for number, event in enumerate(top.event, 1):
        for key in flatten(event):
            if key.startswith("plant."):
                check(f"event[{number}].{key}", key.removeprefix("plant."), parts)
    for name in flatten(top.setpoint):
        check(f"setpoint.{name}", name, signals)
    mistakes.report()


def _changing(top: schema.Top) -> list[str]:
    """Name the keys that an event, a profile or a range changes."""
    keys = [key for event in top.event for key in flatten(event)]
    keys += pairs_by_name(top.range or {})
    return keys + [str(profile.get("target")) for profile in top.profile]
