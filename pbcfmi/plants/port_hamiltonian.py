"""The port-Hamiltonian form, which a plant may have. The stability certificates need it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.units import without_prefix
from pbcfmi.plants.model import Model, equilibrium_near, open_loop_poles


@dataclass(init=False, eq=False, slots=True)
class PortHamiltonian(Model):
    """M dz/dt = (J_0 + Σ u_i J_i − R) z + E_0 + Σ u_i E_i − P/z, with the energy H = ½ zᵀ M z.

    Args:
        M: The inductances in H and the capacitances in F, as a matrix or its diagonal.
        J: The skew-symmetric matrices J_0 to J_m.
        R: The resistances in Ω and the conductances in S, as a matrix or its diagonal.
        E: The sources E_0 in V and A, or the list E_0 to E_m where sources are switched.
        P: The constant power in W that is drawn at each state.

    Examples:
        A buck converter, with z = (i, v):

        >>> J_0, J_1 = [[0, -1], [1, 0]], [[0, 0], [0, 0]]
        >>> buck = PortHamiltonian(M=[22e-6, 1e-4], J=[J_0, J_1], R=[0, 0.5], E=[[0, 0], [48, 0]])
        >>> buck.equilibrium(np.array([0.25])).tolist()
        [6.0, 12.0]
    """

    M: Matrix
    J: Array
    R: Matrix
    E: Vector
    E_u: Matrix
    P: Vector

    def __init__(
        self, M: ArrayLike, J: ArrayLike, R: ArrayLike, E: ArrayLike, P: ArrayLike | None = None
    ) -> None:
        self.M, self.J, self.R, sources = (np.asarray(X, dtype=float) for X in (M, J, R, E))
        is_switched = sources.ndim == 2
        self.E = sources[0] if is_switched else sources
        self.E_u = sources[1:] if is_switched else np.zeros((len(self.J) - 1, sources.size))
        self.P = np.zeros(self.E.size) if P is None else np.asarray(P, dtype=float)
        if self.M.ndim == 2 and np.array_equal(self.M, np.diag(self.M.diagonal())):
            self.M = self.M.diagonal().copy()
        if self.R.ndim == 1:
            self.R = np.diag(self.R)

    def f(self, z: Vector, u: Vector) -> Vector:
        """Return the right-hand side, M dz/dt."""
        constant_power = self.P / np.where(self.P != 0, z, 1.0)
        return (self.J[0] - self.R) @ z + self.E - constant_power + self.g(z) @ u

    def g(self, z: Vector) -> Matrix:
        """Return the input matrix, whose columns are J_i z + E_i."""
        return (self.J[1:] @ z + self.E_u).T

    def F(self, u: Vector) -> Matrix:
        """Return J(u) − R."""
        return self.J[0] + (self.J[1:].T @ u).T - self.R

    def equilibrium(self, u: Vector) -> Vector:
        """Return the state at which the plant settles under a constant u.

        Of the two that a constant-power load has, it is the one with the higher voltage.
        """
        z = np.linalg.solve(self.F(u), -self.E - u @ self.E_u)
        return equilibrium_near(self, z, u) if self.P.any() else z

    def control(self, z: Vector) -> Vector:
        """Return the control that holds the plant at z, or that comes nearest to doing so."""
        g, drift = self.g(z), self.f(z, np.zeros(len(self.E_u)))
        return np.linalg.solve(g.T @ g, -g.T @ drift)

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.M), len(self.E_u)


def form_of(model: Model) -> PortHamiltonian | None:
    """Return the model's port-Hamiltonian form, or None if it was given without one."""
    return model if isinstance(model, PortHamiltonian) else None


def under(model: Model, u: Vector, e: Vector) -> Callable[[Vector], Vector]:
    """Return z ↦ f(z, u) + e. With a form, what does not depend on z is computed only once."""
    if not (form := form_of(model)):
        return lambda z: model.f(z, u) + e
    F, E_with_error = form.F(u), form.E + e + u @ form.E_u
    return lambda z: E_with_error + F @ z - form.P / np.where(form.P != 0, z, 1.0)


def part_of(form: PortHamiltonian, states: Sequence[int], controls: Sequence[int]) -> Model:
    """Return the equations of some states, without the terms that have other states."""
    z, u = np.array(states), np.array(controls)
    block = np.ix_(z, z)
    J = form.J[np.ix_(np.append(0, u + 1), z, z)]
    E = [form.E[z], *form.E_u[np.ix_(u, z)]]
    return PortHamiltonian(form.mass[block], J, form.R[block], E, form.P[z])


def loss_matrix(model: Model, z: Vector, u: Vector) -> Matrix:
    """Return R, such that zᵀRz is the loss. Without a form, that is the incremental loss.

    A state with no loss is given a trace of one, so that the least loss is at one point only.
    """
    F = model.jacobians(z, u)[0]
    R = form.R if (form := form_of(model)) else -(F + F.T) / 2
    trace = 1e-6 * np.abs(open_loop_poles(model, z, u)).max() * model.mass.diagonal()
    return R + np.diag(np.where(R.diagonal() == 0, trace, 0.0))


def lossless_state(model: Model, z: Vector, u: Vector, units: Iterable[str]) -> Vector:
    """Return the z_0 for which the loss is (z − z_0)ᵀR(z − z_0).

    It is 0, but for a capacitor that a source feeds through a resistance. That loses nothing while
    it has the source's voltage.
    """
    V, z_0 = np.flatnonzero([without_prefix(unit)[1] == "V" for unit in units]), np.zeros(len(z))
    E = model.f(z, u) - model.jacobians(z, u)[0] @ z
    z_0[V] = np.linalg.lstsq(loss_matrix(model, z, u)[np.ix_(V, V)], E[V])[0]
    # A load has the other sign, and a current source has a voltage far beyond the capacitor's.
    return np.where((z_0 * z > z**2 / 2) & (np.abs(z_0) < 20 * np.abs(z)), z_0, 0.0)


def sources(model: Model, z: Vector, u: Vector) -> Vector:
    """Return the constant sources E_0. Without a form, they cannot be told from the rest of f."""
    form = form_of(model)
    return form.E if form else model.f(z, u)


def coupling(n: int, *pairs: tuple[int, int]) -> Matrix:
    """Return the skew-symmetric matrix with 1 at each (row, column), and −1 opposite."""
    J = np.zeros((n, n))
    for row, column in pairs:
        J[row, column], J[column, row] = 1.0, -1.0
    return J
