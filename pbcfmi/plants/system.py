"""A plant of several converters, each of which is known to its controller by its own equations."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.codegen.trees import Code
from pbcfmi.core.arrays import Array, Matrix, Values, Vector, equilibration, is_singular
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import Model, whitening
from pbcfmi.plants.plant import (
    Plant,
    model_of,
    operating_state,
    signal_jacobians,
)


class System(Plant):
    """It has the equations of the whole plant, and knows its converters."""

    def __init__(self, whole: Plant) -> None:
        self._whole = whole
        self.states, self.controls, self.outputs = whole.states, whole.controls, whole.outputs
        self.parameters, self.inputs = whole.parameters, whole.inputs
        self.setpoints, self._phases_share = whole.setpoints, whole._phases_share

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> ArrayLike:
        return self._whole.right_hand_side(p, z, u)

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return self._whole.output_values(p, z)

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        return self._whole.output_matrices(p)

    def reference(self, p: Values, setpoint: Values) -> Vector:
        """Return each converter's own operating point, with the other states at rest between them.

        That is no equilibrium of the whole, unless all estimates are right.
        """
        z, u = np.ones(len(self.states)), np.zeros(len(self.controls))
        for converter in self._converters:
            assert converter.plant
            values = converter.believed({**p, **setpoint})
            z[converter.states] = own = operating_state(converter.plant, values)
            u[converter.controls] = model_of(converter.plant, values).control(own)
        claimed = [k for converter in self._converters for k in converter.states]
        free, model = np.setdiff1d(np.arange(len(z)), claimed), model_of(self, p)
        W = whitening(model)[np.ix_(free, free)]
        for _ in range(20 if len(free) else 0):
            F = model.jacobians(z, u)[0][np.ix_(free, free)]
            step = W.T @ np.linalg.lstsq(W @ F @ W.T, -W @ model.f(z, u)[free])[0]
            z[free] += step
            if np.abs(step).max() <= 1e-10 * np.abs(z).max():
                break
        return z

    def _model(self, p: Values) -> Model:
        """Each converter's part asks for the same model in turn, so the last one is kept."""
        values = tuple(p[name] for name in (*self.parameters, *self.inputs))
        if not self._last_model or self._last_model[0] != values:
            self._last_model = values, model_of(self._whole, p)
        return self._last_model[1]

    def _modulation(self, u: Vector) -> float | None:
        return self._whole._modulation(u)

    @cached_property
    def _code(self) -> Code:
        return self._whole._code

    @property
    def _identity(self) -> object:
        return self._whole._identity


def acting_on(plant: Plant, p: Values) -> dict[str, list[str]]:
    """Name the states and controls in each state's equation, and those in each output."""
    model, names = model_of(plant, p), np.array([*plant.states, *plant.controls])
    low, high = np.transpose(list(plant.controls.values()))
    random, is_there = np.random.default_rng(0), np.False_
    for size in (1.0, 1e3):  # a term may be clamped at one of these
        z = size * random.uniform(1, 2, len(plant.states))
        u = low + (high - low) * random.random(len(low))
        with np.errstate(all="ignore"):
            of_outputs = signal_jacobians(plant, plant.outputs, p, z, u)
            is_there = is_there | (np.block([[*model.jacobians(z, u)], [*of_outputs]]) != 0)
    rows = zip([*plant.states, *plant.outputs], np.asarray(is_there), strict=True)
    return {name: names[row].tolist() for name, row in rows}


def common_operating_point(plant: Plant, values: Values) -> dict[str, float] | None:
    """Return the states and controls that meet all set-points together, if just one point does."""
    if len(plant.setpoints) < len(plant.controls):
        return None
    with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        model, z = model_of(plant, values), operating_state(plant, values)
        u = model.control(z)
        by_z, by_u = signal_jacobians(plant, plant.setpoints, values, z, u)
        jacobian = np.block([[*model.jacobians(z, u)], [by_z, by_u]])
        without_units = jacobian * np.outer(*equilibration(jacobian))
        if np.isfinite(without_units).all() and not is_singular(without_units):
            return dict(zip([*plant.states, *plant.controls], [*z, *u], strict=True))
    return None
