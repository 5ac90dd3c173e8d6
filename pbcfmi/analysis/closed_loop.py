"""A plant under its control laws: over a run, and frozen at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcfmi.control.belief import Belief, beliefs
from pbcfmi.control.continuous import Continuous
from pbcfmi.control.law import Law
from pbcfmi.control.sampled.diagram import Diagram
from pbcfmi.core.timing import Array, Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.model import Plant, PortHamiltonian, stations


@dataclass(frozen=True)
class Setup:
    plant: Plant
    laws: Sequence[Law]
    """One for each station."""
    actual: Timeline
    """The plant's parameters and inputs."""
    believed: Timeline
    """The controllers' estimates of those, and the set-points."""
    delay: int
    diode: bool = False
    """Whether the first state, a current, cannot reverse."""

    @cached_property
    def diagrams(self) -> list[Diagram]:
        first = self.beliefs(self.believed.at(self.believed.curve.times[0]))
        return [Diagram(law, b, self.delay) for law, b in zip(self.laws, first, strict=True)]

    @cached_property
    def current_limits(self) -> Array:
        """For each state; infinite where there is none."""
        limits = np.full(len(self.plant.states), np.inf)
        for diagram in (diagram for diagram in self.diagrams if diagram.law.limit):
            own = diagram.law.current_limits(diagram.first)
            limits[diagram.first.station.states] = np.where(own > 0, own, np.inf)
        return limits

    @property
    def is_extended(self) -> bool:
        """Whether a law has an estimator, a ramp or a current limit."""
        return any(law.tracks or law.limit for law in self.laws)

    def at(self, t: float) -> "ClosedLoop":
        return ClosedLoop(self, self.actual.at(t), self.believed.at(t))

    def beliefs(self, believed: Values) -> list[Belief]:
        return beliefs(self.plant, stations(self.plant), believed)

    def continuous(self, believed: Sequence[Belief]) -> Continuous:
        parts = [law.continuous(belief) for law, belief in zip(self.laws, believed, strict=True)]
        return Continuous.join(parts, stations(self.plant), len(self.plant.states))


@dataclass(frozen=True)
class ClosedLoop:
    setup: Setup
    actual: Values
    believed: Values
    settled: Belief | None = None
    """With an estimator: what the controller believes once that has settled."""

    @cached_property
    def model(self) -> PortHamiltonian:
        return self.setup.plant.matrices(self.actual)

    @cached_property
    def beliefs(self) -> list[Belief]:
        return [self.settled] if self.settled else self.setup.beliefs(self.believed)

    @cached_property
    def law(self) -> Continuous:
        return self.setup.continuous(self.beliefs)

    @cached_property
    def reference(self) -> Array:
        """z*, with the states that no controller measures."""
        return np.asarray(self.setup.plant.reference(self.believed, self.believed), dtype=float)


def jacobian(A_z: Array, B_u: Array, law: Continuous, M_1: Array, M_2: Array) -> Array:
    """Of (dz/dt, dξ/dt), where δ(dz/dt) = A_z δz + B_u δu and w has the slopes M_1 and M_2."""
    n, B_v = len(A_z), B_u * M_1
    v = np.hstack([law.K - law.D @ A_z, law.C])
    if law.D.any():
        v = np.linalg.solve(np.eye(len(M_1)) + law.D @ B_v, v)
    plant = B_v @ v
    plant[:, :n] += A_z
    controller = np.hstack([law.B, law.A - law.Lambda * M_2 @ law.C_s])
    return np.vstack([plant, controller + law.H @ plant + law.W * (M_1 - 1) @ v])
