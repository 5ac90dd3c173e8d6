"""The parts of a netlist, with what the scenario adds to them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from pbcfmi.circuits.devices import as_a_diode
from pbcfmi.circuits.network import UNITS, parameter_name, plain_name
from pbcfmi.circuits.spice.cards import read_deck
from pbcfmi.circuits.spice.netlist import Netlist
from pbcfmi.circuits.spice.parts import GROUND, Part
from pbcfmi.circuits.spice.stand_ins import StandIn
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.units import to_si

_PASSIVE = "RLCKD"


@dataclass(frozen=True)
class Help:
    """What a scenario adds to a netlist."""

    gates: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    models: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, float] = field(default_factory=dict)
    parts: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    values: Mapping[str, object] = field(default_factory=dict)
    """Other values for its parameters, as they were written."""
    step: float | None = None
    """The controller's sample time. It is the switching period too, if the netlist has none."""
    is_gated: bool = False
    """Whether a controller's modulator drives the gates."""
    period: float | None = None
    """The modulator's switching period, if that is not the step."""
    sets_duties: bool = True
    """Whether the controls are duty cycles, and not a current, a phase shift or a frequency."""
    shifted: Sequence[str] = ()
    dead_time: float | None = None
    """In s. It replaces that of each leg."""
    sensors: Collection[str] = ()
    changing: Collection[str] = ()
    """The parameters that change during a run."""
    mentioned: Collection[str] = ()
    """Every name that occurs in the scenario."""
    folder: Path | None = None
    """That of the scenario, from which the netlist may include files too."""


class Drawing:
    def __init__(self, path: Path, given: Help) -> None:
        self.file, self.given, name = path.name, given, plain_name(path.stem)
        self.name = name if name[0].isalpha() else f"circuit_{name}"
        stand_ins = {key: StandIn.read(f"plant.parts.{key}", x) for key, x in given.parts.items()}
        with self.blamed():
            self.deck = read_deck(path, given.folder)
            self.netlist = Netlist(self.deck, given.params, given.models, stand_ins)
            self._check_names()
            parts = [as_a_diode(self._with_a_stated_value(part)) for part in self.netlist.parts]
            supplies = {p.nodes[0] for p in parts if p.kind == "V" and (p.value or 0) > 0}
            self.parts = [_with_its_channel(part, supplies - {GROUND}) for part in parts]
            self.ignored = {name for key in given.ignore for name in self._parts_named(key)}

    @property
    def passive_parts(self) -> list[Part]:
        """Those that a switched run has even if they are ignored. An IC has none of them."""
        active = {part.instance for part in self.parts if part.kind not in _PASSIVE} - {""}
        usable = (part for part in self.parts if part.kind in _PASSIVE and not part.problem)
        return [part for part in usable if part.instance not in active]

    def by_subcircuits(self, names: Collection[str]) -> list[str]:
        """Return the names in the file's order, with one for a subcircuit that has them all."""
        partly = {part.instance for part in self.parts if part.name not in names} | {""}
        named = (part for part in self.parts if part.name in names)
        return list({part.name if part.instance in partly else part.instance: 0 for part in named})

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's name before a message that does not yet have it."""
        try:
            yield
        except InputError as error:
            if self.file in str(error):
                raise
            with about(self.file):
                raise

    def _with_a_stated_value(self, part: Part) -> Part:
        """The scenario's value serves where the netlist has none that can be used."""
        name = parameter_name(part.name)
        if part.value or part.kind not in UNITS or name not in self.given.values:
            return part
        with about(f"plant.{name}"):
            value = to_si(self.given.values[name], UNITS[part.kind])
        return replace(part, value=value, pulse=None, problem="")

    def _parts_named(self, name: str) -> list[str]:
        """Return the part of that name, or all parts inside the subcircuit of that name."""
        names, pattern = [part.name for part in self.parts], f"(?i)X?{re.escape(name)}"
        for ending in ("", "_.*"):
            if matches := [each for each in names if re.fullmatch(pattern + ending, each)]:
                return matches
        raise InputError(f"plant.ignore: it has no part {name}. {suggest(name, names)}")

    def _check_names(self) -> None:
        in_use = self.netlist.names_in_use
        for key, owners in {"models": "diode, switch or model", "parts": "subcircuit"}.items():
            if unknown := [name for name in getattr(self.given, key) if name.lower() not in in_use]:
                raise UnknownKeyError(
                    f"plant.{key}.{unknown[0]}: no {owners} has that name. "
                    f"{suggest(unknown[0], sorted(in_use))}"
                )
        words = set(re.findall(r"\w+", self.deck.text.lower()))
        if unused := [name for name in self.given.params if name.lower() not in words]:
            raise UnknownKeyError(
                f"plant.params.{unused[0]}: the netlist does not use it. "
                f"{suggest(unused[0], self.netlist.parameter_names)}"
            )


def _with_its_channel(part: Part, supplies: Collection[str]) -> Part:
    """Where no model tells, only a P-channel MOSFET can have its source on the supply."""
    model = part.model
    if not (part.kind == "M" and model and model.kind == "sw" and part.nodes[1] in supplies):
        return part
    if {"pchan", "nchan"}.intersection(model.flags):
        return part
    doubt = (
        f"{part.label} is taken as a P-channel MOSFET, since its source is on the supply. "
        "To say which it is, add pchan or nchan to its model."
    )
    flags = [*model.flags, "pchan"]
    return replace(part, model=model._replace(flags=flags), doubts=(*part.doubts, doubt))
