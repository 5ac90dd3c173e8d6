"""An LTspice schematic as the lines of a netlist."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.circuits.spice.words import Folders
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about

Point = tuple[int, int]
PLACE = r"(-?[0-9]{1,7})\s+(-?[0-9]{1,7})"
_ONLY_DRAWN = re.compile(r"(?!WIRE|FLAG|SYMBOL|SYMATTR)[A-Z][A-Za-z_]+\s")
_ON_THE_CARD = ("spicemodel", "value", "value2", "spiceline", "spiceline2")
_LIBRARY = re.compile(r"(?i).*\.(sub|lib|mod|txt|cir|inc)")
UNKNOWN_SYMBOL = ".symbol"
"""A card that no SPICE has: the name of a part whose pins are not known, and of its symbol."""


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


class Line(NamedTuple):
    text: str
    file: str
    number: int


@dataclass
class Instance:
    path: str
    """That of its symbol, with no suffix."""
    at: Point
    turn: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    symbol: Symbol | None = None

    @property
    def kind(self) -> str:
        return re.split(r"[\\/]", self.path.lower())[-1]

    @property
    def pins(self) -> list[Point]:
        return [self.placed(x, y) for x, y in (self.symbol.pins if self.symbol else ())]

    def placed(self, x: int, y: int) -> Point:
        """Return where a point of its symbol lies on the sheet."""
        for _ in range(int(self.turn[1:]) // 90):
            x, y = -y, x
        return self.at[0] + (-x if self.turn[0] == "M" else x), self.at[1] + y


def is_a_schematic(text: str) -> bool:
    return bool(re.match(r"\s*Version\s+[\d.]+\s*\n\s*SHEET\b", text))


class Sheet(NamedTuple):
    wires: list[tuple[Point, Point]]
    flags: dict[Point, list[str]]
    instances: list[Instance]
    directives: list[Line]


def read_sheet(path: Path, text: str, folders: Folders) -> Sheet:
    sheet = Sheet(*_items(text, path.name))
    names = {instance.path for instance in sheet.instances}
    from_asy_files = {name: _symbol(path.parent, name, folders) for name in names}
    for instance in sheet.instances:
        instance.symbol = from_asy_files[instance.path] or STOCK.get(instance.kind)
    return sheet


def schematic_lines(path: Path, text: str, folders: Folders, depth: int = 0) -> Iterator[Line]:
    wires, flags, instances, directives = read_sheet(path, text, folders)
    nets = _nets(wires, flags, [pin for instance in instances for pin in instance.pins])
    for instance in instances:
        for card in _cards(instance, [nets[pin] for pin in instance.pins]):
            yield Line(card, path.name, instance.line)
    yield from directives

    # A symbol with no prefix is a block, which another schematic of its name draws.
    for block in {x.path: x for x in instances if x.symbol is not STOCK.get(x.kind)}.values():
        sheet = folders.find(path.parent, f"{block.path}.asc")
        if block.symbol and "prefix" not in block.symbol.attributes and sheet:
            if depth >= limits.NETLIST_NESTING:
                raise InputError(f"the block {block.kind} contains itself. Correct that.")
            head = [".subckt", block.kind.replace(" ", "_"), *block.symbol.ports]
            yield Line(" ".join(head), sheet.name, 1)
            yield from schematic_lines(sheet, folders.read(sheet), folders, depth + 1)
            yield Line(".ends", sheet.name, 1)


def _symbol(folder: Path, name: str, folders: Folders) -> Symbol | None:
    """Return the schematic's own symbol of that name, which goes before a stock one."""
    if not (path := folders.find(folder, f"{name}.asy")):
        return None
    with about(path.name):
        return read_symbol(folders.read(path))


def _cards(instance: Instance, nets: list[str]) -> Iterator[str]:
    name = re.sub(r"\s+", "_", instance.attributes.get("instname") or "unnamed")
    if not instance.symbol:
        yield f"{UNKNOWN_SYMBOL} {name} {instance.kind}"
        return
    given = {**instance.symbol.attributes, **instance.attributes}
    letter = (given.get("prefix") or instance.symbol.attributes.get("prefix") or "X")[0].upper()
    if "prefix" not in given:
        given["value"] = instance.kind.replace(" ", "_")
    if _LIBRARY.fullmatch(given.get("spicemodel", "")):  # then Value is only what is shown
        given["modelfile"] = given.pop("spicemodel")
        given["value"] = given.pop("value2", given.get("value", ""))
    name = name if name.upper().startswith(letter) else f"{letter}§{name}"
    words = [name, *nets, *(given.get(key, "") for key in _ON_THE_CARD)]
    if letter in "MQ" and instance.kind.startswith(("pmos", "pnp")):
        words.append("pchan=1")  # which a stand-in for its model must keep
    yield " ".join(words).replace('""', "")
    if given.get("modelfile"):
        yield f".lib {given['modelfile']}"


def _items(
    text: str, file: str
) -> tuple[list[tuple[Point, Point]], dict[Point, list[str]], list[Instance], list[Line]]:
    wires, flags = list[tuple[Point, Point]](), dict[Point, list[str]]()
    instances, directives = list[Instance](), list[Line]()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if match := re.fullmatch(rf"WIRE\s+{PLACE}\s+{PLACE}", line):
            x, y, x_end, y_end = map(int, match.groups())
            wires.append(((x, y), (x_end, y_end)))
        elif match := re.fullmatch(rf"FLAG\s+{PLACE}\s+(.+)", line):
            flags.setdefault((int(match[1]), int(match[2])), []).append(match[3].replace(" ", "_"))
        elif match := re.fullmatch(rf"SYMBOL\s+(.+?)\s+{PLACE}\s+([RM](?:0|90|180|270))", line):
            instances.append(Instance(match[1], (int(match[2]), int(match[3])), match[4], number))
        elif instances and (match := re.fullmatch(r"SYMATTR\s+(\S+)\s*(.*)", line)):
            instances[-1].attributes[match[1].lower()] = match[2]
        elif match := re.fullmatch(rf"TEXT\s+{PLACE}\s+\S+\s+\S+\s+!(.*)", line):
            directives += [Line(part, file, number) for part in match[3].split("\\n")]
        elif line and not _ONLY_DRAWN.match(line):
            raise InputError(f"line {number} is damaged: {line[:60]!r}. Save it again in LTspice.")
    if len(wires) + len(flags) + len(instances) > limits.NETLIST_PARTS:
        raise InputError(f"it has over {limits.NETLIST_PARTS:,} items. Keep just the converter.")
    return wires, flags, instances, directives


def _nets(
    wires: list[tuple[Point, Point]], flags: dict[Point, list[str]], pins: list[Point]
) -> dict[Point, str]:
    """Name each point's net. A wire joins whatever ends on it, but not a wire that only crosses."""
    points = list(dict.fromkeys([*pins, *flags, *(end for wire in wires for end in wire)]))
    labels = {label.lower(): label for flag in flags.values() for label in flag}
    joined = scipy.cluster.hierarchy.DisjointSet([*points, *labels])
    places = np.reshape(points, (-1, 2))
    for start, end in wires:
        (x, y), (dx, dy) = (places - start).T, np.subtract(end, start)
        along = x * dx + y * dy
        is_on_it = (x * dy == y * dx) & (along >= 0) & (along <= dx * dx + dy * dy) & (start != end)
        for k in np.flatnonzero(is_on_it):
            joined.merge(start, points[k])
    for point, flag in flags.items():
        for label in flag:
            joined.merge(point, label.lower())

    names: dict[object, str] = {}
    for label in sorted(labels, key=lambda label: label not in ("0", "gnd")):
        names.setdefault(joined[label], labels[label])
    numbers = (f"N{k:03}" for k in range(1, len(points) + len(labels) + 1))
    unused = (name for name in numbers if name.lower() not in labels)
    for pin in (pin for pin in pins if joined[pin] not in names):
        names[joined[pin]] = next(unused)
    return {pin: names[joined[pin]] for pin in pins}
