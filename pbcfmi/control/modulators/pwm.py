"""Pulse-width modulation, and the ripple that it leaves at a sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.core.arrays import Vector
from pbcfmi.fmi.slave import CompiledSlave, Slave
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class Pwm:
    """Centre-aligned pulses, with one period in each step and carriers that are spread evenly.

    The samples fall midway between two pulses of the first control.
    """

    def slaves(self, duties: Mapping[str, str]) -> Iterator[Slave]:
        """Yield one for each control. `duties` has the name under which its duty cycle is logged.

        Its outputs are the level at the sample, the two instants at which that flips, and the duty.
        """
        modulate = native.library(native.template(__package__, "pwm.c").template).modulate
        for (name, duty), shift in zip(duties.items(), carrier_shifts(len(duties)), strict=True):
            yield CompiledSlave(modulate, np.array([shift]), [name], [name, "t_on", "t_off", duty])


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
