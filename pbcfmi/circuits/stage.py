"""Finding the power stage: the parts through which a switch's current can flow."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import scipy

from pbcfmi.circuits.spice.parts import GROUND, UNKNOWN, Part
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

SWITCHES = "SMQ"


def power_stage(parts: Sequence[Part]) -> list[Part]:
    """Return the parts that share a loop with a switch, and those that K couples to them."""
    if unplaced := [part for part in parts if part.kind == UNKNOWN and not part.nodes]:
        raise InputError(
            f"{unplaced[0].name}: {unplaced[0].problem}. If it only drives the gates, name it in "
            "plant.ignore and give plant.gates. Or else put its .asy file beside the schematic."
        )
    couplings, drivers = [part for part in parts if part.kind == "K"], _pulse_drivers(parts)
    blocks = list(loops_together([p for p in parts if p.kind != "K" and p.name not in drivers]))
    kept = [block for block in blocks if _switches_power(block)]
    if not kept:
        others = ", ".join(part.name for part in parts if part.kind == UNKNOWN)[:200]
        raise InputError(
            "it has no switch in a closed loop. Draw each switch as an S or a MOSFET."
            + (f" These parts are not read: {others}." if others else "")
        )
    names = {part.name.lower() for block in kept for part in block}
    while coupled := {n for K in couplings if names & {*K.controls} for n in K.controls} - names:
        names |= coupled
        for block in (block for block in blocks if any(p.name.lower() in coupled for p in block)):
            names |= {part.name.lower() for part in block}
    stage = [
        p for p in parts if p.name.lower() in names or (p.kind == "K" and names & {*p.controls})
    ]
    if len(stage) > limits.POWER_STAGE_PARTS:
        raise InputError(
            f"its power stage has {len(stage)} parts, past the limit of "
            f"{limits.POWER_STAGE_PARTS}. Give a detailed device a simple model in plant.models."
        )
    return stage


def switches_of(parts: Sequence[Part]) -> list[Part]:
    return [part for part in parts if part.kind in SWITCHES]


def windings_of(parts: Sequence[Part]) -> list[Part]:
    """Return the inductors that a K couples to others."""
    coupled = {name for part in parts if part.kind == "K" for name in part.controls}
    return [part for part in parts if part.kind == "L" and part.name.lower() in coupled]


def chokes_of(parts: Sequence[Part]) -> list[Part]:
    """Return the inductors that are coupled to no other."""
    windings = windings_of(parts)
    return [part for part in parts if part.kind == "L" and part not in windings]


def nodes_joined(
    parts: Sequence[Part], is_a_short: Callable[[Part], bool]
) -> "scipy.cluster.hierarchy.DisjointSet":
    """Group the nodes that become one if the chosen parts are shorted."""
    joined = scipy.cluster.hierarchy.DisjointSet(node for part in parts for node in part.nodes)
    for part in filter(is_a_short, parts):
        joined.merge(*part.nodes)
    return joined


def _switches_power(block: Sequence[Part]) -> bool:
    """A bipolar transistor with no inductor in its loops is that of a driver."""
    kinds = {part.kind for part in block}
    return not kinds.isdisjoint("SM") or kinds >= {"Q", "L"}


def _pulse_drivers(parts: Sequence[Part]) -> set[str]:
    """Name the parts between a pulse and a gate. A pull-up makes a loop of them with the supply."""
    is_of_power = [p.kind in f"{SWITCHES}L" or (p.kind == "V" and not p.pulse) for p in parts]
    held = {GROUND}.union(*(p.nodes for p, is_so in zip(parts, is_of_power, strict=True) if is_so))
    joined = scipy.cluster.hierarchy.DisjointSet(
        node for part in parts for node in (*part.nodes, *part.controls)
    )
    for part in parts:
        if len(part.nodes) == 2 and held.isdisjoint(part.nodes):
            joined.merge(*part.nodes)
    gates = {joined[node] for part in switches_of(parts) for node in part.controls}
    pulsed = {joined[node] for part in parts if part.pulse for node in {*part.nodes} - held}
    return {part.name for part in parts if (gates & pulsed) & {joined[n] for n in part.nodes}}


def without(parts: Sequence[Part], names: Collection[str]) -> list[Part]:
    """Open each named part. An inductor is shorted instead, and a coupling loses its leakage."""
    kept = []
    for part in parts:
        if part.name not in names:
            kept.append(part)
        elif part.kind == "K":
            kept.append(replace(part, value=-1.0 if (part.value or 0) < 0 else 1.0, problem=""))
        elif part.kind == "L":
            kept.append(Part(part.name, "R", part.nodes, value=0.0))
    return kept


def loops_together(parts: Sequence[Part]) -> Iterator[list[Part]]:
    """Yield the biconnected blocks of the circuit's graph: two parts of one share a loop.

    Each branch that closes a loop in a spanning forest joins all branches of that loop.
    """
    branches = [(k, p.nodes[0], node) for k, p in enumerate(parts) for node in p.nodes[1:]]
    neighbours: dict[str, list[tuple[int, str]]] = {}
    for branch, (_, a, b) in enumerate(branches):
        neighbours.setdefault(a, []).append((branch, b))
        neighbours.setdefault(b, []).append((branch, a))

    upwards: dict[str, tuple[int, int, str]] = {}  # each node's depth, branch and parent
    for root in (node for node in neighbours if node not in upwards):
        upwards[root], pending = (0, -1, root), [root]
        for node in pending:
            for branch, other in (
                neighbour for neighbour in neighbours[node] if neighbour[1] not in upwards
            ):
                upwards[other] = upwards[node][0] + 1, branch, node
                pending.append(other)

    together, in_a_loop = scipy.cluster.hierarchy.DisjointSet(range(len(parts))), set()
    in_the_forest = {branch for _, branch, _ in upwards.values()}
    for k, a, b in (ends for branch, ends in enumerate(branches) if branch not in in_the_forest):
        while a != b:
            a, b = (a, b) if upwards[a][0] >= upwards[b][0] else (b, a)
            _, branch, a = upwards[a]
            together.merge(k, branches[branch][0])
            in_a_loop.add(k)
    for block in (group for group in together.subsets() if group & in_a_loop):
        yield [parts[k] for k in sorted(block)]
