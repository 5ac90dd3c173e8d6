"""The parts of a netlist, as data.

A part that cannot be used carries the reason. That is an error only if it is in the power stage.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pbcfmi.circuits.spice.formulas import Scope

GROUND = "0"
UNKNOWN = "?"
ROOM_TEMPERATURE = 27.0


class Settings(NamedTuple):
    """The words `key=value` of a card, with the keys in lower case."""

    texts: Mapping[str, str]
    scope: Scope

    def get(self, keys: str, default: float) -> float:
        """`keys` are the spellings of one key, with spaces between them."""
        given = [self.texts[key] for key in keys.split() if key in self.texts]
        return self.scope.value(given[0]) if given else default


class Model(NamedTuple):
    kind: str
    flags: Sequence[str]
    settings: Settings


class Pulse(NamedTuple):
    """A PULSE, with the edges that its simulator gives it. Its times are in s."""

    first: float
    second: float
    delay: float
    rise: float
    fall: float
    width: float
    period: float
    cycles: float = math.inf


class Formula(NamedTuple):
    """The voltage or the current of a behavioural source."""

    text: str
    scope: Scope
    nodes: Mapping[str, str]
    """The circuit's name for each node that the text names."""

    def at(self, voltages: Mapping[str, float]) -> float:
        return self.scope.value(self.text, {n: voltages[node] for n, node in self.nodes.items()})

    def expression(self, voltages: Mapping[str, Any]) -> Any:
        """Return it as a formula of SymPy's, for voltages that are such formulas."""
        named = {name: voltages[node] for name, node in self.nodes.items()}
        return self.scope.expression(self.text, named)


class Subcircuit(NamedTuple):
    """An X card of the netlist itself."""

    name: str
    kind: str
    nodes: tuple[str, ...]
    pins: Sequence[str]
    """As its definition names them. It has none if that is missing."""


@dataclass(frozen=True)
class Part:
    name: str
    """As it is written. Inside a subcircuit, the instance's name goes before it."""
    kind: str
    """Its letter, or `UNKNOWN`. A behavioural source is an E or a G."""
    nodes: tuple[str, ...]
    """Those through which its current flows."""
    controls: tuple[str, ...] = ()
    """The nodes whose voltages control it, or the inductors that it couples."""
    value: float | None = None
    pulse: Pulse | None = None
    formula: Formula | None = None
    model: Model | None = None
    model_name: str = ""
    """That of its model or its subcircuit, even if the file does not define it."""
    instance: str = ""
    """The outermost subcircuit that it is in."""
    settings: Settings = field(default_factory=lambda: Settings({}, Scope({})))
    in_parallel: float = 1.0
    """How many such parts it stands for."""
    temperature: float = ROOM_TEMPERATURE
    nominal_temperature: float = ROOM_TEMPERATURE
    """That at which its values were measured. Both are in °C."""
    place: str = ""
    """Its file and line."""
    problem: str = ""
    """Why it has no value or no model."""
    usual_value: float | None = None
    """A constant that could stand for a value which changes with time."""
    doubts: tuple[str, ...] = ()
    """Warnings that hold if it is used, each with its file and line."""

    @property
    def label(self) -> str:
        """How a message names it."""
        return f"{self.place}: {self.name}" if self.place else self.name
