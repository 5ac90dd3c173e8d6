"""Set-points as linear conditions on the state, S z + r_0 = r, which fix the operating point."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.nominal import Nominal
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Matrix, Vector
from pbcfmi.core.tracing.trees import Sparse
from pbcfmi.plants.model import energy_norm, whitening
from pbcfmi.plants.plant import model_of
from pbcfmi.plants.port_hamiltonian import loss_matrix, sources


@dataclass(frozen=True)
class Conditions:
    """S z + r_0 = r, with a row for each set-point and then for each spare control."""

    S: Sparse[Matrix]
    r_0: Sparse[Vector]
    weight: Vector
    """It scales each row, so that a miss counts by the energy that it stands for."""
    rising: Sparse[Vector | None]
    """The direction of u that raises the output, where there is only one set-point."""
    closed: tuple[bool, ...]
    """Whether each of the station's equations has only states that the station measures."""
    S_by_e: Sparse[Array | None]
    """∂S/∂e, if the estimated sources e change what a set-point means for the states."""

    def given_estimate(self, e: Vector) -> "Conditions":
        if self.S_by_e is None:
            return self
        return replace(self, S=self.S + (self.S_by_e.T @ e).T)


@dataclass(frozen=True)
class Setpoints:
    """A station's set-points, with what is settled about them once, at the start of a run."""

    names: list[str]
    """A terminal of a grid gets more than its own, since it cannot solve the power flow."""
    spare: Matrix
    """More rows of S, which give the spare controls to the least loss."""
    spare_values: Vector
    closed: tuple[bool, ...]
    weight: Vector
    rising: Vector | None

    @classmethod
    def of(cls, nominal: Nominal) -> "Setpoints":
        model, z, u = nominal.model, nominal.z_star, nominal.u_star
        prefix, closed = nominal.station.prefix, tuple(nominal.closed_equations().tolist())
        names = [name for name in nominal.plant.setpoints if name.startswith(prefix)]
        if not all(closed):
            for name in (*nominal.plant.outputs, *nominal.states):
                if np.linalg.matrix_rank(_rows(nominal, [*names, name])[0]) > len(names):
                    names.append(name)
            return cls(names, np.empty((0, len(z))), np.empty(0), closed, np.ones(len(z)), None)

        W, (F, g) = whitening(model), model.jacobians(z, u)
        if np.linalg.cond(W @ F @ W.T) > 1e10:
            raise InputError("a plant with no loss has no one equilibrium for each u. Add a loss.")
        S, dz_du = _rows(nominal, names)[0], -np.linalg.solve(F, g)
        # The loss is least where it does not change with the controls that move no set-point.
        spare_controls = np.linalg.svd(S @ dz_du)[2][len(names) :]
        spare = spare_controls @ dz_du.T @ loss_matrix(model, z, u)
        S = np.vstack([S, spare])
        weight = 1 / (np.linalg.norm(S @ W.T, axis=1) * (energy_norm(model, z) or 1.0))
        rising = np.linalg.solve(S @ dz_du, np.eye(len(u))[0])
        direction = rising / np.linalg.norm(rising) if len(names) == 1 else None
        return cls(names, spare, spare @ z, closed, weight, direction)

    def conditions(self, nominal: Nominal, follow_estimate: bool = False) -> Conditions:
        S, r_0 = _rows(nominal, self.names)
        S, r_0 = np.vstack([S, self.spare]), np.append(r_0, np.zeros(len(self.spare)))
        S_by_e = self.sensitivity_to_sources(nominal) if follow_estimate else None
        return Conditions(S, r_0, self.weight, self.rising, self.closed, S_by_e)

    def values(self, nominal: Nominal) -> Vector:
        """Return r. What is no set-point of the plant comes from the operating point."""
        given = {name: nominal.values[name] for name in nominal.plant.setpoints}
        if not given.keys() >= set(self.names):
            S, r_0 = _rows(nominal, self.names)
            given = dict(zip(self.names, S @ nominal.z_star + r_0, strict=True)) | given
        return np.append([given[name] for name in self.names], self.spare_values)

    def sensitivity_to_sources(self, nominal: Nominal) -> Array:
        """Return ∂S/∂e.

        A set-point such as P = 3/2 V_d i_d has an input in it. An estimated source e then stands
        for a change of that input.
        """
        plant, n, point = nominal.plant, len(nominal.z_star), (nominal.z_star, nominal.u_star)
        S_by_e = np.zeros((n, len(self.weight), n))
        if set(self.names) <= set(plant.states):
            return S_by_e
        S, E = _rows(nominal, self.names)[0], sources(nominal.model, *point)
        S_by_input, E_by_input = [], []
        for name in plant.inputs:
            step = 1e-3 * (abs(nominal.values[name]) or 1.0)
            moved = {**nominal.values, name: nominal.values[name] + step}
            change = _rows(replace(nominal, values=moved), self.names)[0] - S
            if change.any():
                S_by_input.append(change / step)
                E_by_input.append((sources(model_of(plant, moved), *point) - E) / step)
        if S_by_input:
            S_by_e[:, : len(S)] = np.tensordot(np.linalg.pinv(E_by_input), S_by_input, 1)
        return S_by_e


def _rows(nominal: Nominal, names: list[str]) -> tuple[Matrix, Vector]:
    """Return S and r_0 for named states and outputs, by probing them along each state."""
    plant, z = nominal.plant, nominal.z_star
    if set(names) <= set(own := nominal.states):
        return np.eye(len(z))[[own.index(name) for name in names]], np.zeros(len(names))
    sizes = 2.0 ** np.ceil(np.log2(np.abs(z) + 1))
    # Two more probes test that the signals are linear, and the last one gives their offsets.
    probes = np.zeros((len(plant.states), len(z) + 3))
    probes[nominal.station.states] = np.column_stack([np.diag(sizes), z, 1.3 * sizes, 0 * z])
    with np.errstate(all="ignore"):
        named = dict(zip(plant.states, probes, strict=True))
        named |= plant.output_values(nominal.values, probes)
        values = np.array([np.broadcast_to(named[name], len(z) + 3) for name in names])
        S, r_0 = (values[:, : len(z)] - values[:, -1:]) / sizes, values[:, -1]
        error = np.abs(S @ probes[nominal.station.states] + r_0[:, None] - values).max(axis=1)
    for name, is_linear in zip(names, error <= 1e-9 * np.abs(values).max(axis=1), strict=True):
        if not is_linear:
            raise InputError(f"the set-point {name} is not linear in the states. Set a state.")
    return S, r_0
