"""Two blocks that let a law for continuous conduction work in discontinuous conduction too.

There the current starts from 0 in each period. Its sample in the middle of the pulse is then
proportional to the duty cycle, and its mean to the square of that. With the duty cycle u_I that
continuous conduction would need, and the current I at the boundary:

    sample = I u/u_I,    mean = I (u/u_I)²

The first block shows the law that mean and u_I. The second turns the law's u_I into u.
In continuous conduction, neither changes anything.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.control.blocks.block import Block, History, Sample
from pbcfmi.control.nominal.boundary import Boundary
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Vector

_FAINT = 0.02
"""A sample below this fraction of I is mostly noise, and u_I then tends to the nominal u*."""
_CLEARLY_CONTINUOUS = 1.25  # as a multiple of I
_NO_CURRENT = 1e-8  # as a fraction of I; the square root needs a slope there


@dataclass(frozen=True)
class _Raised(History):
    """The controls of earlier samples, as they would have been in continuous conduction."""

    actual: History
    shortfall: Vector

    def __getitem__(self, age: Any) -> Vector:
        return self.actual[age] + self.shortfall


@dataclass(frozen=True)
class MeanCurrent(Block[None]):
    """Find the mean of a discontinuous current, and the duty cycle u_I."""

    name = "mean current"

    boundary: Boundary
    place: int
    """Where the current is among the measurements."""
    is_early: int
    """It is 1 if the sampled pulse is that of the step which the law takes to be the next."""

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        current, boundary = sample.measurements[self.place], self.boundary.at(sample.u_star[0])
        u = sample.past[sample.timing.delay - self.is_early]
        conducting = np.clip(self.boundary.conducting(current, u[0]), 0.0, 1.0)
        faint = _FAINT * (1 - conducting)
        u_continuous = np.minimum((u + faint * sample.u_star) / (conducting + faint), sample.high)
        shortfall = np.where(conducting < 1, u_continuous - u, 0.0)
        means = [
            y * conducting if k == self.place else y for k, y in enumerate(sample.measurements)
        ]
        was_light = sample.previous.exists & (sample.previous.z[self.boundary.current] < boundary)
        return None, replace(
            sample,
            measurements=gathered(means),
            above_the_mean=np.eye(len(sample.z))[self.boundary.current]
            * (current - means[self.place]),
            past=_Raised(sample.past.controls, sample.past, shortfall),
            is_estimate_stale=was_light & (current > _CLEARLY_CONTINUOUS * boundary),
        )


@dataclass(frozen=True)
class DiscontinuousDuty(Block[None]):
    """Shorten the pulse to give the wanted mean current i*: u = u_I min(1, √(i*/I)).

    If i* jumps past I, the current is known to start from 0, and one long pulse can bring it there.
    """

    name = "light load"

    boundary: Boundary

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        k, boundary = self.boundary.current, self.boundary.at(sample.u_star[0])
        shortened = sample.u * np.sqrt(np.clip(sample.z_star[k] / boundary, _NO_CURRENT, 1.0))
        rise_by_u = sample.h * (sample.M_inverse @ sample.model.jacobians(sample.z, sample.u)[1])[k]
        lacking = sample.z_star[k] - np.maximum(sample.state_after_the_delay()[k], boundary)
        lengthened = np.maximum(sample.u, sample.u_star + lacking / rise_by_u)
        was_light = np.minimum(sample.z[k], sample.previous.z[k]) < boundary
        u = np.where(was_light & (lacking > 0), lengthened, shortened)
        return None, replace(sample, u=np.clip(u, sample.low, sample.high))
