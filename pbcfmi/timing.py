"""The sample grid, and values that follow a schedule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbcfmi import limits
from pbcfmi.errors import InputError

Array = NDArray[Any]
Values = Mapping[str, float]

SAME_INSTANT = 1e-6  # of a step: closer than this is rounding, not intent


@dataclass(frozen=True)
class Clock:
    """Sample k is at start + k·step, except that the last one is at `stop`."""

    start: float
    stop: float
    step: float
    log_interval: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.step < math.inf:
            raise InputError(f"step: {self.step} is no length of time. Give one such as 50e-6.")
        if not -math.inf < self.start < self.stop < math.inf:
            raise InputError(
                f"stop_time: {self.stop:g} s is not after the start at {self.start:g} s. Raise it."
            )
        if (count := (self.stop - self.start) / self.step) > limits.STEPS:
            raise InputError(
                f"step: {self.step:g} s makes {count:.3g} steps, past the limit of "
                f"{limits.STEPS:,}. Raise step or lower stop_time."
            )
        if self.step < 1e4 * math.ulp(max(abs(self.start), abs(self.stop))):
            raise InputError(
                f"step: {self.step:g} s is lost in rounding at t = {self.stop:g} s. "
                "Raise step or move start_time nearer to 0."
            )
        if self.rows > limits.LOGGED_ROWS:
            raise InputError(
                f"log_interval: the log would have {self.rows:,} rows, past the limit of "
                f"{limits.LOGGED_ROWS:,}. Raise log_interval."
            )

    @property
    def steps(self) -> int:
        return max(1, math.ceil((self.stop - self.start) / self.step - SAME_INSTANT))

    @property
    def log_every(self) -> int:
        return max(1, round(min((self.log_interval or 0) / self.step, self.steps)))

    @property
    def rows(self) -> int:
        return -(-self.steps // self.log_every) + 1

    def is_sample(self, times: Array) -> NDArray[np.bool_]:
        k = np.rint((times - self.start) / self.step)
        return (times == self.stop) | ((times == self.start + k * self.step) & (k < self.steps))

    def snap(self, times: ArrayLike) -> Array:
        """Move instants that miss a sample only by rounding onto that sample."""
        exact = np.asarray(times, dtype=float)
        k = np.rint((exact - self.start) / self.step)
        sample = np.where(k >= self.steps, self.stop, self.start + k * self.step)
        return np.where(np.abs(sample - exact) <= SAME_INSTANT * self.step, sample, exact)


@dataclass(frozen=True)
class Curve:
    """Columns that are piecewise linear in time, and may jump.

    From `times[i]` on they are `values[i] + slopes[i]·(t − times[i])`. The last slope is 0.
    """

    times: Array
    values: Array
    slopes: Array

    @classmethod
    def through(cls, times: ArrayLike, values: ArrayLike, linear: bool = False) -> "Curve":
        """From points in time order. Where a time repeats, the curve jumps."""
        t = np.asarray(times, dtype=float)
        v = np.asarray(values, dtype=float).reshape(len(t), -1)
        last = np.append(np.diff(t) > 0, True)
        slopes = np.zeros_like(v)
        if linear:
            rows = np.flatnonzero(last[:-1])
            slopes[rows] = (v[rows + 1] - v[rows]) / (t[rows + 1] - t[rows])[:, None]
        if not last[0]:  # the value before a jump at the first point also holds before it
            t, last = np.append(np.nextafter(t[0], -np.inf), t[1:]), np.append(True, last[1:])
        return cls(t[last], v[last], slopes[last])

    @classmethod
    def join(cls, curves: Sequence["Curve"], clock: Clock) -> "Curve":
        """Side by side on common knots, from the clock's start, flat after its stop."""
        if not curves:
            return cls(np.array([clock.start]), np.empty((1, 0)), np.empty((1, 0)))
        snapped = [cls(clock.snap(c.times), c.values, c.slopes) for c in curves]
        times = np.concatenate([[clock.start], *(c.times for c in snapped)])
        times = np.unique(np.clip(times, clock.start, clock.stop))
        slopes = np.hstack(
            [c.slopes[c.row(times)] * (times >= c.times[0])[:, None] for c in snapped]
        )
        slopes[-1] = 0.0
        return cls(times, np.hstack([c.at(times) for c in snapped]), slopes)

    def row(self, t: ArrayLike) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self.times, np.asarray(t), side="right") - 1, 0)

    def at(self, t: ArrayLike) -> Array:
        row = self.row(t)
        elapsed = np.maximum(np.asarray(t) - self.times[row], 0.0)
        return self.values[row] + self.slopes[row] * elapsed[..., None]

    def ends(self) -> Array:
        """The values just before each knot but the first."""
        return self.values[:-1] + self.slopes[:-1] * np.diff(self.times)[:, None]

    def jumps(self) -> NDArray[np.bool_]:
        """For each knot but the first, whether a column is discontinuous there."""
        size = np.abs(self.values).max(axis=0)
        return (np.abs(self.values[1:] - self.ends()) > 1e-12 * size).any(axis=1)
