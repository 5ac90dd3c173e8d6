"""LTspice's symbols: where their pins are, and what they add to a netlist."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from pbcfmi.core.errors import InputError

Point = tuple[int, int]
PLACE = r"(-?[0-9]{1,7})\s+(-?[0-9]{1,7})"


class Symbol(NamedTuple):
    pins: tuple[Point, ...]
    """In SPICE's order."""
    attributes: Mapping[str, str]
    """Those that an instance has unless it gives others, with the keys in lower case."""
    ports: tuple[str, ...] = ()
    """The names of its pins."""


def _stock(names: str, letter: str, pins: tuple[Point, ...], value: str = "") -> dict[str, Symbol]:
    return dict.fromkeys(names.split(), Symbol(pins, {"prefix": letter, "value": value}))


_LONG, _SHORT = ((16, 16), (16, 96)), ((16, 0), (16, 64))
_SOURCE, _CURRENT = ((0, 16), (0, 96)), ((0, 0), (0, 80))
_MOSFET, _BIPOLAR = ((48, 0), (0, 80), (48, 96)), ((64, 0), (0, 48), (64, 96))
_CONTROL = ((-48, 32), (-48, 80))
STOCK = {
    **_stock("res europeanresistor", "R", _LONG),
    **_stock("res2", "R", _SHORT),
    **_stock("cap polcap", "C", _SHORT),
    **_stock("ind ind2", "L", _LONG),
    **_stock("diode schottky zener led varactor tvsdiode", "D", _SHORT, "D"),
    **_stock("voltage battery signal", "V", _SOURCE),
    **_stock("cell", "V", ((0, 0), (0, 64))),
    **_stock("current load2", "I", _CURRENT),
    **_stock("load", "I", _SHORT),
    **_stock("nmos", "M", _MOSFET, "NMOS"),
    **_stock("pmos", "M", _MOSFET, "PMOS"),
    **_stock("nmos4", "M", (*_MOSFET, (48, 48)), "NMOS"),
    **_stock("pmos4", "M", (*_MOSFET, (48, 48)), "PMOS"),
    **_stock("sw", "S", _SOURCE + _CONTROL[::-1], "SW"),
    **_stock("e", "E", _SOURCE + _CONTROL),
    **_stock("e2", "E", _SOURCE + _CONTROL[::-1]),
    **_stock("g", "G", _SOURCE[::-1] + _CONTROL),
    **_stock("g2", "G", _SOURCE[::-1] + _CONTROL[::-1]),
    **_stock("bv", "B", _SOURCE),
    **_stock("bi", "B", _CURRENT),
    **_stock("bi2", "B", _CURRENT[::-1]),
    **_stock("npn npn2 npn3", "Q", _BIPOLAR, "NPN"),
    **_stock("pnp pnp2", "Q", _BIPOLAR, "PNP"),
}


def read_symbol(text: str) -> Symbol:
    """Read a .asy file."""
    for number, line in enumerate(text.split("\n"), 1):
        if not re.match(r"\s*($|[A-Z][A-Za-z_]+\s)", line):
            raise InputError(f"line {number} is damaged: {line[:60]!r}. Save it again in LTspice.")
    attributes = {
        key.lower(): value.strip()
        for key, value in re.findall(r"(?m)^\s*SYMATTR\s+(\S+)(.*)", text)
    }
    pins = []
    for pin in re.split(r"(?m)^\s*PIN\s+", text)[1:]:
        place, order = re.match(PLACE, pin), re.search(r"SpiceOrder\s+([0-9]{1,4})", pin)
        if not (place and order):
            raise InputError("a pin has no place or no SpiceOrder. Save it again in LTspice.")
        name = re.search(r"PinName[^\S\n]+(.+)", pin)
        port = re.sub(r"\s", "_", name[1].strip()) if name else order[1]
        pins.append((int(order[1]), (int(place[1]), int(place[2])), port))
    pins.sort()
    return Symbol(tuple(pin[1] for pin in pins), attributes, tuple(pin[2] for pin in pins))
