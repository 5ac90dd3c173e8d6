"""Removing from a design the modes that die out within a step. A switched run keeps them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.network import CAPACITOR, RESISTOR, Branch, Member, Network
from pbcfmi.circuits.numeric import LEAST_RESISTANCE

_FAST = 2.0
"""An observer cannot predict a mode whose rate times the step is above this."""


class _Leg(NamedTuple):
    """A capacitor, with the resistors that are in series with nothing else."""

    branches: list[Branch]
    nodes: tuple[str, str]

    @property
    def member(self) -> Member:
        resistances = (branch.resistance for branch in self.branches if branch.resistance)
        return Member(self.branches[0].name, tuple(resistances), self.nodes[0])


def with_banks_merged(
    network: Network, p: Mapping[str, float], step: float, kept: Collection[object], fewest: int
) -> Network:
    """Make one of capacitors in parallel, if at least `fewest` share their charge within a step.

    The bank has the state of its largest capacitor. Those that are `kept` stay apart.
    """
    in_parallel: dict[frozenset[str], list[_Leg]] = {}
    for leg in _legs(network):
        in_parallel.setdefault(frozenset(leg.nodes), []).append(leg)
    for legs in in_parallel.values():
        largest, *others = sorted(legs, key=lambda leg: -p[leg.member.capacitance])
        times = [_sharing_time(largest.member, leg.member, p) for leg in others]
        fast = [leg for leg, time in zip(others, times, strict=True) if _FAST * time < step]
        bank = [largest, *(leg for leg in fast if leg.member.capacitance not in kept)]
        if len(bank) >= fewest and any(leg.member.resistances for leg in bank):
            network = _merged(network, bank)
    return network


def fast_capacitors(operation: Operation, step: float) -> Iterator[str]:
    """Name those that a resistor charges within a step, as in the filter of a sensor."""
    for k, owner in enumerate(operation.network.states.values()):
        conductances = [-each.forces[k, k] for each in operation.configurations]
        is_tied = max(conductances) > 0.1 / LEAST_RESISTANCE
        if isinstance(owner, int) or is_tied:
            continue
        if step * min(conductances) > _FAST * operation.p[owner]:
            yield owner


def without_capacitors(network: Network, names: Collection[str]) -> Network:
    return replace(
        network,
        branches=[branch for branch in network.branches if branch.name not in names],
        states={z: owner for z, owner in network.states.items() if owner not in names},
        banks={name: members for name, members in network.banks.items() if name not in names},
    )


def _sharing_time(a: Member, b: Member, p: Mapping[str, float]) -> float:
    resistance = sum(p[name] for name in (*a.resistances, *b.resistances))
    return resistance / (1 / p[a.capacitance] + 1 / p[b.capacitance])


def _legs(network: Network) -> Iterator[_Leg]:
    at: dict[str, list[Branch]] = {}
    for branch in network.branches:
        for node in branch.nodes:
            at.setdefault(node, []).append(branch)
    for capacitor in network.of_kind(CAPACITOR):
        branches, ends = [capacitor], list(capacitor.nodes)
        for side, node in enumerate(capacitor.nodes):
            other, *more = [branch for branch in at[node] if branch != capacitor] or [capacitor]
            if other.kind == RESISTOR and not more and node not in network.references:
                branches.append(other)
                ends[side] = other.nodes[other.nodes[0] == node]
        yield _Leg(branches, (ends[0], ends[1]))


def _merged(network: Network, bank: list[_Leg]) -> Network:
    largest, gone = bank[0].member.capacitance, {b.name for leg in bank for b in leg.branches}
    name = f"{largest}_bank"
    branches = [branch for branch in network.branches if branch.name not in gone]
    states = {z: name if owner == largest else owner for z, owner in network.states.items()}
    return replace(
        network,
        branches=[*branches, Branch(CAPACITOR, name, bank[0].nodes, f"{name}_Rser")],
        states={z: owner for z, owner in states.items() if owner not in gone},
        banks=network.banks | {name: [leg.member for leg in bank]},
    )
