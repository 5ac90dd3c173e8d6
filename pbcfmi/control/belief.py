"""What each controller takes the plant to be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.form import mass
from pbcfmi.plants.model import Plant, PortHamiltonian, Station


@dataclass(frozen=True)
class Belief:
    """What one station's controller takes the plant to be, and where it wants it."""

    plant: Plant
    station: Station
    values: Values
    model: PortHamiltonian
    """With the station's own states and controls only, as are z and u."""
    z: Array
    u: Array
    low: Array
    high: Array
    e: Array | None = None
    """What an estimator has added to the model's sources."""

    def with_estimate(self, e: Array) -> "Belief":
        """With e added to its model's constant sources."""
        own = self.model
        model = PortHamiltonian(own.M, own.J, own.R, [own.E + e, *own.E_u], own.P)
        return replace(self, model=model, e=e if self.e is None else self.e + e)

    @property
    def states(self) -> list[str]:
        return [list(self.plant.states)[k] for k in self.station.states]

    @property
    def controls(self) -> list[str]:
        return [list(self.plant.controls)[k] for k in self.station.controls]

    def value(self, name: str) -> float:
        return self.values[self.station.prefix + name]

    def closed_equations(self) -> Array:
        """For each of its states, whether its equation has none but the station's own."""
        own = self.station.states
        if len(own) == len(self.plant.states):
            return np.ones(len(own), dtype=bool)
        whole = self.plant.matrices(self.values)
        coupled = whole.J[:, own].any(axis=0) | (whole.R[own] != 0) | (mass(whole)[own] != 0)
        return ~np.delete(coupled, own, axis=1).any(axis=1)


def beliefs(plant: Plant, stations: Sequence[Station], values: Values) -> list[Belief]:
    """From the estimates and set-points in `values`."""
    model, z = plant.matrices(values), np.asarray(plant.reference(values, values), dtype=float)
    u, (low, high) = model.control(z), np.array(list(plant.controls.values())).T
    found = []
    for station in stations:
        i, j = np.array(station.states), np.array(station.controls)
        J = model.J[np.append(0, j + 1)[:, None, None], i[:, None], i]
        M, E = mass(model)[i[:, None], i], [model.E[i], *model.E_u[j[:, None], i]]
        own = PortHamiltonian(M, J, model.R[i[:, None], i], E, model.P[i])
        found.append(Belief(plant, station, values, own, z[i], u[j], low[j], high[j]))
    return found
