"""Simple devices that stand for a vendor's subcircuit, as `plant.parts` gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pbcfmi.circuits.spice.formulas import Scope
from pbcfmi.circuits.spice.parts import Model, Part, Settings
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.units import to_si

_TRANSISTOR = {"Ron": ("Ohm", None), "Vt": ("V", 2.0)}
# For each kind: its pins in their usual order, and the unit and the default of each value.
_KINDS: dict[str, tuple[str, dict[str, tuple[str, float | None]]]] = {
    "nmos": ("D G S", _TRANSISTOR),
    "pmos": ("D G S", _TRANSISTOR),
    "switch": ("A B C+ C-", {"Ron": ("Ohm", None), "Vt": ("V", 0.5)}),
    "diode": ("A K", {"Vfwd": ("V", None), "Ron": ("Ohm", 0.01)}),
    "transformer": ("P+ P- S+ S-", {"L": ("H", None), "n": ("", None), "k": ("", 1.0)}),
}


@dataclass(frozen=True)
class StandIn:
    kind: str
    pins: list[str]
    """What each pin of the subcircuit is. One that its kind does not have is left open."""
    values: Mapping[str, float]

    @classmethod
    def read(cls, key: str, table: Mapping[str, Any]) -> "StandIn":
        kind = str(table.get("kind", ""))
        if kind not in _KINDS:
            raise InputError(f"{key}.kind: {kind!r} is no kind of part. {suggest(kind, _KINDS)}")
        usual_pins, quantities = _KINDS[kind]
        pins = str(table.get("pins", usual_pins)).upper().split()
        if any(pins.count(pin) != 1 for pin in usual_pins.split()):
            raise InputError(
                f"{key}.pins: needs each of {usual_pins} once, in the subcircuit's order. "
                "Give any other pin another name."
            )
        if unknown := sorted(table.keys() - {"kind", "pins", *quantities}):
            remedy = suggest(unknown[0], quantities)
            raise UnknownKeyError(f"{key}.{unknown[0]}: unknown key. {remedy}")
        values = {}
        for name, (unit, default) in quantities.items():
            with about(f"{key}.{name}"):
                if name not in table and default is None:
                    raise InputError(f"is missing. A {kind} needs it.")
                values[name] = to_si(table.get(name, default), unit)
        return cls(kind, pins, values)

    def parts(self, instance: Part) -> list[Part]:
        """Return the parts that take the place of a subcircuit's instance."""
        if len(instance.nodes) != len(self.pins):
            raise InputError(
                f"{instance.label}: it has {len(instance.nodes)} pins, but plant.parts gives it "
                f'"{" ".join(self.pins)}". Name every pin in `pins`.'
            )
        nodes = tuple(instance.nodes[self.pins.index(pin)] for pin in _KINDS[self.kind][0].split())
        if self.kind == "transformer":
            return self._windings(instance, nodes)
        texts = {name.lower(): repr(value) for name, value in self.values.items()}
        kind, flags = "d" if self.kind == "diode" else "sw", ["pchan"] * (self.kind == "pmos")
        part = replace(instance, model=Model(kind, flags, Settings(texts, Scope({}))))
        if self.kind in ("nmos", "pmos"):
            return [replace(part, kind="M", nodes=nodes[::2], controls=nodes[1:])]
        return [replace(part, kind=self.kind[0].upper(), nodes=nodes[:2], controls=nodes[2:])]

    def _windings(self, instance: Part, nodes: tuple[str, ...]) -> list[Part]:
        """L is the primary's inductance, and n is the secondary's turns over the primary's."""
        L, n, k = self.values.values()
        names = [f"{instance.name}_{winding}" for winding in ("Lp", "Ls")]
        each = zip(names, (nodes[:2], nodes[2:]), (L, n * n * L), strict=True)
        windings = [replace(instance, name=x, kind="L", nodes=ends, value=H) for x, ends, H in each]
        coupled = tuple(name.lower() for name in names)
        return [*windings, Part(f"{instance.name}_K", "K", (), coupled, k, place=instance.place)]
