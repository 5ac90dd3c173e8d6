"""What a plant is: named quantities, and the matrices of its port-Hamiltonian form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.base.errors import InputError
from pbcfmi.timing import Array, Values


class PortHamiltonian:
    """M dz/dt = (J[0] + Σ u_i J[i] − R) z + E, with stored energy H = ½ zᵀ M z.

    `M` is the diagonal of inductances and capacitances, `J` the skew-symmetric matrices
    J_0 … J_m, `R` the dissipation matrix and `E` the sources. M and R may each be given as
    a diagonal matrix or as its diagonal.
    """

    __slots__ = ("E", "J", "M", "R")

    def __init__(self, M: ArrayLike, J: ArrayLike, R: ArrayLike, E: ArrayLike) -> None:
        self.M: Array = np.asarray(M, dtype=float)
        self.J: Array = np.asarray(J, dtype=float)
        self.R: Array = np.asarray(R, dtype=float)
        self.E: Array = np.asarray(E, dtype=float)
        if self.M.ndim == 2 and np.array_equal(self.M, np.diag(self.M.diagonal())):
            self.M = self.M.diagonal().copy()
        if self.R.ndim == 1:
            self.R = np.diag(self.R)

    def g(self, z: Array) -> Array:
        """The input matrix [J_1 z … J_m z]."""
        return (self.J[1:] @ z).T

    def F(self, u: Array) -> Array:
        """J(u) − R."""
        return self.J[0] + np.tensordot(u, self.J[1:], 1) - self.R

    def equilibrium(self, u: Array) -> Array:
        """The one state at which a constant u rests."""
        return np.linalg.solve(self.F(u), -self.E)

    def control(self, z: Array) -> Array:
        """The control that holds an assignable z: −g(z)⁺ ((J_0 − R) z + E)."""
        g, drift = self.g(z), (self.J[0] - self.R) @ z + self.E
        return np.linalg.solve(g.T @ g, -g.T @ drift)


@dataclass(frozen=True)
class Station:
    """The states that one controller measures and the controls that it sets, as indices."""

    name: str
    states: list[int]
    controls: list[int]

    @property
    def prefix(self) -> str:
        return f"{self.name}." if self.name else ""


class Plant:
    """A converter's averaged model. Subclass it, fill in the tables and write `matrices`.

    The names are those of the Modelica model's variables, and all values are in SI.
    """

    states: Mapping[str, str] = {}
    """Name to unit, in the order of z."""
    controls: Mapping[str, tuple[float, float]] = {}
    """Name to (lowest, highest), in the order of u."""
    parameters: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit), for what is constant over a run."""
    inputs: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit), for what events and profiles may change."""
    setpoints: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit): one state or output for each control."""
    outputs: Mapping[str, str] = {}
    """Name to unit, for what `output_values` derives from the state."""

    def matrices(self, p: Values) -> PortHamiltonian:
        """The model for the parameters and inputs `p`."""
        raise InputError(f"{type(self).__name__} has no matrices(). Add that method.")

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        """The `outputs`. Each `z[i]` may be a whole column."""
        return {}

    def output_matrices(self, p: Values) -> dict[str, Array]:
        """Named choices of G for the generalised controller, whose output is Gᵀ(z − z*)."""
        return {}

    def reference(self, p: Values, setpoint: Values) -> Array:
        """The assignable equilibrium z* that meets the set-points.

        Of several, this takes the one with the least loss. Override it with a closed form.
        """
        model = self.matrices(p)
        low, high = np.array(list(self.controls.values())).T
        wanted = np.array([setpoint[name] for name in self.setpoints])

        def miss(u: Array) -> Array:
            named = self._named(p, model.equilibrium(u))
            return np.array([named[name] for name in self.setpoints]) - wanted

        found = []
        for share in (0.1, 0.3, 0.5, 0.7, 0.9):
            u = low + share * (high - low)
            for _ in range(40):
                error = miss(u)
                slope = np.array([miss(u + d) - error for d in 1e-7 * np.eye(len(u))]).T / 1e-7
                change = np.linalg.lstsq(slope, error)[0]
                u = np.clip(u - change, low, high)
                if np.abs(change).max() < 1e-12:
                    if np.allclose(miss(u), 0, atol=1e-8 * max(1, *np.abs(wanted))):
                        found.append(model.equilibrium(u))
                    break
        if not found:
            raise InputError("no control within its limits holds it")
        return min(found, key=lambda z: z @ model.R @ z)

    def _named(self, p: Values, z: Array) -> dict[str, float]:
        named = {**dict(zip(self.states, z, strict=True)), **self.output_values(p, z)}
        return {name: float(value) for name, value in named.items()}

    @cached_property
    def _stations(self) -> Sequence[Station]:
        return [Station("", list(range(len(self.states))), list(range(len(self.controls))))]


def stations(plant: Plant) -> Sequence[Station]:
    return plant._stations


def named_point(plant: Plant, p: Values, z: Array, u: Array) -> dict[str, float]:
    """States, outputs and controls by name."""
    return plant._named(p, z) | dict(zip(plant.controls, u.tolist(), strict=True))


def defaults(table: Mapping[str, tuple[float, str]]) -> dict[str, float]:
    return {name: float(value) for name, (value, _) in table.items()}


def start_name(state: str) -> str:
    """The parameter that sets a state's first value: `i_T[1]` has `i_T_start[1]`."""
    stem, bracket, index = state.partition("[")
    return f"{stem}_start{bracket}{index}"


def coupling(n: int, *pairs: tuple[int, int]) -> Array:
    """The skew-symmetric matrix with 1 at each (row, column) and −1 opposite."""
    J = np.zeros((n, n))
    for row, column in pairs:
        J[row, column], J[column, row] = 1.0, -1.0
    return J


def validate(plant: Plant, p: Values) -> None:
    """Refuse a model that is not of the form on which every result here rests."""
    model, n, m = plant.matrices(p), len(plant.states), len(plant.controls)
    name = type(plant).__name__
    if not m or len(plant.setpoints) != m:
        raise InputError(f"{name} needs at least one control, and one set-point for each.")
    if stray := set(plant.setpoints) - {*plant.states, *plant.outputs}:
        raise InputError(f"{name}'s set-point {min(stray)} must name a state or an output.")
    for symbol, shape in {"M": (n,), "J": (m + 1, n, n), "R": (n, n), "E": (n,)}.items():
        matrix = getattr(model, symbol)
        if matrix.shape != shape or not np.isfinite(matrix).all():
            raise InputError(
                f"{name}'s {symbol} must be finite and of shape {shape} for {n} states and "
                f"{m} controls, but has shape {matrix.shape}. Correct matrices()."
            )
    faults = {
        "M is not positive": (model.M <= 0).any(),
        "J is not skew-symmetric": not np.allclose(model.J, -model.J.transpose(0, 2, 1), atol=0),
        "R is not symmetric positive semidefinite": not is_semidefinite(model.R),
    }
    for fault, present in faults.items():
        if present:
            raise InputError(f"{name}'s {fault}. Correct matrices().")


def is_semidefinite(A: Array) -> bool:
    return is_symmetric(A) and least_eigenvalue(A) >= -1e-12


def is_symmetric(A: Array) -> bool:
    return bool((np.abs(A - A.T) <= 1e-9 * (np.abs(A) + np.abs(A.T))).all())


def least_eigenvalue(A: Array) -> float:
    """Of A's symmetric part, scaled to a unit diagonal.

    The scaling keeps the sign and makes it trustworthy where entries span many decades.
    """
    size = np.sqrt(np.abs(A.diagonal()))
    size[size == 0] = np.sqrt(np.abs(A).max()) or 1.0
    return float(np.linalg.eigvalsh((A + A.T) / 2 / np.outer(size, size))[0])
