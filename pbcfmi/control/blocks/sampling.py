"""Sampling a continuous law: by the forward Euler method, and a compensator by Tustin's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pbcfmi.codegen import fold
from pbcfmi.codegen.trees import Guess, Setting
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Matrix, Vector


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

    name, logs = "law", ("of_the_law",)

    law: ContinuousLaw

    def start(self, design: Design) -> LawState:
        return LawState.at(self.law.first(design.at_the_operating_point()))

    def restart(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        fresh = LawState.at(self.law.first(sample))
        return fresh, self.step(fresh, sample)[1]

    def step(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        u = self.law.saturation(sample)(self.law.output(state.x, sample))
        sample = replace(sample, u=u).logging(of_the_law=self.law.logs(state.x, sample))
        return self._stepped(state, sample), sample

    def anti_windup(self, before: LawState, after: LawState, sample: Sample) -> LawState:
        """An integrator stays where it was if its step would push against the current limit."""
        after = self._stepped(before, sample)  # since the applied control is known only now
        overruled = (sample.u_unlimited - sample.u) @ self.law.integrator_gains(before.x, sample)
        return replace(after, x=np.where((after.x - before.x) * overruled > 0, before.x, after.x))

    def _stepped(self, state: LawState, sample: Sample) -> LawState:
        v = self.law.output(state.x, sample)
        applied = fold(lambda age, _: sample.past[age], sample.u, sample.timing.delay)
        signals, clipped = replace(sample, u_applied=applied), self.law.saturation(sample)(v) - v
        return state.plus(sample.h * self.law.derivative(state.x, signals, clipped))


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

    def in_a_step(self, h: float) -> StateSpace:
        """Return the matrices that give the change of x over a step, by Tustin's method."""
        A, B_e, B_w, C, D = self.state_space()
        W = h * np.linalg.inv(np.eye(len(A)) - h / 2 * A)
        dx_by_x, dx_by_error, dx_by_w = W @ A, W @ B_e, W @ B_w
        return StateSpace(dx_by_x, dx_by_error, dx_by_w, C, D)

    def holding(self, u: Vector) -> Vector:
        """Return the x in which it settles while the error is 0 and the control is u."""
        A, _, B_w, _, _ = self.state_space()
        x_by_w = -np.linalg.solve(A, B_w) if len(A) else B_w
        return (x_by_w[:, None] * (u - self.offset)[: self.setpoints]).ravel()

    def limited(self, v: Vector, design: Design) -> Vector:
        """Return w."""
        least, most = design.low - self.offset, design.high - self.offset
        if self.setpoints == 1:
            least, most = np.max(least), np.min(most)
        return np.clip(v, least, most)


@dataclass(frozen=True)
class Tustin(Block[LawState]):
    """Sample the transfer function by Tustin's method: x⁺ = x + h dx/dt, at (x + x⁺)/2."""

    name = "law"

    law: TransferFunction
    regulated: tuple[int, ...]
    """The places of the measurements that have set-points."""

    def start(self, design: Design) -> LawState:
        return LawState.at(self.law.start(design))

    def restart(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        """After the gates have been off, begin with the states that give the holding control."""
        x = np.where(sample.is_bumpless, self.law.holding(sample.u_star), self.law.start(sample))
        return LawState.at(x), sample

    def settled(self, design: Design, at: Settled) -> LawState:
        return LawState.at(self.law.holding(at.u))

    def step(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        dx_by_x, dx_by_error, dx_by_w, C, D = self.law.in_a_step(sample.h)
        error = sample.r - sample.measurements[list(self.regulated)]
        x = state.x.reshape(len(C), len(error))

        # The step of x is a known part, and a part by w, which the mean of x gives in turn.
        dx_known = dx_by_x @ x + dx_by_error[:, None] * error
        loop_gain = 1 / (1 - 0.5 * C @ dx_by_w)
        v = loop_gain * (C @ (x + 0.5 * dx_known) + D * error)
        w = self.law.limited(v, sample)
        dx = dx_known + dx_by_w[:, None] * w
        return state.plus(dx.ravel()), replace(sample, u=self.law.offset + w)

    def anti_windup(self, before: LawState, after: LawState, sample: Sample) -> LawState:
        """The states follow the control that the current limit has left."""
        overruled = sample.u - sample.u_unlimited
        if self.law.setpoints == 1:
            overruled = np.sum(overruled, keepdims=True) * (1 / len(overruled))
        dx_overruled = self.law.in_a_step(sample.h).B_w[:, None] * overruled
        return replace(after, x=after.x + dx_overruled.ravel())
