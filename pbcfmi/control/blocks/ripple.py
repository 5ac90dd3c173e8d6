"""Sampling under shifted carriers, where one instant cannot be the middle of every pulse."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Vector
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class RippleRemoval(Block[None]):
    """Take the switching ripple out of the measurement: z − h M⁻¹ g(z) δ(u)."""

    name = "ripple"

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        ripple = ripple_at_a_sample(sample.model, sample.z, sample.past[0], sample.h)
        return None, sample.measuring(sample.z - ripple)


def carrier_shifts(count: int) -> Vector:
    """Return the delays of carriers that are spread evenly, in periods."""
    return np.arange(count) / count


def ripple_at_a_sample(model: Model, z: Vector, duty: Vector, period: float) -> Vector:
    """Return the state less its mean over a steady period."""
    since_the_middle = 0.5 - carrier_shifts(len(duty))  # of each switch's pulse, in periods
    distance = np.abs(since_the_middle)
    # The integral of a switch's state less its duty cycle is a triangle with no mean.
    triangle = np.minimum(distance * (1 - duty), (0.5 - distance) * duty) * np.sign(
        since_the_middle
    )
    return period * np.linalg.solve(model.mass, model.jacobians(z, duty)[1] @ triangle)
