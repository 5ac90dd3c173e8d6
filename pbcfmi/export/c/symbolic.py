"""A controller whose numbers are the members of its C structs, so that tracing it gives C."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import c_text, symbols
from pbcfmi.codegen.graph import Node, node
from pbcfmi.codegen.printing import BOOL, INT, REAL
from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import COUNT, FLAG, SETTING, Leaf, Template, flat, leaves, mapped
from pbcfmi.control.controller import Controller, ControllerState
from pbcfmi.control.nominal.operating_point import OperatingPoints
from pbcfmi.core.arrays import Array, Vector
from pbcfmi.export.c.controller import CController

_TYPES = {FLAG: BOOL, COUNT: INT}
_KINDS = {BOOL: "flag", INT: "count", REAL: "symbol"}


class Member(NamedTuple):
    """One member of a struct."""

    type: str
    first: Array
    """Its first value."""
    symbols: Any = None


@dataclass(frozen=True)
class _Parts:
    controller: Controller
    operating_points: OperatingPoints | None


@dataclass(frozen=True)
class _HistoryInC:
    """Its length may be a macro of the header, so the C around the traced code shifts it."""

    controls: int
    held: Any = None
    """The control with which a start fills it."""

    def __getitem__(self, age: Any) -> Vector:
        texts = (f"c->state.past[{{}}][{j}]" for j in range(self.controls))
        return gathered([node("lookup", age, detail=text) for text in texts])

    def with_newest(self, u: Vector) -> "_HistoryInC":
        return self

    def holding(self, u: Vector) -> "_HistoryInC":
        return replace(self, held=u)


class Symbolic:
    def __init__(self, c: CController) -> None:
        self._c, self._settings = c, c.members(list(c.settings))
        self.members: dict[str, Member] = {}
        """Those of the state, without the history."""
        self.constants: dict[str, Array] = {}
        """The members of the table MODEL."""
        self.settings: set[int] = set()
        """The serials of the symbols that change only with the config or the set-point."""
        self.fixed: set[int] = set()
        """The serials of those that never change."""

        self.h = self._setting("step", ())
        parts = _Parts(c.blocks, c.structure.operating_points(c.structure.first))
        folding = Template(parts)  # the model's zeros and ones are worked into the code
        parts = folding.with_values(flat(mapped(parts, self._in_c))[folding.places])
        delay = c.structure.delay if c.has_constant_settings else self._setting("delay", (), INT)
        self.controller = replace(parts.controller, delay=delay)
        self.operating_points = parts.operating_points

        def in_the_state(x: Leaf) -> Any:
            return self._member(x.name, x.value, _TYPES.get(x.role, REAL))

        start = replace(c.blocks.start(), past=None, h_previous=None)  # type: ignore[arg-type]
        past: Any = _HistoryInC(len(c.structure.first.u_star))
        self.state: ControllerState = replace(
            mapped(start, in_the_state), past=past, h_previous=self.h
        )
        self.measurements = self.signals("measured", list(c.sensors))

    def signals(self, struct: str, names: list[str]) -> Vector:
        return gathered(
            [symbols(f"{struct}->{member}") for member in self._c.members(names).values()]
        )

    def state_members(self, state: ControllerState) -> dict[str, Any]:
        """Return the values of a state, by the members that hold them."""
        kept = replace(state, past=None, h_previous=None)  # type: ignore[arg-type]
        return {x.name: x.value for x in leaves(kept)}

    def _in_c(self, leaf: Leaf) -> Any:
        c, shape = self._c, np.shape(leaf.value)
        if leaf.role == SETTING:
            kind = INT if leaf.name == "hold_over" else REAL
            return self._setting(self._settings.get(leaf.name, ""), shape, kind)
        if member := self._set_by_the_setpoint(leaf.path):
            symbol = self._member(member, leaf.value, REAL)
            self.settings |= _serials(symbol)
            return symbol
        if leaf.role == COUNT:
            is_a_sensor = leaf.path[-2] == "sensor"
            macro = c.sensor_macro(leaf.name) if is_a_sensor else f"{c.name.upper()}_{leaf.name}"
            symbol = symbols(macro, kind="count")
        else:
            name = c_text.identifiers([leaf.name])[leaf.name]
            while not np.array_equal(self.constants.setdefault(name, leaf.value), leaf.value):
                name += "_"
            symbol = symbols(f"MODEL.{name}", shape)
        self.fixed |= _serials(symbol)
        return symbol

    def _set_by_the_setpoint(self, path: tuple[str, ...]) -> str | None:
        if path == ("controller", "r"):
            return "r"
        if path[1:] in (("design", "z_star"), ("design", "u_star")):
            # A reference generator has an operating point of its own, which follows the estimate.
            is_nominal = self._c.structure.moves_reference
            return path[-1].replace("star", "nominal") if is_nominal else path[-1]
        return None

    def _setting(self, member: str, shape: tuple[int, ...], type: str = REAL) -> Any:
        symbol = symbols(f"c->settings.{member}", shape, _KINDS[type])
        self.settings |= _serials(symbol)
        return symbol

    def _member(self, name: str, first: Any, type: str) -> Any:
        symbol = symbols(f"c->state.{name}", np.shape(first), _KINDS[type])
        self.members[name] = Member(type, np.asarray(first), symbol)
        return symbol


def _serials(entries: Any) -> set[int]:
    return {x.serial for x in np.asarray(entries).flat if isinstance(x, Node)}
