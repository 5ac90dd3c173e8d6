"""The blocks that make a start bumpless. They do nothing in later samples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block, Sample
from pbcfmi.control.nominal.operating_point import OperatingPoints
from pbcfmi.control.nominal.setpoints import Conditions
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Vector

NEAR = 0.1
"""A converter whose output is within this fraction of its set-point is taken to be running."""


class _AtAStart(Block[None]):
    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        return None, sample


@dataclass(frozen=True)
class Takeover(_AtAStart):
    """Take over a converter that is running.

    One sample cannot tell a wrong line from a wrong load. So each is blamed in turn, and that guess
    is taken which drives the output the least. The estimator corrects it once the control acts.
    """

    name = "takeover"

    conditions: Conditions
    unknown: tuple[int, ...]
    """The equations whose source it may blame."""

    def restart(self, state: None, sample: Sample) -> tuple[None, Sample]:
        """Guess the sources with which the converter would be settled at the measured state."""
        is_bumpless = sample.is_bumpless | self.is_running(sample.z, sample.r, sample.input_change)
        e, least = sample.e, np.max(sample.high - sample.low)
        if self.conditions.rising is not None:
            for k in self.unknown:
                along, u = self._balancing(sample, k)
                is_better = (
                    is_bumpless & np.all((sample.low < u) & (u < sample.high)) & (along < least)
                )
                e = np.where(is_better, -sample.model.f(sample.z, u) * np.eye(len(e))[k], e)
                least = np.where(is_better, along, least)
        return None, replace(sample, e=e, is_bumpless=is_bumpless)

    def is_running(self, z: Vector, r: Vector, input_change: Vector) -> Any:
        conditions = self.conditions.given(np.zeros(len(z)), input_change)
        miss = np.max(
            np.abs(conditions.weight * (conditions.S @ z + conditions.r_0 - r))[
                : conditions.setpoints
            ]
        )
        size = np.max(np.abs(conditions.weight * r)[: conditions.setpoints])
        return miss <= NEAR * size

    def _balancing(self, sample: Sample, blamed: int) -> tuple[Any, Vector]:
        """Return the u that best balances the other equations, and how far it is beyond u*."""
        rising, others = self.conditions.rising, 1 - np.eye(len(sample.z))[blamed]
        f = others * sample.model.f(sample.z, sample.u_star)
        g = others * (sample.model.jacobians(sample.z, sample.u_star)[1] @ rising)
        along = np.divide(-g @ sample.M_inverse @ f, g @ sample.M_inverse @ g)
        return along, sample.u_star + along * rising


@dataclass(frozen=True)
class HoldingControl(_AtAStart):
    """Let a law that has no model of its own start from the nominal model's control."""

    name = "holding control"

    operating_points: OperatingPoints
    regulated: tuple[int, ...]
    """The places of the measurements that have set-points."""

    def restart(self, state: None, sample: Sample) -> tuple[None, Sample]:
        """Find the control that holds the regulated signals at their measurements."""
        r_measured = sample.measurements[list(self.regulated)]
        holding = self.operating_points.find(sample, r_measured, sample.precision)
        return None, replace(sample, u_star=holding.u_star)
