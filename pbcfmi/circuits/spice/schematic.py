"""An LTspice schematic as the lines of a netlist."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

Point = tuple[int, int]

_LONG, _SHORT = ((16, 16), (16, 96)), ((16, 0), (16, 64))
_SOURCE, _CURRENT = ((0, 16), (0, 96)), ((0, 0), (0, 80))
_MOSFET, _BIPOLAR = ((48, 0), (0, 80), (48, 96)), ((64, 0), (0, 48), (64, 96))
# For each stock symbol: its letter, its pins in SPICE's order, and its value if none is given.
_SYMBOLS: dict[str, tuple[str, tuple[Point, ...], str]] = {
    **dict.fromkeys(("res", "europeanresistor"), ("R", _LONG, "")),
    "res2": ("R", _SHORT, ""),
    **dict.fromkeys(("cap", "polcap"), ("C", _SHORT, "")),
    **dict.fromkeys(("ind", "ind2"), ("L", _LONG, "")),
    **dict.fromkeys(("diode", "schottky", "zener", "led"), ("D", _SHORT, "D")),
    **dict.fromkeys(("voltage", "battery", "signal"), ("V", _SOURCE, "")),
    "cell": ("V", ((0, 0), (0, 64)), ""),
    **dict.fromkeys(("current", "load2"), ("I", _CURRENT, "")),
    "load": ("I", _SHORT, ""),
    "nmos": ("M", _MOSFET, "NMOS"),
    "pmos": ("M", _MOSFET, "PMOS"),
    "nmos4": ("M", (*_MOSFET, (48, 48)), "NMOS"),
    "pmos4": ("M", (*_MOSFET, (48, 48)), "PMOS"),
    "sw": ("S", (*_SOURCE, (-48, 80), (-48, 32)), "SW"),
    "e": ("E", (*_SOURCE, (-48, 32), (-48, 80)), ""),
    "e2": ("E", (*_SOURCE, (-48, 80), (-48, 32)), ""),
    "g": ("G", ((0, 96), (0, 16), (-48, 32), (-48, 80)), ""),
    "bv": ("B", _SOURCE, ""),
    "bi": ("B", _CURRENT, ""),
    "npn": ("Q", _BIPOLAR, "NPN"),
    "pnp": ("Q", _BIPOLAR, "PNP"),
}
_ONLY_DRAWN = re.compile(r"(?!WIRE|FLAG|SYMBOL|SYMATTR)[A-Z][A-Za-z_]+\s")
UNKNOWN_SYMBOL = ".symbol"
"""A card that no SPICE has: the name of a part whose pins are not known, and of its symbol."""


@dataclass
class _Symbol:
    kind: str
    at: Point
    turn: str
    attributes: dict[str, str] = field(default_factory=dict)

    @property
    def pins(self) -> list[Point]:
        found = []
        for x, y in _SYMBOLS[self.kind][1] if self.kind in _SYMBOLS else ():
            for _ in range(int(self.turn[1:]) // 90):
                x, y = -y, x
            found.append((self.at[0] + (-x if self.turn[0] == "M" else x), self.at[1] + y))
        return found


def is_a_schematic(text: str) -> bool:
    return bool(re.match(r"\s*Version\s+[\d.]+\s*\n\s*SHEET\b", text))


def schematic_lines(text: str) -> Iterator[str]:
    wires, flags, symbols, directives = _items(text)
    nets = _nets(wires, flags, [pin for symbol in symbols for pin in symbol.pins])
    for symbol in symbols:
        own = symbol.attributes
        name = re.sub(r"\s+", "_", own.get("instname") or "unnamed")
        if symbol.kind not in _SYMBOLS:
            yield f"{UNKNOWN_SYMBOL} {name} {symbol.kind}"
            continue
        letter, _, default = _SYMBOLS[symbol.kind]
        letter = (own.get("prefix") or letter)[0].upper()
        name = name if name.upper().startswith(letter) else f"{letter}§{name}"
        given = {"value": default} | own
        rest = (
            given.get(key, "")
            for key in ("spicemodel", "value", "value2", "spiceline", "spiceline2")
        )
        yield " ".join([name, *(nets[pin] for pin in symbol.pins), *rest]).replace('""', "")
    yield from directives


def _items(
    text: str,
) -> tuple[list[tuple[Point, Point]], dict[Point, list[str]], list[_Symbol], list[str]]:
    wires, flags = list[tuple[Point, Point]](), dict[Point, list[str]]()
    symbols, directives = list[_Symbol](), list[str]()
    place = r"(-?[0-9]{1,7})\s+(-?[0-9]{1,7})"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if match := re.fullmatch(rf"WIRE\s+{place}\s+{place}", line):
            x, y, x_end, y_end = map(int, match.groups())
            wires.append(((x, y), (x_end, y_end)))
        elif match := re.fullmatch(rf"FLAG\s+{place}\s+(.+)", line):
            flags.setdefault((int(match[1]), int(match[2])), []).append(match[3].replace(" ", "_"))
        elif match := re.fullmatch(rf"SYMBOL\s+(.+?)\s+{place}\s+([RM](?:0|90|180|270))", line):
            kind = match[1].lower().rpartition("\\")[2]
            symbols.append(_Symbol(kind, (int(match[2]), int(match[3])), match[4]))
        elif symbols and (match := re.fullmatch(r"SYMATTR\s+(\S+)\s*(.*)", line)):
            symbols[-1].attributes[match[1].lower()] = match[2]
        elif match := re.fullmatch(rf"TEXT\s+{place}\s+\S+\s+\S+\s+!(.*)", line):
            directives += match[3].split("\\n")
        elif line and not _ONLY_DRAWN.match(line):
            raise InputError(f"line {number} is damaged: {line[:60]!r}. Save it again in LTspice.")
    if len(wires) + len(flags) + len(symbols) > limits.NETLIST_PARTS:
        raise InputError(f"it has over {limits.NETLIST_PARTS:,} items. Keep just the converter.")
    return wires, flags, symbols, directives


def _nets(
    wires: list[tuple[Point, Point]], flags: dict[Point, list[str]], pins: list[Point]
) -> dict[Point, str]:
    """Name each point's net. A wire joins whatever ends on it, but not a wire that only crosses."""
    points = list(dict.fromkeys([*pins, *flags, *(end for wire in wires for end in wire)]))
    labels = {label.lower(): label for own in flags.values() for label in own}
    joined, places = DisjointSet([*points, *labels]), np.reshape(points, (-1, 2))
    for start, end in wires:
        (x, y), (dx, dy) = (places - start).T, np.subtract(end, start)
        along = x * dx + y * dy
        is_on_it = (x * dy == y * dx) & (along >= 0) & (along <= dx * dx + dy * dy) & (start != end)
        for k in np.flatnonzero(is_on_it):
            joined.merge(start, points[k])
    for point, own in flags.items():
        for label in own:
            joined.merge(point, label.lower())

    names: dict[object, str] = {}
    for label in sorted(labels, key=lambda label: label not in ("0", "gnd")):
        names.setdefault(joined[label], labels[label])
    numbers = (f"N{k:03}" for k in range(1, len(points) + len(labels) + 1))
    unused = (name for name in numbers if name.lower() not in labels)
    for pin in (pin for pin in pins if joined[pin] not in names):
        names[joined[pin]] = next(unused)
    return {pin: names[joined[pin]] for pin in pins}
