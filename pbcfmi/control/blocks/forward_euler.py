"""The usual way to sample a continuous law."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Vector


@dataclass(frozen=True)
class LawState:
    x: Vector


@dataclass(frozen=True)
class ForwardEuler(Block[LawState]):
    """Apply the law to the measurement, and then step its state: x⁺ = x + h dx/dt."""

    name = "law"

    law: ContinuousLaw

    def start(self, design: Design) -> LawState:
        return LawState(self.law.start(design))

    def settled(self, design: Design, steady: SteadyState) -> LawState:
        return LawState(steady.x)

    def step(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        v = self.law.output(state.x, sample)
        u = self.law.saturation(sample)(v)
        x_rate = self.law.derivative(state.x, sample, u - v)
        return LawState(state.x + sample.h * x_rate), replace(sample, u=u)

    def anti_windup(self, before: LawState, after: LawState, sample: Sample) -> LawState:
        """An integrator stays where it was if its step would push against the current limit."""
        overruled = (sample.u_unlimited - sample.u) @ self.law.integrator_gains(before.x, sample)
        return LawState(np.where((after.x - before.x) * overruled > 0, before.x, after.x))
