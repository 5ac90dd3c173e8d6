"""The small parts that keep a converter from being averaged, though they hardly move its means."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pbcfmi.circuits.spice.parts import GROUND, Part
from pbcfmi.circuits.stage import (
    SWITCHES,
    chokes_of,
    loops_together,
    nodes_joined,
    switches_of,
    windings_of,
    without,
)

_TIGHT_COUPLING = 0.9
_LARGEST_ESR = 1.0
"""A resistance up to this, in Ω, may be an ESR."""
_STRAY = 0.05
"""An inductor this much smaller than the largest may be that of a trace or a leakage."""
_SMALL = 0.1
"""A capacitor this much smaller than the largest may be that of a clamp."""


def parasitics(stage: Sequence[Part], period: float) -> Iterator[set[str]]:
    """Yield ever larger sets of parts to leave out, starting with the most harmless."""
    names: set[str] = set()
    finders: list[Callable[[Sequence[Part]], set[str]]] = [
        lambda parts: _snubbers(parts, period),
        lambda parts: _leakages(parts) | _clamps(parts),
    ]
    for find in finders:
        if more := find(without(stage, names)):
            names = names | more
            yield names


def _snubbers(parts: Sequence[Part], period: float) -> set[str]:
    """Name the capacitors that a switch or a diode charges at once, and that filter nothing."""
    L = max(
        map(_size, chokes_of(parts)), default=min(map(_size, windings_of(parts)), default=math.inf)
    )
    most = min((period / math.pi) ** 2 / L, _SMALL * _largest(parts, "C"))

    def is_a_short_to_an_edge(part: Part) -> bool:
        is_large = part.kind == "C" and _size(part) >= most
        return is_large or part.kind == "V" or (part.kind == "R" and _size(part) <= _LARGEST_ESR)

    # With those parts shorted, a filter on the output shares no loop with a switch.
    shorted = nodes_joined(parts, is_a_short_to_an_edge)
    others = (part for part in parts if part.kind not in "LK")
    blocks = loops_together([replace(p, nodes=tuple(shorted[n] for n in p.nodes)) for p in others])
    switched = (block for block in blocks if any(p.kind in f"{SWITCHES}D" for p in block))
    return {p.name for block in switched for p in block if p.kind == "C" and _size(p) < most}


def _leakages(parts: Sequence[Part]) -> set[str]:
    """Name the tight couplings, and the small inductors whose current a switch interrupts."""
    couplings = [part for part in parts if part.kind == "K"]
    joined, chokes = nodes_joined(parts, lambda part: part.kind in "RCV"), chokes_of(parts)

    def is_small(choke: Part) -> bool:
        """It is compared with the other chokes, and with a winding that is in series with it."""
        neighbours = ([p for p in parts if node in p.nodes] for node in choke.nodes)
        in_series = [part for pair in neighbours if len(pair) == 2 for part in pair]
        return _size(choke) < _STRAY * _largest([*chokes, *in_series], "L")

    strays = (part for part in chokes if is_small(part) and not joined.connected(*part.nodes))
    tight = (part for part in couplings if _TIGHT_COUPLING <= abs(part.value or 0.0) < 1)
    return {part.name for part in (*tight, *strays)}


def _clamps(parts: Sequence[Part]) -> set[str]:
    """Name the diodes that lead from a switch to no supply, no winding and no large capacitor."""
    if not any(part.kind == "K" for part in parts):
        return set()
    large = _SMALL * _largest(parts, "C")
    of_power = [p for p in parts if p.kind in "VLI" or (p.kind == "C" and _size(p) > large)]
    switched = {node for part in switches_of(parts) for node in part.nodes}
    taken = {GROUND, *switched, *(node for part in of_power for node in part.nodes)}
    rails = {GROUND, *(node for part in of_power if part.kind != "L" for node in part.nodes)}
    diodes = (part for part in parts if part.kind == "D")
    return {D.name for D in diodes if (switched - rails) & {*D.nodes} and {*D.nodes} - taken}


def _size(part: Part) -> float:
    return (part.value or 0.0) * part.in_parallel ** (1 if part.kind == "C" else -1)


def _largest(parts: Sequence[Part], kind: str) -> float:
    return max((_size(part) for part in parts if part.kind == kind), default=0.0)
