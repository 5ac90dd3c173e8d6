"""A plant's equation over a run, in which events and profiles change some of its numbers."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.core.timing import Matrix, Values, Vector
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.core.tracing.trees import Sparse, Template, flat
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of


@dataclass(frozen=True)
class Dynamics:
    """dz/dt = M⁻¹ f(z, u)."""

    model: Sparse[Model]
    M_inverse: Sparse[Matrix]

    def rate(self, z: Vector, u: Vector) -> Vector:
        return self.M_inverse @ self.model.f(z, u)


class MovingPlant:
    """`template` has the first dynamics, and `curve` the numbers in it that change."""

    def __init__(self, plant: Plant, actual: Timeline) -> None:
        def dynamics(p: Values) -> Dynamics:
            model = model_of(plant, p)
            return Dynamics(model, np.linalg.inv(model.mass))

        _, changing, self.curve = actual.map_varying(lambda p: flat(dynamics(p)))
        self.template = Template(dynamics(actual.at(actual.curve.times[0])), changing)
        self.plant, self.actual = plant, actual
