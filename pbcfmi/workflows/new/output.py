"""The load of a settled converter, and the signal that is worth regulating."""

import numpy as np

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.network import CAPACITOR, CURRENT, LOAD, VOLTAGE, Branch
from pbcfmi.circuits.numeric import mass
from pbcfmi.core.errors import InputError

_LEAST_POWER = 1e-4
_OPEN_CIRCUIT = 1e5
"""A current that has no path but the leaks drives a voltage past this, in V."""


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
