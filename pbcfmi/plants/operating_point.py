"""The search for the equilibrium at which a plant meets its set-points."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.plants.model import Model
from pbcfmi.plants.port_hamiltonian import loss_matrix

_STARTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as fractions of each control's range
_ITERATIONS = 40

Outputs = Callable[[Vector], Vector]
"""A function of the state z that returns the regulated signals."""


def search(model: Model, limits: Matrix, outputs: Outputs, wanted: Vector) -> Vector:
    """Return the equilibrium with the least loss among those at which the outputs are as wanted.

    `limits` has a row (lowest, highest) for each control.
    """
    low, high = limits.T
    found = []
    for fraction in _STARTS:
        u = low + fraction * (high - low)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                step = _newton_step(model, u, outputs, wanted)
                u = np.clip(u + step, low, high)
                if np.abs(step).max() < 1e-11:
                    z = model.equilibrium(u)
                    if np.allclose(outputs(z) - wanted, 0, atol=1e-8 * max(1, *np.abs(wanted))):
                        found.append((z @ loss_matrix(model, z, u) @ z, z))
                    break
    if not found:
        raise InputError("no control within its limits holds it")
    return min(found, key=lambda pair: pair[0])[1]


def _newton_step(model: Model, u: Vector, outputs: Outputs, wanted: Vector) -> Vector:
    """Return the step of u towards the set-points. Spare controls go to the least loss."""
    z = model.equilibrium(u)
    F, g = model.jacobians(z, u)
    dz_du = -np.linalg.solve(F, g)
    # A user's outputs may be any Python code, so they are differentiated numerically.
    sizes = 1e-4 * (np.abs(z) + 1e-3 * (np.abs(z).max() or 1.0))
    differences = np.array([outputs(z + dz) - outputs(z - dz) for dz in np.diag(sizes)])
    S = differences.T / (2 * sizes) @ dz_du
    if not np.isfinite(S).all():  # LAPACK would print to the terminal
        raise np.linalg.LinAlgError
    step = np.linalg.lstsq(S, wanted - outputs(z))[0]
    spare = np.linalg.svd(S)[2][len(S) :]
    if len(spare):
        R, moves = loss_matrix(model, z, u), dz_du @ spare.T
        loss_gradient = moves.T @ R @ (z + dz_du @ step)
        step -= np.linalg.lstsq(moves.T @ R @ moves, loss_gradient)[0] @ spare
    return step
