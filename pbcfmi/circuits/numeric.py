"""One configuration's equations in numbers. Leaks make every configuration solvable."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from pbcfmi.circuits.devices import LEAK
from pbcfmi.circuits.network import (
    CAPACITOR,
    CURRENT,
    DIODE,
    SWITCH,
    VOLTAGE,
    WINDING,
    Branch,
    Network,
    diode_line,
)
from pbcfmi.core.arrays import Matrix
from pbcfmi.core.errors import InputError

LEAST_RESISTANCE = 1e-6
"""That of a capacitor or a closed device, in Ω. It lets two capacitors be in parallel."""


class Configuration(NamedTuple):
    """Each row is a linear function of (z, 1)."""

    forces: Matrix
    """M dz/dt: a voltage for each core, and a current for each capacitor."""
    currents: Matrix
    voltages: Matrix
    """These two have a row for each branch."""


def voltage_name(load: Branch) -> str:
    """Name the voltage at which a load is taken as its tangent. With none, it is open."""
    return f"{load.name}_v"


def mass(network: Network, p: Mapping[str, float]) -> Matrix:
    owners = list(network.states.values())
    M = np.diag(
        [
            p[owner if isinstance(owner, str) else network.cores[owner].windings[0]]
            for owner in owners
        ]
    )
    for pair, k in network.couplings.items():
        i, j = map(owners.index, pair)
        M[i, j] = M[j, i] = p[k] * np.sqrt(M[i, i] * M[j, j])
    return M


def configuration(
    network: Network, p: Mapping[str, float], closed: Collection[str]
) -> Configuration:
    """Solve for the nodes' potentials, the branches' currents and the cores' voltages."""
    nodes, branches, owners = network.nodes, network.branches, list(network.states.values())
    incidence, first_core = network.incidence, len(nodes) + len(branches)
    size = first_core + len(network.cores)
    A, b = np.zeros((size, size)), np.zeros((size, len(owners) + 1))
    A[: len(nodes), : len(nodes)] = 1e-4 * LEAK * np.eye(len(nodes))
    A[: len(nodes), len(nodes) : first_core] = incidence.T
    A[len(nodes) : first_core, : len(nodes)] = incidence

    rows = {branch.name: row for row, branch in enumerate(branches, len(nodes))}
    for branch, row in zip(branches, rows.values(), strict=True):
        R = p.get(branch.resistance, 0.0)
        if branch.kind in (SWITCH, DIODE) and branch.name not in closed:
            R = branch.R_off
        elif branch.kind == DIODE:
            b[row, -1], R = diode_line(network, branch, p)
        elif branch.kind == CAPACITOR:
            b[row, owners.index(branch.name)] = 1.0
        elif branch.kind in (VOLTAGE, CURRENT):
            b[row, -1] = p[branch.name]
        A[row, row] = -(R if branch.kind in (VOLTAGE, WINDING) else max(R, LEAST_RESISTANCE))
        if branch.kind == CURRENT or branch.load:
            slope = 0.0
            if branch.load and voltage_name(branch) in p:
                tangent = branch.load.tangent(p[voltage_name(branch)])
                b[row, -1], slope = np.multiply(p[branch.name], tangent)
            A[row] *= -slope
            A[row, row] = 1.0
    for k, core in enumerate(network.cores):
        core_row = first_core + k
        A[core_row, core_row], b[core_row, owners.index(k)] = -LEAK, 1.0
        for winding, sign in zip(core.windings, core.signs, strict=True):
            ratio = sign * np.sqrt(p[winding] / p[core.windings[0]])
            A[core_row, rows[winding]], A[rows[winding], core_row] = ratio, -ratio

    scale = np.abs(A).max(axis=1, keepdims=True)
    try:
        X = np.linalg.solve(A / scale, b / scale)
    except np.linalg.LinAlgError:
        raise InputError("it has a loop of voltage sources. Put a resistance into that.") from None
    forces = [rows[owner] if isinstance(owner, str) else first_core + owner for owner in owners]
    return Configuration(X[forces], X[len(nodes) : first_core], incidence @ X[: len(nodes)])
