"""A modulator: how a control moves the gates, and when the ADC samples."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.core.arrays import Vector
from pbcfmi.plants.model import Model

TYPES = DUTY, PEAK_CURRENT, PHASE_SHIFT, FREQUENCY = (
    "duty",
    "peak_current",
    "phase_shift",
    "frequency",
)
EDGES = CENTRED, TRAILING, STRADDLING = "centred", "trailing", "straddling"
MID_ON, MEAN = "mid_on", "mean"


class Gate(NamedTuple):
    name: str
    """That of the plant's input."""
    phase: float = 0.0
    """How far its carrier lags, in periods."""
    width: float = 0.5
    """Its pulse with one dead time, in periods, unless the control sets that."""
    dead_time: float = 0.0
    is_shifted: bool = False


@dataclass(frozen=True)
class Modulator:
    """A step begins as a new control takes effect, so the sample for it lies in an earlier step."""

    gates: tuple[Gate, ...]
    type: str = DUTY
    edge: str = CENTRED
    periods: int = 1
    """The number of switching periods in a step."""
    sample_at: float | str = 0.0
    wait: int = 0
    """The periods from the start of the sampled one until the control acts."""
    ready_after: float = 0.0
    ready_after_periods: int = 0
    """The time from the sample until the control is ready: in s, or in periods."""
    current: str = ""
    """The signal that is compared with the threshold, under peak current."""
    ramp: float = 0.0
    min_pulse: float = 0.0
    counts: int = 0
    longest_duty: float = 1.0

    @property
    def sets_a_duty(self) -> bool:
        return self.type == DUTY

    @property
    def unit(self) -> str:
        """That of its controls."""
        return {PEAK_CURRENT: "A", FREQUENCY: "Hz"}.get(self.type, "")

    @property
    def samples_as_a_step_ends(self) -> bool:
        """Whether the controller can read the plant directly."""
        at_a_start = self.sample_at == 0 or (self.sample_at == MID_ON and self.edge == STRADDLING)
        return at_a_start and self.wait % self.periods == 0

    @property
    def delay(self) -> int:
        """The whole steps for which a control waits, beyond the end of the step of its sample."""
        return (self.wait - (not self.samples_as_a_step_ends)) // self.periods

    @property
    def extra_delay(self) -> int:
        """It is 1 if the sample is nearer to the start of its step, and a law allows for that."""
        sampled = 0.5 if self.sample_at == MEAN else self.instant(0.5)
        return int((self.wait - sampled) / self.periods - self.delay > 0.5)

    @property
    def samples_mid_on(self) -> bool:
        middles = {CENTRED: 0.5, STRADDLING: 0.0}
        return self.sample_at in (MID_ON, middles.get(self.edge))

    @property
    def timing(self) -> str:
        """A sentence that says when it samples, and when the control acts."""
        ways = {MEAN: "averages over a period", MID_ON: "samples in the middle of a pulse"}
        way = ways.get(str(self.sample_at)) or f"samples at {self.sample_at:g} of a period"
        later = {0: "that period", 1: "the next period"}.get(self.wait)
        return f"The ADC {way}, and the control acts from {later or f'{self.wait} periods on'}."

    def instant(self, duty: Any) -> Any:
        """Return when the sample is complete, in periods from the start of its period."""
        if self.sample_at == MID_ON:
            return self._middle(duty)
        return 1.0 if self.sample_at == MEAN else self.sample_at

    def periods_to_wait(self, duty: float, period: float) -> int:
        ready = self.instant(duty) + self.ready_after / period + self.ready_after_periods
        return math.ceil(ready - 1e-9)

    def gate_at_the_sample(self, duty: Vector) -> Vector:
        """Return the level of each gate that the ADC sees."""
        if self.sample_at == MEAN:
            return duty
        if self.samples_the_mean:
            return np.full(1, float(self.samples_mid_on))
        since = self._since_the_middle(self.instant(duty[0]), duty)
        return np.where(np.abs(since) < duty / 2, 1.0, 0.0)

    def ripple(self, model: Model, z: Vector, duty: Vector, step: float, at: Any = None) -> Vector:
        """Return the state less its mean, at the sample or `at` another fraction of a period."""
        if at is None and self.sample_at == MEAN:
            return np.zeros(len(z))
        since = self._since_the_middle(self.instant(duty[0]) if at is None else at, duty)
        # The integral of a switch's state less its duty cycle is a triangle with no mean.
        distance = np.abs(since)
        triangle = np.minimum(distance * (1 - duty), (0.5 - distance) * duty)
        forces = model.jacobians(z, duty)[1] @ np.where(since < 0, -triangle, triangle)
        return step / self.periods * np.linalg.solve(model.mass, forces)

    @property
    def samples_the_mean(self) -> bool:
        """Whether a sampled current is its mean, in continuous conduction."""
        is_midway = self.samples_mid_on or (self.edge == CENTRED and self.sample_at == 0)
        return self.sample_at == MEAN or (is_midway and len(self.gates) == 1)

    def _middle(self, duty: Any) -> Any:
        return {CENTRED: 0.5, STRADDLING: 0.0}.get(self.edge, duty / 2)

    def _since_the_middle(self, instant: Any, duty: Vector) -> Vector:
        """Return the periods since the middle of each gate's pulse, from −½ to ½."""
        since = instant - np.array([gate.phase for gate in self.gates]) - self._middle(duty)
        return np.where(since <= -0.5, since + 1, np.where(since > 0.5, since - 1, since))
