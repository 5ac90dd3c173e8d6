"""The usual way to sample a continuous law."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.control.summation import compensated_sum
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Guess


@dataclass(frozen=True)
class LawState:
    x: Vector
    x_lost: Guess[Vector]

    @classmethod
    def at(cls, x: Vector) -> "LawState":
        return cls(x, np.zeros(len(x)))

    def plus(self, increment: Vector) -> "LawState":
        x, x_lost = compensated_sum(self.x, increment, self.x_lost)
        return LawState(x, x_lost)


@dataclass(frozen=True)
class ForwardEuler(Block[LawState]):
    """Apply the law to the measurement, and then step its state: x⁺ = x + h dx/dt."""

    name = "law"

    law: ContinuousLaw

    def start(self, design: Design) -> LawState:
        return LawState.at(self.law.start(design))

    def settled(self, design: Design, steady: SteadyState) -> LawState:
        return LawState.at(steady.x)

    def step(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        v = self.law.output(state.x, sample)
        u = self.law.saturation(sample)(v)
        x_rate = self.law.derivative(state.x, sample, u - v)
        return state.plus(sample.h * x_rate), replace(sample, u=u)

    def anti_windup(self, before: LawState, after: LawState, sample: Sample) -> LawState:
        """An integrator stays where it was if its step would push against the current limit."""
        overruled = (sample.u_unlimited - sample.u) @ self.law.integrator_gains(before.x, sample)
        return replace(after, x=np.where((after.x - before.x) * overruled > 0, before.x, after.x))
