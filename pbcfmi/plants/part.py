"""A part of a plant, which takes the rest as inputs."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code
from pbcfmi.core.arrays import Array, Matrix, Values, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, form_of


class Part(Plant):
    """The equations of some states, such as those of one converter, or those that do not drift."""

    def __init__(
        self,
        whole: Plant,
        own: Collection[str],
        neighbours: Mapping[str, float],
        setpoints: Collection[str],
    ) -> None:
        """`own` names its states, controls and outputs.

        `neighbours` has a first value for each other state or control that acts on those.
        """
        self._whole, self._phases_share = whole, whole._phases_share
        self.states = {name: unit for name, unit in whole.states.items() if name in own}
        self.controls = {name: ends for name, ends in whole.controls.items() if name in own}
        self.outputs = {name: unit for name, unit in whole.outputs.items() if name in own}
        self.setpoints = {name: whole.setpoints[name] for name in setpoints}
        self.parameters = whole.parameters
        self.inputs = {name: (x, whole.states.get(name, "")) for name, x in neighbours.items()}
        self.inputs = {**whole.inputs, **self.inputs}
        self._rows = [k for k, name in enumerate(whole.states) if name in own]
        self._columns = [j for j, name in enumerate(whole.controls) if name in own]
        self._neighbours = list(neighbours)
        # What does not act on this part may have any value.
        self._idle = {name: sum(ends) / 2 for name, ends in whole.controls.items()}
        self._idle |= dict.fromkeys(whole.states, 1.0)

    @classmethod
    def without_slow_states(cls, whole: Plant, first: Mapping[str, float]) -> "Part":
        """Return the plant as design and analysis see it, with each slow state's first value."""
        signals = [*whole.states, *whole.controls, *whole.outputs]
        return cls(whole, [name for name in signals if name not in first], first, whole.setpoints)

    def mass(self, p: Values) -> Matrix:
        return self._own_mass(model_of(self._whole, p))

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> Vector:
        whole_z = self._joined(self._whole.states, p, self.states, z)
        whole_u = self._joined(self._whole.controls, p, self.controls, u)
        return gathered(self._whole.right_hand_side(p, whole_z, whole_u))[self._rows]

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        whole_z = self._joined(self._whole.states, p, self.states, z)
        values = self._whole.output_values({**self._idle, **p}, whole_z)
        return {name: values[name] for name in self.outputs}

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        own = np.ix_(self._rows, self._columns)
        return {name: np.asarray(G)[own] for name, G in self._whole.output_matrices(p).items()}

    def _model(self, p: Values) -> Model:
        if not (form := form_of(model_of(self._whole, p))):
            return self._smooth_model(p)
        rows, columns = self._rows, self._columns
        z = self._joined(self._whole.states, p, self.states, np.zeros(len(rows)))
        u = self._joined(self._whole.controls, p, self.controls, np.zeros(len(columns)))
        # The other controls join J_0, and what the other states add becomes sources.
        J, R, E_u = form.J[:, rows], form.R[rows], form.E_u[:, rows]
        J = np.concatenate([[J[0] + np.tensordot(u, J[1:], 1)], J[1:][columns]])
        E = np.vstack([form.E[rows] + u @ E_u - R @ z, E_u[columns]]) + J @ z
        return PortHamiltonian(self._own_mass(form), J[:, :, rows], R[:, rows], E, form.P[rows])

    @cached_property
    def _code(self) -> Code:
        names = self.states, self.controls, self.inputs, self.outputs
        return Code(self, (self._whole._code, *map(tuple, names)))

    def _own_mass(self, whole: Model) -> Matrix:
        M, names = whole.mass[self._rows], list(self._whole.states)
        for row, column in np.argwhere(M):
            if column not in self._rows:
                raise InputError(
                    f"M couples {names[self._rows[row]]} to {names[column]}, so they cannot be "
                    "parted. Name both, or neither."
                )
        return M[:, self._rows]

    def _joined(
        self, names: Iterable[str], p: Mapping[str, Any], own: Iterable[str], values: Array
    ) -> Array:
        """Return the whole plant's z or u, from the values of its own and of its neighbours."""
        known = {**self._idle, **{name: p[name] for name in self._neighbours}}
        known |= dict(zip(own, values, strict=True))
        rows = [known[name] for name in names]
        return np.array(np.broadcast_arrays(*rows)) if np.ndim(values) > 1 else gathered(rows)
