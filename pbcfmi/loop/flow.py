"""A plant's flow, which carries its state over an interval under given controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.plants.model import Model, state_scales, whitening
from pbcfmi.plants.plant import Plant, signal_jacobians, signal_values


class Motion(NamedTuple):
    """The change of a flow's state w = (z, y) over an interval, and the Jacobians of that change.

    Near a steady state a short step changes w very little, so only the change itself has digits.
    """

    change: Vector
    by_state: Matrix
    by_control: Matrix
    by_force: Matrix
    """A force is a constant that is added to M dz/dt."""
    duration: float
    """In s. It is the length that was asked for, unless the control is a frequency."""


@dataclass(frozen=True)
class Flow:
    """Its state is the plant's z, followed by the samples y of any other measured signals."""

    plant: Plant
    values: Values
    """The plant's true parameters and inputs."""
    model: Model
    """The averaged equation at those values, which also gives the states' scales."""
    measured: Sequence[str]
    """The names of y."""

    precision: ClassVar[float] = 1e-8
    """Rounding may keep Newton's steps from getting shorter than this fraction of the scales."""

    @property
    def size(self) -> int:
        return len(self.plant.states) + len(self.measured)

    def place_of(self, sensor: str) -> int:
        """Return where a measurement lies in w."""
        return [*self.plant.states, *self.measured].index(sensor)

    def scales(self, w: Vector) -> Vector:
        """Return what counts as large near w, for as many of its first entries as matter."""
        return state_scales(self.model, w[: len(self.plant.states)])

    def over(self, w: Vector, u: Vector, h: float) -> Motion:
        """Carry the state over an interval of length h, and sample y."""
        raise NotImplementedError


@dataclass(frozen=True)
class AveragedFlow(Flow):
    """It integrates M dz/dt = f(z, u) by the matrix exponential of F = ∂f/∂z.

        z⁺ − z = ∫ exp(M⁻¹F t) dt M⁻¹ f(z, u),   from 0 to h

    That is exact if f is linear in z, as it is unless a source or a load is nonlinear.
    For any other f it is of second order, and its steady states and their Jacobians are exact.
    """

    mass_factors: Vector | float = 1.0
    """They multiply the inductances and capacitances, as their tolerances do."""

    def over(self, w: Vector, u: Vector, h: float) -> Motion:
        n, W = len(self.model.M), whitening(self.model) / np.sqrt(self.mass_factors)
        (z, y), (F, g) = (w[:n], w[n:]), self.model.jacobians(w[:n], u)
        generator = np.zeros((2 * n, 2 * n))
        generator[:n] = np.hstack([h * W @ F @ W.T, np.eye(n)])
        z_by_force = h * W.T @ scipy.linalg.expm(generator)[:n, n:] @ W
        dz = z_by_force @ self.model.f(z, u)

        at_the_end = self.plant, self.measured, self.values, z + dz, u
        y_by_z, y_by_u = signal_jacobians(*at_the_end)
        by_force = np.vstack([z_by_force, y_by_z @ z_by_force])
        by_state, by_control = np.hstack([by_force @ F, -np.eye(len(w))[:, n:]]), by_force @ g
        by_state[n:, :n] += y_by_z
        by_control[n:] += y_by_u
        change = np.append(dz, signal_values(*at_the_end) - y)
        return Motion(change, by_state, by_control, by_force, h)
