"""Set-points as linear conditions on the state, S z + r_0 = r, which fix the operating point."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.codegen.trees import Sparse
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.sensors import Sensors
from pbcfmi.control.nominal.signal_forms import SignalForm, linear_rows, perturbed
from pbcfmi.core.arrays import Array, Matrix, Vector, is_singular
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import typical_norm, whitening
from pbcfmi.plants.operating_point import MARGIN
from pbcfmi.plants.phases import sharing_conditions
from pbcfmi.plants.plant import model_of
from pbcfmi.plants.port_hamiltonian import loss_matrix, lossless_state, sources


@dataclass(frozen=True)
class Conditions:
    """S z + r_0 = r, with a row for each set-point and then for each spare control."""

    S: Sparse[Matrix]
    r_0: Sparse[Vector]
    setpoints: int
    """How many of the rows are set-points."""
    weight: Vector
    """It scales each row, so that a miss counts by the energy that it stands for."""
    rising: Sparse[Vector | None]
    """The direction of u that raises the output, where there is only one set-point."""
    closed: tuple[bool, ...]
    """Whether each of the converter's equations has only states that the converter measures."""
    anchor: Sparse[Matrix | None]
    """A plant that integrates has no equilibrium of its own. It gets the source anchor · miss."""
    S_by_e: Sparse[Array | None]
    """∂S/∂e, if the estimated disturbances e change what a set-point means for the states."""
    by_input: Sparse[Array | None]
    """The derivative of [S, r_0] by each measured input, if one changes them."""

    def given(self, e: Vector, input_change: Vector) -> "Conditions":
        """Return them for estimated disturbances, and for inputs off their nominal values."""
        S, r_0 = self.S, self.r_0
        if self.S_by_e is not None:
            S = S + (self.S_by_e.T @ e).T
        if self.by_input is not None and len(input_change):
            change = (self.by_input.T @ input_change).T
            S, r_0 = S + change[:, :-1], r_0 + change[:, -1]
        return replace(self, S=S, r_0=r_0)


@dataclass(frozen=True)
class Setpoints:
    """A converter's set-points, with what is settled about them once, at the start of a run."""

    names: list[str]
    """A terminal of a grid gets more than its own, since it cannot solve the power flow."""
    closed: tuple[bool, ...]
    fixed: dict[str, SignalForm]
    """Those whose rows do not follow the nominal values."""
    measured_inputs: list[str]
    spare: Matrix
    """More rows of S, which give the spare controls to equal phases, or else to the least loss."""
    spare_values: Vector
    weight: Vector
    rising: Vector | None = None
    anchor: Matrix | None = None

    @classmethod
    def of(cls, nominal: Nominal, sensors: Sensors) -> "Setpoints":
        n, prefix = len(nominal.z_star), nominal.converter.prefix_of_signals
        closed = tuple(nominal.closed_equations().tolist())
        names = [name for name in nominal.plant.setpoints if name.startswith(prefix)]
        if sensors.gives_errors:
            return cls(names, closed, {}, [], np.empty((0, n)), np.empty(0), np.ones(len(names)))
        forms = {name: sensors.forms[name] for name in names if name in sensors.forms}
        for name, form in forms.items():
            if not form.is_linear and name not in sensors.names:
                raise InputError(
                    f"the set-point {name} is not linear in the states, so it must be measured. "
                    "Add controller.estimator, or set a state."
                )
        fixed = {
            name: form
            for name, form in forms.items()
            if name in sensors.of_the_state or not (form.is_linear and form.depends_on)
        }
        plain = cls(names, closed, fixed, sensors.inputs, np.empty((0, n)), np.empty(0), np.ones(n))
        return plain._with_the_plant(nominal) if all(closed) else plain._dispatched(nominal)

    def conditions(self, nominal: Nominal, follow_estimate: bool = False) -> Conditions:
        S, r_0 = self._rows(nominal)
        by_input = self.sensitivity_to_inputs(nominal, self.measured_inputs)
        return Conditions(
            S=np.vstack([S, self.spare]),
            r_0=np.append(r_0, np.zeros(len(self.spare))),
            setpoints=len(self.names),
            weight=self.weight,
            rising=self.rising,
            closed=self.closed,
            anchor=self.anchor,
            S_by_e=self.sensitivity_to_sources(nominal) if follow_estimate else None,
            by_input=by_input if self.measured_inputs else None,
        )

    def values(self, nominal: Nominal) -> Vector:
        """Return r. What is no set-point of the plant comes from the operating point."""
        given = {name: nominal.values[name] for name in nominal.plant.setpoints}
        if not given.keys() >= set(self.names):
            S, r_0 = self._rows(nominal)
            given = dict(zip(self.names, S @ nominal.z_star + r_0, strict=True)) | given
        return np.append([given[name] for name in self.names], self.spare_values)

    def sensitivity_to_inputs(self, nominal: Nominal, inputs: list[str]) -> Array:
        """Return the derivative of [S, r_0] by each of these inputs."""
        derivatives = np.zeros((len(inputs), len(self.weight), len(nominal.z_star) + 1))
        if self.fixed.keys() == set(self.names):
            return derivatives
        for derivative, name in zip(derivatives, inputs, strict=True):
            moved = replace(nominal, values=perturbed(nominal.values, name))
            change = np.column_stack(self._rows(moved)) - np.column_stack(self._rows(nominal))
            derivative[: len(change)] = change / (moved.values[name] - nominal.values[name])
        return derivatives

    def sensitivity_to_sources(self, nominal: Nominal) -> Array:
        """Return ∂S/∂e.

        A set-point such as P = 3/2 V_d i_d has an input in it. Unless that input is measured, an
        estimated disturbance e stands for a change of it.
        """
        plant, n, point = nominal.plant, len(nominal.z_star), (nominal.z_star, nominal.u_star)
        inputs = [name for name in plant.inputs if name not in self.measured_inputs]
        S_by_input = self.sensitivity_to_inputs(nominal, inputs)[..., :n]
        moves_S = S_by_input.any(axis=(1, 2))
        if not moves_S.any():
            return np.zeros((n, len(self.weight), n))
        E_by_input = []
        for name in np.array(inputs)[moves_S]:
            moved = perturbed(nominal.values, name)
            change = sources(model_of(plant, moved), *point) - sources(nominal.model, *point)
            E_by_input.append(change / (moved[name] - nominal.values[name]))
        return np.tensordot(np.linalg.pinv(E_by_input), S_by_input[moves_S], 1)

    def _rows(self, nominal: Nominal) -> tuple[Matrix, Vector]:
        moving = [name for name in self.names if name not in self.fixed]
        S, r_0, _ = linear_rows(nominal, moving)
        rows = dict(zip(moving, zip(S, r_0, strict=True), strict=True))
        rows |= {name: (form.S, form.r_0) for name, form in self.fixed.items()}
        S, r_0 = (np.array([rows[name][k] for name in self.names]) for k in (0, 1))
        return S, r_0

    def _dispatched(self, nominal: Nominal) -> "Setpoints":
        """Add signals until they fix the converter's whole state."""
        names = list(self.names)
        for name in (*nominal.plant.outputs, *nominal.states):
            if np.linalg.matrix_rank(linear_rows(nominal, [*names, name])[0]) > len(names):
                names.append(name)
        return replace(self, names=names)

    def _with_the_plant(self, nominal: Nominal) -> "Setpoints":
        model, z, u, count = nominal.model, nominal.z_star, nominal.u_star, len(self.names)
        W, (F, g), S = whitening(model), model.jacobians(z, u), self._rows(nominal)[0]
        anchor = None
        if is_singular(W @ F @ W.T):
            rate = np.abs(W @ F @ W.T).max() or np.abs(W @ g).max() / (
                typical_norm(model, z) or 1.0
            )
            anchor = rate * np.linalg.solve(W, np.linalg.pinv(S @ W.T))
            if is_singular(W @ (F := F - anchor @ S) @ W.T):
                raise InputError(
                    "a plant with no loss has no one equilibrium for each u. Add a loss."
                )
        dz_du = -np.linalg.solve(F, g)

        # The loss is least where it does not change with the controls that move no set-point.
        spare_controls = np.linalg.svd(S @ dz_du)[2][count:]
        spare = spare_controls @ dz_du.T @ loss_matrix(model, z, u)
        units = [nominal.plant.states[name] for name in nominal.states]
        sharing = sharing_conditions(model, z, u, units) if len(spare) else spare
        if len(sharing) == len(spare) and np.allclose(sharing @ z, 0, atol=1e-6 * np.abs(z).max()):
            spare = sharing
        room = np.minimum(u - nominal.low, nominal.high - u) / (nominal.high - nominal.low)
        is_at_a_limit = len(spare) > 0 and room.min() < 1.001 * MARGIN
        S = np.vstack([S, spare])
        rising = np.linalg.solve(S @ dz_du, np.eye(len(u))[0])
        return replace(
            self,
            spare=spare,
            spare_values=spare @ (lossless_state(model, z, u, units) if is_at_a_limit else z),
            weight=1 / (np.linalg.norm(S @ W.T, axis=1) * (typical_norm(model, z) or 1.0)),
            rising=rising / np.linalg.norm(rising) if count == 1 and not is_at_a_limit else None,
            anchor=None if anchor is None else np.pad(anchor, [(0, 0), (0, len(spare))]),
        )
