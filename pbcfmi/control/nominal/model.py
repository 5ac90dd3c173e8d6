"""The nominal model: what each controller takes the plant to be, and where it wants it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Values, Vector
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Converter, Plant, model_of, operating_state
from pbcfmi.plants.port_hamiltonian import part_of


@dataclass(frozen=True)
class Nominal:
    """One converter's view of the plant. The model and the vectors have only its own signals."""

    plant: Plant
    converter: Converter
    values: Values
    """The estimates of the plant's parameters and inputs, and the set-points."""
    model: Model
    z_star: Vector
    u_star: Vector
    low: Vector
    high: Vector

    @cached_property
    def design(self) -> Design:
        M_inverse = np.linalg.inv(self.model.mass)
        return Design(self.model, M_inverse, self.z_star, self.u_star, self.low, self.high)

    @property
    def states(self) -> list[str]:
        return [list(self.plant.states)[k] for k in self.converter.states]

    @property
    def controls(self) -> list[str]:
        return [list(self.plant.controls)[k] for k in self.converter.controls]

    def closed_equations(self) -> Vector:
        """Return, for each of its states, whether that equation has only the converter's states."""
        states = self.converter.states
        if len(states) == len(self.plant.states):
            return np.ones(len(states), dtype=bool)
        grid = self.plant.matrices(self.values)
        is_coupled = (
            grid.J[:, states].any(axis=0) | (grid.R[states] != 0) | (grid.mass[states] != 0)
        )
        return ~np.delete(is_coupled, states, axis=1).any(axis=1)


def nominal_models(plant: Plant, converters: Sequence[Converter], values: Values) -> list[Nominal]:
    """Return one for each converter, from the estimates and the set-points in `values`."""
    model, z_star = model_of(plant, values), operating_state(plant, values)
    u_star = model.control(z_star)
    low, high = np.array(list(plant.controls.values()), dtype=float).T
    nominals = []
    for converter in converters:
        i, j = converter.states, converter.controls
        # Only a DC grid has several converters, and it is given by its matrices.
        part = model if len(i) == len(z_star) else part_of(model, i, j)  # type: ignore[arg-type]
        vectors = z_star[i], u_star[j], low[j], high[j]
        nominals.append(Nominal(plant, converter, values, part, *vectors))
    return nominals
