"""A transfer function from the set-point's error to the control, with anti-windup."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing.trees import Setting


class StateSpace(NamedTuple):
    """dx/dt = A x + B_e e + B_w w,   v = C x + D e. Each set-point has a column of x."""

    A: Matrix
    B_e: Vector
    B_w: Vector
    C: Vector
    D: float


@dataclass(frozen=True)
class TransferFunction(ContinuousLaw):
    """u = offset + w, where w is v within the control's limits, and

        Δ(s) v = num(s) e + (Δ(s) − den(s)) w

    Within the limits that is v = num(s)/den(s) e. On a limit the states settle by the roots of Δ,
    and so cannot wind up.
    """

    num: Setting[Vector]
    den: Setting[Vector]
    """Both have the highest power of s first, and are of one length."""
    offset: Setting[Vector]
    omega: float
    """A rate by whose powers the states are scaled, so that they are of one size."""
    Delta: Vector
    """The coefficients of Δ after its leading 1, in powers of s/ω."""
    setpoints: int
    """One set-point may drive all controls alike. Otherwise each drives its own."""

    def start(self, design: Design) -> Vector:
        return np.zeros(len(self.Delta) * self.setpoints)

    def state_space(self) -> StateSpace:
        order = len(self.Delta)
        scale = np.cumprod(np.hstack([1 / self.den[0], np.ones(order) / self.omega]))
        a, b, C = self.den * scale, self.num * scale, np.eye(1, order)[0]
        A = np.eye(order, k=1) - self.Delta[:, None] * C
        B_e, B_w = b[1:] - b[0] * self.Delta, self.Delta - a[1:]
        return StateSpace(self.omega * A, self.omega * B_e, self.omega * B_w, C, b[0])

    def limited(self, v: Vector, design: Design) -> Vector:
        """Return w."""
        least, most = design.low - self.offset, design.high - self.offset
        if self.setpoints == 1:
            least, most = np.max(least), np.min(most)
        return np.clip(v, least, most)


@dataclass(frozen=True)
class CompensatorState:
    x: Vector


@dataclass(frozen=True)
class Tustin(Block[CompensatorState]):
    """Sample the transfer function by Tustin's method: x⁺ = x + h dx/dt, at (x + x⁺)/2."""

    name = "law"

    law: TransferFunction

    def start(self, design: Design) -> CompensatorState:
        return CompensatorState(self.law.start(design))

    def settled(self, design: Design, steady: SteadyState) -> CompensatorState:
        return CompensatorState(steady.x)

    def step(self, state: CompensatorState, sample: Sample) -> tuple[CompensatorState, Sample]:
        A, B_e, B_w, C, D = self.law.state_space()
        error, x = sample.r - sample.readings, state.x.reshape(len(A), len(sample.r))
        W, half_step = np.linalg.inv(np.eye(len(A)) - sample.h / 2 * A), sample.h / 2

        # The mean of x is a known part, and a part by w, which that mean gives in turn.
        x_known, x_by_w = W @ (x + half_step * B_e[:, None] * error), half_step * (W @ B_w)
        w = self.law.limited((C @ x_known + D * error) / (1 - C @ x_by_w), sample)
        x_mean = x_known + x_by_w[:, None] * w
        return CompensatorState((2 * x_mean - x).ravel()), replace(sample, u=self.law.offset + w)
