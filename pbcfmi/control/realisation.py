"""From any state-space system in z to the `Filter` that a microcontroller runs, and back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.control.blocks.filter import Filter
from pbcfmi.core.arrays import Array, Matrix, Vector, balanced
from pbcfmi.core.errors import InputError

_AT_ONE = 1e-9
"""A pole that is this near to z = 1 is an integrator."""
_NEGLIGIBLE = 1e-7


class System(NamedTuple):
    """x⁺ = A x + B w and v = C x + D w."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    def at(self, z: Array) -> Array:
        """Return the transfer matrix at each z."""
        shifts = z[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifts, self.B) + self.D

    @property
    def dc_gain(self) -> Matrix:
        return self.at(np.ones(1))[0]


def split(system: System, is_first: Callable[[complex], bool]) -> tuple[System, System]:
    """Return two systems whose sum is this one. The first has the chosen poles, and D = 0."""
    A, scale = balanced(system.A)
    T, Q, q = scipy.linalg.schur(A, sort=lambda re, im: is_first(complex(re, im)))
    B, C = Q.T @ (system.B / scale[:, None]), system.C * scale @ Q
    X = np.zeros((q, len(T) - q))
    if X.size:  # this change of coordinates makes T block-diagonal
        X = scipy.linalg.solve_sylvester(T[:q, :q], -T[q:, q:], -T[:q, q:])
    first = System(T[:q, :q], B[:q] - X @ B[q:], C[:, :q], 0 * system.D)
    return first, System(T[q:, q:], B[q:], C[:, q:] + C[:, :q] @ X, system.D)


def parallel(first: System, second: System) -> System:
    A, B = scipy.linalg.block_diag(first.A, second.A), np.vstack([first.B, second.B])
    return System(A.reshape(len(B), len(B)), B, np.hstack([first.C, second.C]), first.D + second.D)


def without_integrators(system: System) -> tuple[Matrix, System]:
    """Return R and the system F for which the whole is R / (z − 1) + F(z)."""
    integrators, rest = split(system, lambda pole: abs(pole - 1) < _AT_ONE)
    is_marginal = np.abs(np.abs(np.linalg.eigvals(rest.A)) - 1) < _AT_ONE
    if is_marginal.any() or np.abs(np.triu(integrators.A, 1)).max(initial=0) > _NEGLIGIBLE:
        raise InputError("the controller has a double integrator or an undamped resonance")
    return integrators.C @ integrators.B, rest


def tracking_gains(A: Matrix, C: Matrix, rate: float) -> Matrix:
    """Return the L that takes each pole of A to 1 − rate or further in, as one of A − L C.

    No pole of A may be inside the unit circle. This is the Kalman gain for a system with no
    process noise, which mirrors the poles about a circle.
    """
    if not len(A):
        return np.zeros((0, len(C)))
    P = scipy.linalg.solve_discrete_are(A.T / np.sqrt(1 - rate), C.T, 0 * A, np.eye(len(C)))
    return A @ P @ C.T @ np.linalg.inv(np.eye(len(C)) + C @ P @ C.T)


def realised(
    residue: Matrix,
    lags: System,
    regulated: Sequence[int],
    point: tuple[Vector, Vector],
    holding: Matrix,
) -> Filter:
    """Return the filter for R / (z − 1) + F(z), about a point of its measurements and controls.

    The inputs of R and F are the deviations of the set-points and of the measurements, in which a
    regulated one is its error, and then the anti-windup signal u − v.
    """
    (y_star, u_star), places = point, list(regulated)
    m, p = len(u_star), len(y_star)
    A, B, C, D = _triangular(lags)
    C_s = directions(residue[:, :-m])
    B_s = np.linalg.pinv(C_s) @ residue

    # With its input w as a function of (1, y), while the error is 0:
    w_by_y = np.vstack([np.eye(1, 1 + p), np.eye(1 + p)[1:][places], np.eye(1 + p)[1:]])
    w_by_y[[1 + len(places) + k for k in places]] = 0.0
    w_star = w_by_y[1:] @ np.append(1, y_star)

    def with_its_constant(X: Matrix, at_the_point: Vector | float = 0.0) -> Matrix:
        constant = at_the_point - X @ w_star
        is_rounding = np.abs(constant) < _NEGLIGIBLE * (np.abs(X) @ np.abs(w_star))
        return np.column_stack([np.where(is_rounding, 0.0, constant), X])

    (B, L), (B_s, L_s) = ((with_its_constant(X[:, :-m]), X[:, -m:]) for X in (B, B_s))
    D = with_its_constant(D[:, :-m], u_star)
    x_by_y = np.linalg.solve(np.eye(len(A)) - A, B @ w_by_y)
    s_by_y_and_u = np.linalg.pinv(C_s) @ np.hstack([-D @ w_by_y - C @ x_by_y, np.eye(m)])
    settling = np.vstack([s_by_y_and_u, np.pad(x_by_y, [(0, 0), (0, m)])])
    return Filter(tuple(places), A, B, C, D, L, B_s, C_s, L_s, holding, settling)


def as_a_system(law: Filter) -> System:
    """Return the filter within its limits, from the set-points and the measurements."""
    A = scipy.linalg.block_diag(np.eye(len(law.B_s)), law.A)
    return System(A, np.vstack([law.B_s, law.B])[:, 1:], np.hstack([law.C_s, law.C]), law.D[:, 1:])


def _triangular(system: System) -> System:
    """Return it with a triangular A and with ones in C, which spares multiplications."""
    A, Q = scipy.linalg.schur(system.A) if len(system.A) else (system.A, system.A)
    B, C = Q.T @ system.B, system.C @ Q
    largest = C[np.abs(C).argmax(axis=0), np.arange(len(A))]
    scale = np.where(np.abs(largest) > 1e-3 * np.abs(largest).max(initial=0), largest, 1.0)
    return System(A * scale[:, None] / scale, B * scale[:, None], C / scale, system.D)


def directions(residue: Matrix) -> Matrix:
    """Return a column for each combination of the controls that has an integrator."""
    columns = residue[:, residue.any(axis=0)]
    if not columns.size:
        return np.zeros((len(residue), 0))
    basis = scipy.linalg.orth(columns / np.linalg.norm(columns, axis=0), rcond=_NEGLIGIBLE)
    if basis.shape[1] == len(residue):
        return np.eye(len(residue))
    return (basis / basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]).round(12)
