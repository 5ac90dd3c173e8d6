"""The sample grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

Array = NDArray[Any]
Vector = NDArray[Any]
Matrix = NDArray[Any]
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
