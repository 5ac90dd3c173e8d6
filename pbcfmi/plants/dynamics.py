"""A plant as compiled code needs it: its rates, and what its sensors read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pbcfmi.codegen.trees import Code, Sparse, Template, flat
from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.core.timing import Timeline
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of, signal_values


@dataclass(frozen=True)
class Dynamics:
    """dz/dt = M⁻¹ f(z, u)."""

    model: Sparse[Model]
    M_inverse: Sparse[Matrix]

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model, np.linalg.inv(model.mass))

    def rate(self, z: Vector, u: Vector) -> Vector:
        return self.M_inverse @ self.model.f(z, u)


@dataclass(frozen=True)
class Readout:
    """Named states, outputs and inputs, as a function of z and u."""

    names: tuple[str, ...]
    p: Sparse[dict[str, Any]]
    plant: Code

    @classmethod
    def of(cls, plant: Plant, names: Sequence[str], p: Values) -> Self:
        values = {name: np.float64(p[name]) for name in (*plant.parameters, *plant.inputs)}
        return cls(tuple(names), values, plant._code)

    def __call__(self, z: Vector, u: Vector) -> Vector:
        return signal_values(self.plant.value, self.names, self.p, z, u)


class MovingPlant:
    """`template` has the first dynamics, and `curve` the numbers in it that change."""

    def __init__(self, plant: Plant, actual: Timeline) -> None:
        def dynamics(p: Values) -> Dynamics:
            return Dynamics.of(model_of(plant, p))

        _, changing, self.curve = actual.map_varying(lambda p: flat(dynamics(p)))
        self.template = Template(dynamics(actual.at(actual.curve.times[0])), changing)
        self.plant, self.actual = plant, actual
