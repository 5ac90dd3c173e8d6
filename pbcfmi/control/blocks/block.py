"""What a block is, and the sample that passes through the blocks."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from pbcfmi.codegen import fold
from pbcfmi.control.signals import Design, Settled, Signals
from pbcfmi.core.arrays import Matrix, Vector

State = TypeVar("State")


@dataclass(frozen=True)
class History:
    """The controls of earlier samples. `history[0]` is the newest."""

    controls: Matrix

    def __getitem__(self, age: Any) -> Vector:
        return self.controls[age]

    def with_newest(self, u: Vector) -> "History":
        return History(np.vstack([u, self.controls[:-1]]))

    def holding(self, u: Vector) -> "History":
        """Return the history of a controller that has always given u."""
        return History(np.vstack([u] * len(self.controls)))


class Timing(NamedTuple):
    """When the control of a sample acts, counted in steps from that sample."""

    delay: Any
    predicted_delay: Any
    """This is the part of the delay that the law allows for."""
    lead: Any
    """The law takes its operating point at this time."""


class Previous(NamedTuple):
    """The sample before this one."""

    exists: Any
    """It is false at a start, and after a sample that was lost."""
    h: float
    """The time since then, in s."""
    z: Vector


@dataclass(frozen=True)
class Sample(Signals):
    """Each block reads some of these signals, and hands on a copy with its results."""

    measurements: Vector
    """What the sensors give, with each capacitor's voltage freed of its ESR."""
    raw_measurements: Vector
    h: float
    """The sample time, in s."""
    timing: Timing
    previous: Previous
    past: History
    precision: float
    """Newton's method stops at a step this small, which leaves the square of it as the error."""
    is_bumpless: Any
    """Whether the blocks start from the measured state, and not from the operating point."""
    r: Vector
    """The set-points, as far as their ramps have come."""
    input_change: Vector
    """How far the measured inputs are from their nominal values."""
    e: Vector
    """The estimated error of the nominal model's sources, for when u acts."""
    u_star_shift: Vector
    """How far u* has moved in this sample."""
    u: Vector
    is_ramping: Any = np.False_
    above_the_mean: Any = 0.0
    """How far each state was above its mean at the sample, in discontinuous conduction."""
    is_estimate_stale: Any = np.False_
    """Whether conduction has just turned continuous, so that the estimator must learn anew."""
    u_unlimited: Vector | None = None
    """The control that the law asked for, if there is a current limit."""
    has_failed: Any = False
    logs: dict[str, Any] = field(default_factory=dict)

    def measuring(self, z: Vector) -> "Sample":
        """Return it with this measurement, and with the backward difference as dz/dt."""
        per_second = np.where(self.previous.exists, np.divide(1.0, self.previous.h), 0.0)
        z_rate = per_second * (z - self.previous.z)
        return replace(self, z=z, z_rate=z_rate)

    def residual(self) -> Vector:
        """Return M dz/dt − f(z, u) over the last step: what the nominal model fails to explain."""
        z_middle = (self.z + self.previous.z) * 0.5
        return self.model.mass @ self.z_rate - self.model.f(z_middle, self.past[self.timing.delay])

    def state_after_the_delay(self) -> Vector:
        """Predict the state at which the next control will begin to act."""
        h_per_M = self.h * self.M_inverse

        def one_step_on(k: Any, z_ahead: Vector) -> Vector:
            u = self.past[self.timing.predicted_delay - 1 - k]
            return z_ahead + h_per_M @ (self.model.f(z_ahead, u) + self.e)

        return fold(one_step_on, self.z, self.timing.predicted_delay)

    def logging(self, **signals: Any) -> "Sample":
        return replace(self, logs=self.logs | signals)


class Block(Generic[State]):
    """A subclass is a frozen dataclass of its settings, and so is its state."""

    name: ClassVar[str]
    logs: ClassVar[tuple[str, ...]] = ()
    """The signals that it adds to `Sample.logs`."""

    def start(self, design: Design) -> State:
        """Return its state for a start at the design's operating point."""
        raise NotImplementedError

    def restart(self, state: State, sample: Sample) -> tuple[State, Sample]:
        """Return the state from which it takes its first step, and the sample for the next block.

        This runs before the first sample, and again after each time that the gates were off.
        """
        fresh = self.start(sample)
        return fresh, self.step(fresh, sample)[1]

    def settled(self, design: Design, at: Settled) -> State:
        """Return its state in a loop that has settled."""
        return self.start(design)

    def step(self, state: State, sample: Sample) -> tuple[State, Sample]:
        """Return its next state, and the sample with its results."""
        raise NotImplementedError

    def anti_windup(self, before: State, after: State, sample: Sample) -> State:
        """Return its next state, given that a current limit may have overruled the law."""
        return after


def compensated_sum(total: Vector, increment: Vector, lost: Vector) -> tuple[Vector, Vector]:
    """Add by Kahan's method. Return the sum, and what rounding has lost of it, for the next time.

    A ramp of 1 V/s adds 10 µV in a step of 10 µs, while the floats near 700 V are 61 µV apart.
    """
    addend = increment + lost
    rounded = total + addend
    return rounded, addend - (rounded - total)
