"""A plant as design and analysis see it, with the states that only drift taken as inputs."""

from collections.abc import Mapping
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


class WithoutSlowStates(Plant):
    """`first` has the value at which each slow state starts."""

    def __init__(self, whole: Plant, first: Mapping[str, float]) -> None:
        self._whole, self._slow = whole, list(first)
        self.states = {name: unit for name, unit in whole.states.items() if name not in first}
        self.inputs = {**whole.inputs, **{n: (x, whole.states[n]) for n, x in first.items()}}
        self.controls, self.parameters = whole.controls, whole.parameters
        self.setpoints, self.outputs = whole.setpoints, whole.outputs
        self._fast = [k for k, name in enumerate(whole.states) if name not in first]

    def mass(self, p: Values) -> Matrix:
        M = model_of(self._whole, p).mass
        if np.delete(M[self._fast], self._fast, axis=1).any():
            raise InputError(
                "plant.slow: M couples a slow state to another. Name both, or neither."
            )
        return M[np.ix_(self._fast, self._fast)]

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> Vector:
        return gathered(self._whole.right_hand_side(p, self._whole_state(p, z), u))[self._fast]

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return self._whole.output_values(p, self._whole_state(p, z))

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        return {n: np.asarray(G)[self._fast] for n, G in self._whole.output_matrices(p).items()}

    def _model(self, p: Values) -> Model:
        if not (form := form_of(model_of(self._whole, p))):
            return self._smooth_model(p)
        # What the slow states add to the other equations becomes sources.
        slow, fast = self._whole_state(p, np.zeros(len(self._fast))), self._fast
        E = np.vstack([(form.J[0] - form.R) @ slow + form.E, form.g(slow).T])[:, fast]
        J, R = form.J[:, fast][:, :, fast], form.R[np.ix_(fast, fast)]
        return PortHamiltonian(self.mass(p), J, R, E, form.P[fast])

    @cached_property
    def _code(self) -> Code:
        return Code(self, (self._whole._code, *self._slow, *self.outputs))

    def _whole_state(self, p: Mapping[str, Any], z: Array) -> Array:
        named = {**p, **dict(zip(self.states, z, strict=True))}
        rows = [named[name] for name in self._whole.states]
        return np.array(np.broadcast_arrays(*rows)) if np.ndim(z) > 1 else gathered(rows)
