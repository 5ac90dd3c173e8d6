"""Telling a board's power path from its controller and its gate drivers, by their connections."""

from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import scipy

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.network import CAPACITOR, CURRENT, LOAD, VOLTAGE, Branch
from pbcfmi.circuits.numeric import mass
from pbcfmi.circuits.spice.parts import GROUND, Part
from pbcfmi.circuits.stage import chokes_of, switches_of
from pbcfmi.core.errors import InputError

_A_WIRE = 0.2
"""A resistance up to this, in Ω, is that of a winding, a shunt or an ESR."""
_GATE_RESISTANCE = 100.0
_SMALL = 0.05
"""An inductor or a capacitor this much smaller than the largest stores little of the energy."""
_LEAST_POWER = 1e-4
_OPEN_CIRCUIT = 1e5
"""A current that has no path but the leaks drives a voltage past this, in V."""


class PowerPath:
    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        chokes = chokes_of(parts)
        large = _large(chokes)
        strays = [part for part in chokes if part not in large]
        inductors = [part for part in parts if part.kind == "L" and part not in strays]
        self._joined = scipy.cluster.hierarchy.DisjointSet(
            node for part in parts for node in (*part.nodes, *part.controls)
        )
        self._joined.add(GROUND)
        for part in parts:
            if is_a_wire(part) or part in strays:
                self._joined.merge(*part.nodes)

        self._capacitors = _large([part for part in parts if part.kind == "C"])
        supplies = [part for part in parts if part.kind == "V" and not part.pulse]
        grounded = (p for p in (*supplies, *self._capacitors) if self._touches(p.nodes, {GROUND}))
        self._rails = self._nodes_of(grounded) | self._joined.subset(GROUND)
        self._at_inductors = self._nodes_of(inductors)

    def is_at_a_switch_node(self, nodes: Iterable[str]) -> bool:
        """Return whether a node is an inductor's end that no supply or capacitor holds."""
        return self._touches(nodes, self._at_inductors - self._rails)

    @property
    def power_switches(self) -> list[Part]:
        """Those at a switch node, but for the transistors that drive another's gate."""
        switches = [p for p in switches_of(self._parts) if self.is_at_a_switch_node(p.nodes)]

        def is_small(part: Part) -> bool:
            return part.kind == "R" and (part.value or 0.0) <= _GATE_RESISTANCE

        gates = {switch.controls[0] for switch in switches}
        driven = self._reached(gates, self._at_inductors | self._rails, is_small)
        return [switch for switch in switches if driven.isdisjoint(switch.nodes)]

    @property
    def control_parts(self) -> list[Part]:
        """All that leads to a gate, or to its bootstrap supply, without crossing the power path."""
        switches = self.power_switches
        of_power = self._rails | self._at_inductors | self._nodes_of(switches)
        sources = {switch.nodes[1] for switch in switches} - self._rails
        cathodes = {part.nodes[1] for part in self._parts if part.kind == "D"}
        floating = (p for p in self._parts if p.kind == "C" and self._touches(p.nodes, sources))
        bootstraps = (self._nodes_of(floating) & cathodes) - of_power
        of_power |= self._nodes_of(self._capacitors) - bootstraps
        gates = {node for switch in switches for node in switch.controls}
        nodes = self._reached(gates | bootstraps, of_power, lambda part: part not in switches)
        return [part for part in self._parts if nodes.intersection(part.nodes)]

    def _reached(
        self, starts: set[str], barriers: set[str], passes: Callable[[Part], bool]
    ) -> set[str]:
        """Return the nodes to which the parts that `passes` accepts lead from the `starts`."""
        joined = scipy.cluster.hierarchy.DisjointSet([*self._joined])
        for part in filter(passes, self._parts):
            pins = [node for node in (*part.nodes, *part.controls) if node not in barriers]
            for pin in pins[1:]:
                joined.merge(pins[0], pin)
        return {node for start in starts - barriers for node in joined.subset(start)}

    def _nodes_of(self, parts: Iterable[Part]) -> set[str]:
        return {other for p in parts for node in p.nodes for other in self._joined.subset(node)}

    def _touches(self, nodes: Iterable[str], others: Collection[str]) -> bool:
        known = (node for node in nodes if node in self._joined)
        return any(self._joined.connected(node, other) for node in known for other in others)


def is_a_wire(part: Part) -> bool:
    """A source of 0 V is how SPICE measures a current."""
    return part.value is not None and abs(part.value) <= {"R": _A_WIRE, "V": 0.0}.get(part.kind, -1)


def _large(parts: Sequence[Part]) -> list[Part]:
    largest = max((part.value or 0.0 for part in parts), default=0.0)
    return [part for part in parts if (part.value or largest) >= _SMALL * largest]


def main_load(operation: Operation) -> Branch:
    """Return the part that takes the most power. With no load, that is the output capacitor."""
    network, powers = operation.network, _useful_powers(operation)
    load = max(powers, key=powers.__getitem__)
    if powers[load] > _LEAST_POWER and not load.name.endswith("_Rpar"):
        return load
    supplies = [{*branch.nodes} for branch in network.of_kind(VOLTAGE)]
    capacitors = [C for C in network.of_kind(CAPACITOR) if {*C.nodes} not in supplies]
    if not capacitors:
        raise InputError("it has no load and no output capacitor. Add one of them.")
    return max(capacitors, key=lambda C: operation.p[C.name])


def load_voltage(operation: Operation, load: Branch) -> float:
    """Return the magnitude of its mean voltage."""
    return float(abs(operation.mean_voltages[operation.network.branches.index(load)]))


def efficiency(operation: Operation) -> float:
    """Return the loads' fraction of the input power. With no load, that counts as 1."""
    if np.abs(operation.mean_voltages).max() > _OPEN_CIRCUIT:
        return 0.0
    if main_load(operation).kind == CAPACITOR:
        return 1.0
    supplied = -operation.powers[operation.powers < 0].sum()
    return float(sum(_useful_powers(operation).values()) / supplied)


def main_current(operation: Operation) -> str:
    """Name the current of the inductor that stores the most energy."""
    network = operation.network
    energies = mass(network, operation.p).diagonal() * operation.z[:-1] ** 2
    each = zip(network.states.items(), energies, strict=True)
    return max((energy, name) for (name, owner), energy in each if isinstance(owner, int))[1]


def regulated_signal(operation: Operation, load: Branch) -> tuple[str, float, str]:
    """Return its name, its value and its unit. For a battery, it is a current."""
    network = operation.network
    states = dict(zip(network.states, operation.z.tolist(), strict=False))
    if load.kind == VOLTAGE:
        name = main_current(operation)
        return name, states[name], "A"
    potentials = np.linalg.lstsq(network.incidence, operation.mean_voltages)[0]
    at_nodes = dict(zip(network.nodes, potentials.tolist(), strict=True))
    voltages = {v: at_nodes[node] for v, node in network.voltages.items() if node in load.nodes}
    voltages |= {z: x for z, x in states.items() if isinstance(network.states[z], str)}
    # Of those within 5 %, the first is taken: a node's, unless the load floats.
    wanted = load_voltage(operation, load)
    name = min(voltages, key=lambda v: max(abs(abs(voltages[v]) - wanted), 0.05 * wanted))
    return name, voltages[name], "V"


def _useful_powers(operation: Operation) -> dict[Branch, float]:
    """Return what each load takes. A voltage source that takes power is a battery."""
    branches = operation.network.branches
    loads = [*operation.loads, *operation.network.of_kind(CURRENT + LOAD + VOLTAGE)]
    return {load: max(operation.powers[branches.index(load)], 0.0) for load in loads}
