"""Finding the power stage: the parts through which a switch's current can flow."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from pbcfmi.circuits.spice.parts import UNKNOWN, Part
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

SWITCHES = "SM"


def power_stage(parts: Sequence[Part]) -> list[Part]:
    """Return the parts that share a loop with a switch, and those that K couples to them."""
    for part in (part for part in parts if part.kind == UNKNOWN and not part.nodes):
        raise InputError(
            f"{part.name}: {part.problem}. If it only drives the gates, name it in plant.ignore "
            "and give plant.gates. Or else use the netlist that LTspice writes."
        )
    couplings = [part for part in parts if part.kind == "K"]
    blocks = list(_loops_together([part for part in parts if part.kind != "K"]))
    kept = [block for block in blocks if any(part.kind in SWITCHES for part in block)]
    if not kept:
        others = ", ".join(part.name for part in parts if part.kind == UNKNOWN)[:200]
        raise InputError(
            "it has no switch in a closed loop. Draw each switch as an S or a MOSFET."
            + (f" These parts are not read: {others}." if others else "")
        )
    names = {part.name.lower() for block in kept for part in block}
    while coupled := {n for K in couplings if names & {*K.controls} for n in K.controls} - names:
        names |= coupled
        for block in (own for own in blocks if any(p.name.lower() in coupled for p in own)):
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


def without(parts: Sequence[Part], names: Collection[str]) -> list[Part]:
    """Open each named part. An inductor is shorted instead, and a coupling loses its leakage."""
    found = []
    for part in parts:
        if part.name not in names:
            found.append(part)
        elif part.kind == "K":
            found.append(replace(part, value=-1.0 if (part.value or 0) < 0 else 1.0, problem=""))
        elif part.kind == "L":
            found.append(Part(part.name, "R", part.nodes, value=0.0))
    return found


def _loops_together(parts: Sequence[Part]) -> Iterator[list[Part]]:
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
            for branch, other in (own for own in neighbours[node] if own[1] not in upwards):
                upwards[other] = upwards[node][0] + 1, branch, node
                pending.append(other)

    together, in_a_loop = DisjointSet(range(len(parts))), set()
    in_the_forest = {branch for _, branch, _ in upwards.values()}
    for k, a, b in (own for branch, own in enumerate(branches) if branch not in in_the_forest):
        while a != b:
            a, b = (a, b) if upwards[a][0] >= upwards[b][0] else (b, a)
            _, branch, a = upwards[a]
            together.merge(k, branches[branch][0])
            in_a_loop.add(k)
    for block in (own for own in together.subsets() if own & in_a_loop):
        yield [parts[k] for k in sorted(block)]
