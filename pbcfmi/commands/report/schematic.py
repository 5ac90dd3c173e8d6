"""An LTspice schematic as SVG, with symbols of our own between its pins."""

import html
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pbcfmi.circuits.spice.schematic import Instance, Point, Sheet

_CIRCLE = "M-16 0a16 16 0 1 0 32 0a16 16 0 1 0-32 0"
_SYMBOLS = {
    "R": (18, "M-18-7h36v14h-36z"),
    "C": (4, "M-4-13v26M4-13v26"),
    "L": (24, "M-24 0" + "a6 7 0 0 1 12 0" * 4),
    "D": (9, "M-9-10v20l18-10zM9-10v20"),
    "V": (16, f"{_CIRCLE}M-11 0h8M-7-4v8M7-4v8"),
    "I": (16, f"{_CIRCLE}M-9 0h18m-6-4l6 4l-6 4"),
    "S": (14, "M-14 0l26-13"),
    **dict.fromkeys("BEG", (18, "M-18 0l18-16l18 16l-18 16z")),
}
"""Each SPICE letter has half of its symbol's length, and an SVG path with the first pin at left."""
_TRANSISTORS = {
    "M": "M48 0v26h-28M48 96v-26h-28M20 18v60M12 26v54h-12",
    "Q": "M64 0v18l-38 22M64 96v-18l-38-22M26 28v40M26 48h-26",
}
"""These are in the coordinates of LTspice's own symbols."""


def svg(sheet: Sheet) -> str:
    ends = [end for wire in sheet.wires for end in wire]
    pins = [pin for part in sheet.instances for pin in part.pins]
    points = np.array([*ends, *pins, *sheet.flags, *(part.at for part in sheet.instances)])
    (left, top), (width, height) = (
        points.min(axis=0) - 48,
        np.add(np.ptp(points, axis=0), [220, 96]),
    )
    items = [_path("M{} {}L{} {}".format(*a, *b)) for a, b in sheet.wires]
    items += [
        f'<circle cx="{x}" cy="{y}" r="3.5"/>'
        for (x, y), n in Counter(ends + pins).items()
        if n > 2
    ]
    for (x, y), names in sheet.flags.items():
        if names[0].lower() in ("0", "gnd"):
            items.append(_path(f"M{x} {y}v6m-10 0h20m-16 5h12m-8 5h4"))
        else:
            items.append(_text(x + 4, y - 6, names[0], "start", "net"))
    items += [item for part in sheet.instances for item in _part(part)]
    size = f'viewBox="{left} {top} {width} {height}" style="max-width: {width}px"'
    return f'<svg class="schematic" role="img" aria-label="Schematic" {size}>{"".join(items)}</svg>'


def _part(part: Instance) -> Iterator[str]:
    letter = part.symbol.attributes.get("prefix", "X")[:1].upper() if part.symbol else "X"
    pins, beside = part.pins, 22
    if letter in _SYMBOLS and len(pins) >= 2:
        (x, y), (dx, dy) = np.mean(pins[:2], axis=0), np.subtract(pins[1], pins[0])
        (half, shape), reach = _SYMBOLS[letter], math.hypot(dx, dy) / 2
        turn = f"translate({x} {y}) rotate({math.degrees(math.atan2(dy, dx))})"
        yield _path(f"M{-reach} 0H{-half}M{half} 0H{reach}{shape}", turn)
        for pin in pins[2:]:  # those that control it
            yield _path("M{} {}L{} {}".format(*pin, *np.mean([pin, (x, y)], axis=0)), dashed=True)
        is_level = abs(dx) > abs(dy)
    elif (
        letter in _TRANSISTORS and part.symbol and part.symbol.pins[:1] in (((48, 0),), ((64, 0),))
    ):
        mirror = "scale(-1 1)" * (part.turn[0] == "M")
        turn = f"translate({part.at[0]} {part.at[1]}) {mirror} rotate({part.turn[1:]})"
        yield _path(_TRANSISTORS[letter], turn)
        (x, y), is_level, beside = (
            np.mean([pins[0], pins[2]], axis=0),
            part.turn[1:] in ("90", "270"),
            8,
        )
        x += 52 * (not is_level and pins[1][0] > x)
    else:
        corners: list[Point] = pins or [part.at]
        (x, y), (right, bottom) = np.min(corners, axis=0), np.max(corners, axis=0)
        yield _path(f"M{x} {y - 8}H{max(right, x + 16)}V{bottom + 8}H{x}z")
        x, y, is_level = (x + right) / 2, y, True
    value = part.attributes.get("value", "" if part.symbol else part.kind)
    for row, words in enumerate((part.attributes.get("instname", ""), value)):
        place = (x, y - 36 + 15 * row) if is_level else (x + beside, y - 2 + 15 * row)
        yield _text(
            *place,
            words if len(words) < 24 else f"{words[:22]}…",
            "middle" if is_level else "start",
        )


def _path(path: str, transform: str = "", dashed: bool = False) -> str:
    more = f' transform="{transform}"' * bool(transform) + ' stroke-dasharray="3 3"' * dashed
    return f'<path d="{path}"{more}/>'


def _text(x: float, y: float, words: str, anchor: str, kind: str = "") -> str:
    return (
        f'<text x="{x}" y="{y}" text-anchor="{anchor}" class="{kind}">{html.escape(words)}</text>'
    )
