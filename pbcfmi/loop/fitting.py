"""A state-space model for a measured frequency response, by vector fitting."""

import numpy as np
import scipy

from pbcfmi.core.arrays import Array, Matrix, Vector

MOST_POLES = 14
_ITERATIONS = 12


def fitted(angles: Vector, G: Array, floors: Matrix, allowed: Vector) -> tuple[Matrix, ...] | None:
    """Return the stable A, B, C and D of lowest order with G ≈ C ((z − 1) I − A)⁻¹ B + D.

    Each input is `allowed` an error, as a fraction of its values. Beneath its floor, an entry of G
    is taken as noise. The result is None if no order fits.
    """
    shifts, (outputs, inputs) = np.expm1(1j * angles), G.shape[1:]
    values = G.reshape(len(G), -1).T
    weights = 1 / (np.abs(values) + floors.reshape(-1, 1)) / np.tile(allowed, outputs)[:, None]
    for order in range(1, MOST_POLES + 1):
        poles = np.expm1(-np.geomspace(angles[0], 1.0, order + 2)[1:-1])
        for _ in range(_ITERATIONS):
            poles = _relocated(poles, shifts, values, weights)
        A, b, basis = _realised(poles, shifts)
        each = zip(weights, values, strict=True)
        residues = np.array([_least_squares(w[:, None] * basis, w * g) for w, g in each])
        if (weights * np.abs(residues @ basis.T - values)).max() < 1:
            # Each input has its own copy of the states.
            residues, identity = residues.reshape(outputs, inputs, order + 1), np.eye(inputs)
            C, D = residues[..., :-1].reshape(outputs, -1), residues[..., -1]
            return np.kron(identity, A), np.kron(identity, b[:, None]), C, D
    return None


def _relocated(poles: Vector, shifts: Vector, values: Matrix, weights: Matrix) -> Vector:
    """Fit σ and σG with these poles. The zeros of σ are then nearer to the poles of G."""
    (A, b, basis), n, rows = _realised(poles, shifts), len(poles), []
    for g, weight in zip(values, weights, strict=True):
        equations = weight[:, None] * np.column_stack([basis, -g[:, None] * basis[:, :n], g])
        # The factorisation eliminates the residues, which each entry of G has for itself.
        triangle = np.linalg.qr(np.vstack([equations.real, equations.imag])).R
        rows.append(triangle[n + 1 : 2 * n + 1, n + 1 :])
    of_sigma = np.vstack(rows)
    z = 1 + np.linalg.eigvals(A - np.outer(b, _least_squares(of_sigma[:, :-1], of_sigma[:, -1])))
    return z / np.maximum(np.abs(z), 1.0) ** 2 - 1  # an unstable pole is mirrored


def _realised(poles: Vector, shifts: Vector) -> tuple[Matrix, Vector, Matrix]:
    """Return a real A and b with these poles, and the response of their states, followed by 1."""
    upper = [complex(pole) for pole in poles if pole.imag >= 0]
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in upper]
    A = scipy.linalg.block_diag(*blocks)
    b = np.concatenate([[abs(p), 0.0] if p.imag else [abs(p)] for p in upper])
    states = np.linalg.solve(shifts[:, None, None] * np.eye(len(A)) - A, b[:, None])[..., 0]
    return A, b, np.column_stack([states, np.ones(len(shifts))])


def _least_squares(A: Array, b: Array) -> Vector:
    """Return the real x for which A x is nearest to b."""
    A, b = np.vstack([A.real, A.imag]), np.append(b.real, b.imag)
    sizes = np.linalg.norm(A, axis=0) + 1e-300
    return np.linalg.lstsq(A / sizes, b, rcond=1e-12)[0] / sizes
