"""One sample on its way through a controller's blocks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pbcfmi.control.signals import Signals
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import fold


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


@dataclass(frozen=True)
class Sample(Signals):
    """Each block reads some of these signals, and hands on a copy with its own results."""

    readings: Vector
    """What the sensors give, with each capacitor's voltage freed of its ESR."""
    raw_readings: Vector
    h: float
    """The sample time, in s."""
    has_previous: Any
    """Whether there was a sample before, and that was not lost."""
    h_previous: float
    """The time since that sample."""
    z_previous: Vector
    past: History
    is_restart: Any
    """Whether this start follows a time with the gates off."""
    is_bumpless: Any
    """Whether the blocks start from the measured state, and not from the operating point."""
    delay: Any
    """Whole samples from a measurement until its control acts."""
    predicted_delay: Any
    """How many of those the law allows for."""
    lead: Any
    """How many steps after its sample the law takes the operating point."""
    precision: float
    """Newton's method stops at a step this small, which leaves the square of it as the error."""
    bounds_integrator: bool

    r: Vector
    """The set-points, as far as their ramps have come."""
    r_offset: Vector
    """How far each regulated output is measured to be from the model's."""
    is_ramping: Any
    input_change: Vector
    """How far the measured inputs are from their nominal values."""
    e: Vector
    """The estimated error of the nominal model's sources, for when u acts."""
    virtual_load: Vector
    """What the voltage loop has the operating point supply, beyond the true load."""
    u_star_shift: Vector
    """How far u* has moved in this sample."""
    u: Vector
    u_unlimited: Vector | None = None
    """The control that the law asked for, if there is a current limit."""
    has_failed: Any = False
    logs: dict[str, Any] = field(default_factory=dict)

    def measuring(self, z: Vector) -> "Sample":
        """Return it with this measurement, and with the backward difference as dz/dt."""
        per_second = np.where(self.has_previous, np.divide(1.0, self.h_previous), 0.0)
        z_rate = per_second * (z - self.z_previous)
        return replace(self, z=z, z_rate=z_rate)

    def residual(self) -> Vector:
        """Return M dz/dt − f(z, u) over the last step: what the nominal model fails to explain."""
        z_middle = (self.z + self.z_previous) * 0.5
        return self.model.mass @ self.z_rate - self.model.f(z_middle, self.past[self.delay])

    def modelled_rate(self, z: Vector, u: Vector) -> Vector:
        """Return dz/dt by the nominal model and the estimated error of its sources."""
        return self.M_inverse @ (self.model.f(z, u) + self.e)

    def state_after_the_delay(self) -> Vector:
        """Predict the state at which the next control will begin to act."""

        def one_step_on(k: Any, z_ahead: Vector) -> Vector:
            u = self.past[self.predicted_delay - 1 - k]
            return z_ahead + self.h * self.modelled_rate(z_ahead, u)

        return fold(one_step_on, self.z, self.predicted_delay)

    def logging(self, **signals: Any) -> "Sample":
        return replace(self, logs=self.logs | signals)
