"""One station's controller as C sees it: its names, its fields and its functions."""

from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.control.sampled import record
from pbcfmi.control.sampled.diagram import LIMITING, UNREACHABLE, Diagram
from pbcfmi.core.timing import Array
from pbcfmi.export.c import text
from pbcfmi.export.c.expressions import INT, REAL, RECORD, Value
from pbcfmi.export.c.printer import Printed, Printer

_AXES = {
    "n": "STATES",
    "m": "CONTROLS",
    "p": "CONDITIONS",
    "e": "UNKNOWNS",
    "q": "INTEGRATORS",
    "d": "HISTORY",
}
_OWN = {"z", "u", "low", "high", "r_target", "started", "h_before", "precision", "u_star"}
"""The fields that the templates use."""
ARGUMENTS = [Value("c", RECORD), Value("c->config.step", REAL)]
_SINGLE_PRECISION = 1e-3  # Newton's error after such a step is its square


def template(name: str, package: str | None = __package__) -> Template:
    return Template(resources.files(str(package)).joinpath("templates", name).read_text("utf-8"))


@dataclass(frozen=True)
class Controller:
    diagram: Diagram
    step: float
    name: str
    """Of its files, and the prefix of its identifiers."""
    title: str
    precision: text.Precision
    longest_delay: int

    @cached_property
    def values(self) -> dict[str, Any]:
        """Of the record's fields. Unlike the slave it finds its own reference for a set-point."""
        found = self.diagram.reference_fields() | self.diagram.fields
        found["filtered"] = "K_D" in found  # so that a filter can be turned on in `config`
        return found | ({"precision": _SINGLE_PRECISION} if self.precision.suffix else {})

    @property
    def setpoints(self) -> dict[str, str]:
        """Name to unit."""
        plant = self.diagram.first.plant
        return {
            name: {**plant.states, **plant.outputs}[name] for name in self.diagram.targets.names
        }

    def members(self, names: Any) -> dict[str, str]:
        """The struct member for each of its signals."""
        local = [name.removeprefix(self.diagram.first.station.prefix) for name in names]
        return dict(zip(names, text.identifiers(local).values(), strict=True))

    @property
    def flags(self) -> list[str]:
        return [LIMITING] * bool(self.diagram.law.limit) + [UNREACHABLE] * self.diagram.law.tracks

    def used(self, group: dict[str, Any]) -> dict[str, Array]:
        """The fields of a group that its code has, with their first values."""
        names = _OWN.union(*(part.fields for part in self.parts), self.flags)
        n, m, p = (self.values[size] for size in "nmp")
        lengths, found = record.sizes(n, m, p, self.longest_delay), {}
        for name, (axes, _) in group.items():
            if name in names:
                value = self.values.get(name, 0.0) if "d" not in axes else self.values["u"]
                found[name] = np.broadcast_to(value, [lengths[axis] for axis in axes]).astype(float)
        return found

    @property
    def words(self) -> dict[str, str]:
        """That all templates have."""
        own = {"name": self.name, "NAME": self.name.upper(), "title": text.plain(self.title)}
        return own | {
            "version": __version__,
            "type": self.precision.type,
            "f": self.precision.suffix,
        }

    def unit(self, setting: str) -> str:
        units = {"K_P": "1/W", "K_I": "1/J", "K_D": "s/W", "K_L": "W"}
        if not self.values.get("passive"):
            units = {"K_P": "1/[y]", "K_I": "1/([y] s)", "K_D": "s/[y]", "K_L": "[y]"}
        units |= {"tau": "s", "bandwidth": "Hz", "estimator": "Hz", "droop": "Ohm"}
        return units.get(setting, "")

    def described(self, name: str) -> str:
        """A setting, with its unit."""
        first, meaning = self.diagram.first, record.SETTINGS[name][1]
        if name == "limit":
            return f"{meaning}; in A, for {', '.join(first.states)}"
        if name == "ramp":
            return f"{meaning}; for {', '.join(f'{n} in {u}/s' for n, u in self.setpoints.items())}"
        return f"{meaning}, {self.unit(name)}" if self.unit(name) else meaning

    @cached_property
    def parts(self) -> list[Printed]:
        """Those of a step, and then those for a new set-point."""
        printer = Printer(self.precision, f"{self.name}_instance", self._field)
        parts = self.diagram.parts() + self.diagram.reference_parts() * (
            not self.diagram.law.tracks
        )
        return [printer.function(part.function, ARGUMENTS) for part in parts]

    def _field(self, name: str) -> Value:
        value = self.values.get(name, 0)
        if name in record.SHAPE:
            return Value(length(name) if name in _AXES else str(int(value)), INT, known=int(value))
        if name in record.COUNTS:
            allows = name == "lag" or getattr(self.diagram.law, "compensate_delay", False)
            return Value("c->config.delay", INT) if allows else Value("0", INT, known=0)
        axes = tuple(map(length, record.FIELDS[name][0]))
        if name in record.MODEL:
            return Value(f"MODEL.{name}", REAL, known=None if np.any(value) else 0.0, axes=axes)
        group = "config" if name in record.SETTINGS else "state" if name in record.STATE else "work"
        return Value(f"c->{group}.{name}", REAL, axes=axes)


def length(axis: str, prefix: str = "N") -> str:
    """The macro for an axis of the record."""
    return f"{prefix}_{_AXES[axis]}"
