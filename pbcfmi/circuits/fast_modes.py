"""Removing from a design the modes that die out within a step. A switched run keeps them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.network import CAPACITOR, CURRENT, RESISTOR, VOLTAGE, Branch, Member, Network
from pbcfmi.circuits.numeric import LEAST_RESISTANCE, mass

_FAST = 2.0
"""An observer cannot predict a mode whose rate times the step is above this."""
_A_TRACE = 1.0
"""Capacitors that are joined by up to this resistance, in Ω, may count as in parallel."""
_NEGLIGIBLE = 0.02
"""The capacitors that are left out may take this fraction of a slow state's energy with them."""


class Start(NamedTuple):
    """A voltage at the start of a run, as a multiple of a state or of a source."""

    known: str
    factor: float


class _Leg(NamedTuple):
    """A capacitor, with the resistors that are in series with nothing else."""

    branches: list[Branch]
    nodes: tuple[str, str]

    def as_a_member(self, sign: int = 1) -> Member:
        resistances = (branch.resistance for branch in self.branches if branch.resistance)
        return Member(self.branches[0].name, tuple(resistances), sign)


def with_banks_merged(
    network: Network, p: Mapping[str, float], step: float, kept: Collection[object], fewest: int
) -> Network:
    """Make one of capacitors in parallel, if at least `fewest` share their charge within a step.

    The bank has the state and the place of its largest capacitor.
    The capacitors and the nodes that are `kept` stay as they are.
    """
    legs = sorted(_legs(network, kept), key=lambda leg: -p[leg.branches[0].name])
    resistance = _resistances_between(network, p)
    while legs:
        largest = legs.pop(0)
        bank = {largest.as_a_member(): largest}
        for leg in legs:
            trace, sign = min(
                (sum(map(resistance, largest.nodes, leg.nodes[::sign])), sign) for sign in (1, -1)
            )
            member = leg.as_a_member(sign)
            is_fast = _FAST * _sharing_time(largest.as_a_member(), member, trace, p) < step
            if trace <= _A_TRACE and is_fast and member.capacitance not in kept:
                bank[member] = leg
        legs = [leg for leg in legs if leg not in bank.values()]
        # With no resistance at all, they are one state already.
        has_a_mode = any(
            m.resistances or {*leg.nodes} != {*largest.nodes} for m, leg in bank.items()
        )
        if len(bank) >= fewest and has_a_mode:
            network = _merged(network, bank)
    return network


def fast_capacitors(
    operation: Operation, step: float, kept: Collection[object]
) -> dict[str, Start]:
    """Return those that a resistor charges within a step, as in the filter of a sensor.

    They then follow the slow states, as z_f = T z_s, and leaving them out loses the mass TᵀM_f T.
    """
    owners, F = list(operation.network.states.values()), operation.mean_forces[:, :-1]
    masses, fast = mass(operation.network, operation.p).diagonal(), list[int]()
    for k in np.argsort(masses).tolist():
        conductances = [-each.forces[k, k] for each in operation.configurations]
        is_tied = max(conductances) > 0.1 / LEAST_RESISTANCE
        is_slow = step * min(conductances) <= _FAST * masses[k]
        if isinstance(owners[k], int) or is_tied or is_slow or owners[k] in kept:
            continue
        f, s = [*fast, k], [j for j in range(len(F)) if j != k and j not in fast]
        rates = -np.linalg.eigvals(F[np.ix_(f, f)] / masses[f, None]).real
        if step * rates.min() > _FAST:
            T = np.linalg.solve(F[np.ix_(f, f)], -F[np.ix_(f, s)])
            is_a_voltage = [isinstance(owners[j], str) for j in s]
            if (masses[f] @ T**2 <= _NEGLIGIBLE * masses[s])[is_a_voltage].all():
                fast.append(k)
    return {str(owners[k]): _start(operation, k, fast) for k in fast}


def _start(operation: Operation, k: int, fast: list[int]) -> Start:
    """Return a fast capacitor's start, from the slow one that moves it most or from a source."""
    network, z, F = operation.network, operation.z, operation.mean_forces
    T = np.linalg.solve(F[np.ix_(fast, fast)], -F[fast, :-1])[fast.index(k)]
    states = list(network.states.items())
    slow = [j for j, (_, owner) in enumerate(states) if isinstance(owner, str) and j not in fast]
    leader = max(slow, key=lambda j: abs(T[j] * z[j]), default=None)
    if leader is not None and abs(T[leader] * z[leader]) > abs(z[k]) / 2:
        return Start(states[leader][0], float(z[k] / z[leader]))
    sources = (branch.name for branch in network.of_kind(VOLTAGE + CURRENT))
    source = max(sources, key=lambda name: abs(operation.p[name]))
    return Start(source, float(z[k] / (operation.p[source] or 1.0)))


def without_capacitors(network: Network, names: Collection[str]) -> Network:
    return replace(
        network,
        branches=[branch for branch in network.branches if branch.name not in names],
        states={z: owner for z, owner in network.states.items() if owner not in names},
        banks={name: members for name, members in network.banks.items() if name not in names},
    )


def _resistances_between(network: Network, p: Mapping[str, float]) -> Callable[[str, str], float]:
    """Return the resistance along the best path between two nodes that avoids the ground."""
    places = {node: k for k, node in enumerate([*network.nodes, *network.references])}
    direct = np.full((len(places), len(places)), np.inf)
    for resistor in network.of_kind(RESISTOR):
        if {*resistor.nodes}.isdisjoint(network.references):
            ends = tuple(places[node] for node in resistor.nodes)
            direct[ends] = min(direct[ends], p.get(resistor.resistance, LEAST_RESISTANCE))
    paths = scipy.sparse.csgraph.shortest_path(
        scipy.sparse.csgraph.csgraph_from_dense(direct, null_value=np.inf), directed=False
    )
    return lambda a, b: paths[places[a], places[b]]


def _sharing_time(a: Member, b: Member, trace: float, p: Mapping[str, float]) -> float:
    resistance = trace + sum(p[name] for name in (*a.resistances, *b.resistances))
    return resistance / (1 / p[a.capacitance] + 1 / p[b.capacitance])


def _legs(network: Network, kept: Collection[object]) -> Iterator[_Leg]:
    at: dict[str, list[Branch]] = {}
    for branch in network.branches:
        for node in branch.nodes:
            at.setdefault(node, []).append(branch)
    for capacitor in network.of_kind(CAPACITOR):
        branches, ends = [capacitor], list(capacitor.nodes)
        for side, node in enumerate(capacitor.nodes):
            other, *more = [branch for branch in at[node] if branch != capacitor] or [capacitor]
            is_inner = not more and node not in (*network.references, *kept)
            if other.kind == RESISTOR and is_inner:
                branches.append(other)
                ends[side] = other.nodes[other.nodes[0] == node]
        yield _Leg(branches, (ends[0], ends[1]))


def _merged(network: Network, bank: Mapping[Member, _Leg]) -> Network:
    (member, leg), *_ = bank.items()
    largest, gone = member.capacitance, {b.name for leg in bank.values() for b in leg.branches}
    name = f"{largest}_bank"
    branches = [branch for branch in network.branches if branch.name not in gone]
    states = {z: name if owner == largest else owner for z, owner in network.states.items()}
    return replace(
        network,
        branches=[*branches, Branch(CAPACITOR, name, leg.nodes, f"{name}_Rser")],
        states={z: owner for z, owner in states.items() if owner not in gone},
        banks=network.banks | {name: list(bank)},
    )
