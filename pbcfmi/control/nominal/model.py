"""The nominal model: what each controller takes the plant to be, and where it wants it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Values, Vector
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Converter, Plant, model_of, operating_state, whole
from pbcfmi.plants.port_hamiltonian import part_of


@dataclass(frozen=True)
class Nominal:
    """One converter's view of the plant. The model and the vectors have only its own signals."""

    whole: Plant
    converter: Converter
    common_values: Values
    """The estimates of the whole plant's parameters and inputs, and the set-points."""
    values: Values
    """Those with the converter's own estimates."""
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
    def plant(self) -> Plant:
        """All that its controller knows of the plant."""
        return self.converter.plant or self.whole

    @property
    def places(self) -> tuple[list[int], list[int]]:
        """Where its states and its controls are among those of `plant`."""
        its = whole(self.plant) if self.converter.plant else self.converter
        return its.states, its.controls

    @property
    def states(self) -> list[str]:
        return [list(self.whole.states)[k] for k in self.converter.states]

    @property
    def controls(self) -> list[str]:
        return [list(self.whole.controls)[k] for k in self.converter.controls]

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
    nominals, of_the_whole = [], cache(partial(_at_its_setpoints, plant, values))
    for converter in converters:
        believed, i, j = converter.believed(values), converter.states, converter.controls
        if converter.plant:
            own = _at_its_setpoints(converter.plant, believed)
        else:
            model, z_star, u_star, low, high = of_the_whole()
            # Only a DC grid is dispatched as a whole, and it is given by its matrices.
            part = model if len(i) == len(z_star) else part_of(model, i, j)  # type: ignore[arg-type]
            own = part, z_star[i], u_star[j], low[j], high[j]
        nominals.append(Nominal(plant, converter, values, believed, *own))
    return nominals


def _at_its_setpoints(plant: Plant, values: Values) -> tuple[Model, Vector, Vector, Vector, Vector]:
    """Return the model, z*, u*, and the limits of u."""
    model, z_star = model_of(plant, values), operating_state(plant, values)
    low, high = np.array(list(plant.controls.values()), dtype=float).T
    return model, z_star, model.control(z_star), low, high
