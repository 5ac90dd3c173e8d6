"""Values that follow a schedule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbcfmi.core.timing.clock import Array, Clock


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
