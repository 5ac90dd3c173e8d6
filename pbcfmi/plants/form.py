"""The port-Hamiltonian form of an averaged converter."""

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.core.timing import Array


class PortHamiltonian:
    """M dz/dt = (J_0 + Σ u_i J_i − R) z + E_0 + Σ u_i E_i − P/z, with the energy H = ½ zᵀ M z.

    `M` holds the inductances and capacitances, `J` the skew-symmetric matrices J_0 … J_m, and `R`
    the dissipation. M and R may be given as their diagonals. `E` is E_0, or lists E_0 … E_m where
    sources are switched. `P` is the constant power that is drawn at each state.
    """

    __slots__ = ("E", "E_u", "J", "M", "P", "R")

    def __init__(
        self, M: ArrayLike, J: ArrayLike, R: ArrayLike, E: ArrayLike, P: ArrayLike | None = None
    ) -> None:
        self.M: Array = np.asarray(M, dtype=float)
        self.J: Array = np.asarray(J, dtype=float)
        self.R: Array = np.asarray(R, dtype=float)
        sources = np.asarray(E, dtype=float)
        is_switched = sources.ndim == 2
        self.E: Array = sources[0] if is_switched else sources
        self.E_u: Array = sources[1:] if is_switched else np.zeros((len(self.J) - 1, sources.size))
        self.P: Array = np.zeros(self.E.size) if P is None else np.asarray(P, dtype=float)
        if self.M.ndim == 2 and np.array_equal(self.M, np.diag(self.M.diagonal())):
            self.M = self.M.diagonal().copy()
        if self.R.ndim == 1:
            self.R = np.diag(self.R)

    def g(self, z: Array) -> Array:
        """The input matrix [J_i z + E_i]."""
        return (self.J[1:] @ z + self.E_u).T

    def F(self, u: Array) -> Array:
        """J(u) − R."""
        return self.J[0] + (self.J[1:].T @ u).T - self.R

    def equilibrium(self, u: Array) -> Array:
        """Where a constant u rests. Under a constant-power load: at the higher voltage."""
        F, sources = self.F(u), self.E + u @ self.E_u
        z = np.linalg.solve(F, -sources)
        if not self.P.any():
            return z
        for _ in range(60):
            change = np.linalg.solve(slope(self, z, u), F @ z + sources - _over(self.P, z))
            z = z - change
            if (np.abs(change) <= 1e-12 * np.abs(z))[self.P != 0].all():
                return z
        raise np.linalg.LinAlgError("the constant-power load has no equilibrium")

    def control(self, z: Array) -> Array:
        """The control that holds an assignable z: −g(z)⁺ ((J_0 − R) z + E_0 − P/z)."""
        g, drift = self.g(z), (self.J[0] - self.R) @ z + self.E - _over(self.P, z)
        return np.linalg.solve(g.T @ g, -g.T @ drift)


def mass(model: PortHamiltonian) -> Array:
    """M as a matrix."""
    return np.diag(model.M) if model.M.ndim == 1 else model.M


def per_mass(model: PortHamiltonian, X: Array) -> Array:
    """M⁻¹ X, for a matrix or a stack of them."""
    return X / model.M[:, None] if model.M.ndim == 1 else np.linalg.solve(model.M, X)


def whitening(model: PortHamiltonian) -> Array:
    """W with W M Wᵀ = I. In units of √energy, as W F Wᵀ, a plant is well scaled."""
    if model.M.ndim == 1:
        return np.diag(1 / np.sqrt(model.M))
    return np.linalg.inv(np.linalg.cholesky(model.M))


def negative_conductance(model: PortHamiltonian, z: Array) -> Array:
    """P/z², which constant-power loads take from R near z."""
    return np.diag(_over(model.P, z * z))


def balance(model: PortHamiltonian, z: Array, u: Array) -> Array:
    """M dz/dt."""
    return (model.J[0] - model.R) @ z + model.g(z) @ u + model.E - _over(model.P, z)


def slope(model: PortHamiltonian, z: Array, u: Array) -> Array:
    """Of M dz/dt, by z."""
    return model.F(u) + negative_conductance(model, z)


def is_the_papers(model: PortHamiltonian) -> bool:
    """With no switched source and no constant power, as Proposition 3 needs."""
    return not (model.E_u.any() or model.P.any())


def _over(P: Array, z: Array) -> Array:
    return np.divide(P, z, out=np.zeros(len(P)), where=P != 0)


def least_current(model: PortHamiltonian, z: Array, u: Array, period: float) -> Array:
    """Half the ripple of the first state under one switch. z and u may be rows."""
    on_less_off = (z @ model.J[1, 0] + model.E_u[0, 0]) / model.M[0]
    return 0.5 * period * u[..., 0] * (1 - u[..., 0]) * np.abs(on_less_off)


def generators(model: PortHamiltonian) -> Array:
    """A_0 … A_m, such that dz/dt = (A_0 + Σ u_i A_i) (z, 1) but for constant power."""
    A = np.concatenate([model.J, np.vstack([model.E, model.E_u])[:, :, None]], axis=2)
    A[0, :, :-1] -= model.R
    return per_mass(model, A)
