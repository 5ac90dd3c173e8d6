"""Noticing a sensor whose reading has frozen."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Count, Guess

SETTLING = 8
"""The number of samples that the estimate is given to settle, after a reading has changed."""


@dataclass(frozen=True)
class StuckState:
    last_reading: Vector
    settling: Count[Vector]
    """How many of those samples are left."""
    e_settled: Guess[Vector]
    """The estimate at their end."""


@dataclass(frozen=True)
class StuckSensors(Block[StuckState]):
    """Report a sensor whose reading stays the same to the last bit while its residual moves.

    A real change of a source moves the state in whose equation it is. If only the estimate of that
    source moves, the model is explaining away a reading that should have changed.
    """

    name, logs = "stuck sensors", ("stuck_sensor",)

    places: tuple[int, ...]
    """Where the watched sensors are among the readings."""
    equations: tuple[int, ...]
    """The state that each measures."""
    implausible: Vector
    """The change of the estimate at which each is reported."""
    sensor: Count[dict[str, float]]
    """The number of each."""
    are_the_states: bool
    """Whether the controller takes these readings as they are, and so remembers them anyway."""

    def start(self, design: Design) -> StuckState:
        count = len(self.places)
        return StuckState(np.zeros(count), np.full(count, float(SETTLING)), np.zeros(count))

    def step(self, state: StuckState, sample: Sample) -> tuple[StuckState, Sample]:
        reading, e = sample.raw_readings[list(self.places)], sample.e[list(self.equations)]
        last = (
            sample.z_previous[list(self.equations)] if self.are_the_states else state.last_reading
        )
        left = np.where(state.settling > 0, state.settling - 1, 0.0)
        settling = np.where(reading == last, left, SETTLING)
        has_settled = settling == 0
        e_settled = np.where(has_settled, state.e_settled, e)
        is_stuck = has_settled & (np.abs(e - state.e_settled) > self.implausible)
        stuck_sensor: Any = 0.0
        for k, number in reversed(list(enumerate(self.sensor.values()))):
            stuck_sensor = np.where(is_stuck[k], number, stuck_sensor)
        return StuckState(reading, settling, e_settled), sample.logging(stuck_sensor=stuck_sensor)
