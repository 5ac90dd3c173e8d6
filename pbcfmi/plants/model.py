"""What a plant is: named quantities, and the matrices of its port-Hamiltonian form."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.form import PortHamiltonian as PortHamiltonian
from pbcfmi.plants.form import mass, slope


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
    """Name to (default, unit): states or outputs, at most one for each control."""
    outputs: Mapping[str, str] = {}
    """Name to unit, for what `output_values` derives from the state."""
    _structure: Mapping[str, Any] = {}
    """Of a bundled plant: the parameters that shape its Modelica twin, where not the default."""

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

        def miss(z: Array) -> Array:
            named = self._named(p, z)
            return np.array([named[name] for name in self.setpoints]) - wanted

        found = []
        for share in (0.1, 0.3, 0.5, 0.7, 0.9):
            u = low + share * (high - low)
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                for _ in range(40):
                    change = _step_towards(model, u, miss)
                    u = np.clip(u + change, low, high)
                    if np.abs(change).max() < 1e-11:
                        z = model.equilibrium(u)
                        if np.allclose(miss(z), 0, atol=1e-8 * max(1, *np.abs(wanted))):
                            found.append(z)
                        break
        if not found:
            raise InputError("no control within its limits holds it")
        return min(found, key=lambda z: z @ model.R @ z)

    def _modulation(self, u: Array) -> float | None:
        """Of a VSC: the largest |u| of a terminal."""
        return None

    def _named(self, p: Values, z: Array) -> dict[str, float]:
        named = {**dict(zip(self.states, z, strict=True)), **self.output_values(p, z)}
        return {name: float(value) for name, value in named.items()}

    @cached_property
    def _stations(self) -> Sequence[Station]:
        return [Station("", list(range(len(self.states))), list(range(len(self.controls))))]


def _step_towards(model: PortHamiltonian, u: Array, miss: Callable[[Array], Array]) -> Array:
    """Newton's, to the set-points. Controls that are to spare go to the least loss."""
    z = model.equilibrium(u)
    Z = -np.linalg.solve(slope(model, z, u), model.g(z))
    nudges = 1e-4 * (np.abs(z) + 1e-3 * np.abs(z).max())
    S = np.array([miss(z + d) - miss(z - d) for d in np.diag(nudges)]).T / (2 * nudges) @ Z
    change = -np.linalg.lstsq(S, miss(z))[0]
    if len(spare := np.linalg.svd(S)[2][len(S) :]):
        moves = Z @ spare.T
        loss_slope = moves.T @ model.R @ (z + Z @ change)
        change -= np.linalg.lstsq(moves.T @ model.R @ moves, loss_slope)[0] @ spare
    return change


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


def state_of_start(name: str) -> str:
    """Undo `start_name`. The result is empty for any other name."""
    stem, bracket, index = name.partition("[") if name.endswith("]") else (name, "", "")
    return stem.removesuffix("_start") + bracket + index if stem.endswith("_start") else ""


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
    if not 0 < len(plant.setpoints) <= m:
        raise InputError(f"{name} needs at least one set-point, and a control for each.")
    if stray := set(plant.setpoints) - {*plant.states, *plant.outputs}:
        raise InputError(f"{name}'s set-point {min(stray)} must name a state or an output.")
    shapes = {"M": (n,) * min(model.M.ndim or 1, 2), "J": (m + 1, n, n), "R": (n, n), "E": (n,)}
    for symbol, shape in (shapes | {"E_u": (m, n), "P": (n,)}).items():
        matrix = getattr(model, symbol)
        if matrix.shape != shape or not np.isfinite(matrix).all():
            raise InputError(
                f"{name}'s {symbol} must be finite and of shape {shape} for {n} states and "
                f"{m} controls, but has shape {matrix.shape}. Correct matrices()."
            )
    M = mass(model)
    faults = {
        "M is not positive definite and symmetric": not is_symmetric(M) or least_eigenvalue(M) <= 0,
        "P is at a state that M couples to another": (np.count_nonzero(M, axis=1) > 1) @ model.P**2,
        "J is not skew-symmetric": not np.allclose(model.J, -model.J.transpose(0, 2, 1), atol=0),
        "R is not symmetric positive semidefinite": not is_semidefinite(model.R),
    }
    for fault, present in faults.items():
        if present:
            raise InputError(f"{name}'s {fault}. Correct its values, or matrices().")
    _refuse_redundant_controls(plant, model)


def _refuse_redundant_controls(plant: Plant, model: PortHamiltonian) -> None:
    """The common mode of a three-wire inverter acts on nothing, so no law can settle it."""
    effects = np.hstack([model.J[1:].reshape(len(model.E_u), -1), model.E_u])
    effects = effects / np.maximum(np.abs(effects).max(axis=0), np.finfo(float).tiny)
    for count, name in enumerate(plant.controls, 1):
        if count > 1 and np.linalg.matrix_rank(effects[:count]) < count:
            raise InputError(
                f"the control {name} does nothing that the others cannot, as with the third leg of "
                "a three-wire inverter. Leave it out of plant.controls, and give it a fixed value "
                "or tie it to the others in the model."
            )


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


def named_after(control: str, letter: str) -> str:
    """The signal y that goes with u_d is y_d; with north.u it is north.y, with duty y_duty."""
    part, dot, name = control.rpartition(".")
    suffix = name[1:] if name == "u" or name.startswith(("u_", "u[")) else f"_{name}"
    return f"{part}{dot}{letter}{suffix}"
