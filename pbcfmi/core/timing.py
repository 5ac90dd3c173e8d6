"""Time: the grid of samples, curves, and named values over a run."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbcfmi.core import limits
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError

SAME_INSTANT = 1e-6  # of a step: closer than this is rounding, not intent
Function = Callable[[Values], Array]

_PROBES = 600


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

    def lasting(self, steps: int) -> float:
        """Return the length of so many steps, without the rounding of a product."""
        return float(f"{steps * self.step:.14g}") if steps > 1 else self.step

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
        """Return the curve through points in order of time. Where a time repeats, it jumps."""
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
        """Return the values just before each knot but the first."""
        return self.values[:-1] + self.slopes[:-1] * np.diff(self.times)[:, None]

    def jumps(self) -> NDArray[np.bool_]:
        """For each knot but the first, whether a column is discontinuous there."""
        size = np.abs(self.values).max(axis=0)
        return (np.abs(self.values[1:] - self.ends()) > 1e-12 * size).any(axis=1)


@dataclass(frozen=True)
class Timeline:
    """`names` follow the columns of `curve`; the rest stay `fixed`."""

    fixed: Values
    names: Sequence[str]
    curve: Curve = field(repr=False)

    def at(self, t: float) -> dict[str, float]:
        return self._named(self.curve.at(t))

    def holding(self, values: Values) -> "Timeline":
        """Return it with these values throughout."""
        free, curve = [k for k, name in enumerate(self.names) if name not in values], self.curve
        of_the_rest = Curve(curve.times, curve.values[:, free], curve.slopes[:, free])
        return Timeline({**self.fixed, **values}, [self.names[k] for k in free], of_the_rest)

    def sample(self, times: Array, names: Collection[str] | None = None) -> dict[str, Array]:
        """Return all values at these times, or at least those of `names`."""
        fixed = {name: np.broadcast_to(value, len(times)) for name, value in self.fixed.items()}
        if not self.names or (names is not None and set(names).isdisjoint(self.names)):
            return fixed
        return fixed | dict(zip(self.names, self.curve.at(times).T, strict=True))

    def probes(self) -> Array:
        """Return the knots, or of a long profile some that include each column's extremes."""
        return self.curve.times[_spread(self.curve.values, _PROBES)]

    def map(self, function: Function) -> Curve:
        """Return the curve of `function`, with knots added where a ramp comes out bent."""
        curve = self.curve
        evaluate = self._evaluator(function)
        for _ in range(12):
            starts, ramps = evaluate(curve.values), np.flatnonzero(curve.slopes.any(axis=1))
            mapped = Curve(curve.times, starts, np.zeros_like(starts))
            if not len(ramps):
                break
            span = np.diff(curve.times)[ramps]
            ends = np.where(curve.jumps()[:, None], curve.ends(), curve.values[1:])[ramps]
            mapped.slopes[ramps] = (evaluate(ends) - starts[ramps]) / span[:, None]
            if len(ramps) > 4096:  # that fine a profile leaves no room to bend
                break
            middles = curve.times[ramps] + span / 2
            error = np.abs(evaluate(curve.at(middles)) - mapped.at(middles))
            if not (bent := (error > 1e-6 * np.abs(starts).max(axis=0) + 1e-12).any(axis=1)).any():
                break
            times = np.union1d(curve.times, middles[bent])
            curve = Curve(times, curve.at(times), curve.slopes[curve.row(times)])
        return mapped

    def map_varying(self, function: Function) -> tuple[Array, NDArray[np.intp], Curve]:
        """Return a wide result's first value, the entries that change, and their curve."""
        first = function(self.at(self.curve.times[0]))
        changes = np.zeros(len(first), dtype=bool)
        rows = np.vstack([self.curve.values, self.curve.ends()])
        for row in np.unique(rows[_spread(rows, _PROBES if len(rows) <= _PROBES else 32)], axis=0):
            changes |= function(self._named(row)) != first
        return first, np.flatnonzero(changes), self.map(lambda p: function(p)[changes])

    def _evaluator(self, function: Function) -> Callable[[Array], Array]:
        known: dict[bytes, Array] = {}

        def exact(rows: Array) -> Array:
            for row in rows:
                if (key := row.tobytes()) not in known:
                    known[key] = function(self._named(row))
            return np.array([known[row.tobytes()] for row in rows])

        if len(self.curve.times) < 4 * _PROBES:
            return exact
        return _polynomial(np.vstack([self.curve.values, self.curve.ends()]), exact) or exact

    def _named(self, row: Array) -> dict[str, float]:
        return {**self.fixed, **dict(zip(self.names, row.tolist(), strict=True))}


def _spread(rows: Array, count: int) -> NDArray[np.intp]:
    """About `count` rows, evenly spaced in the order of each column, so with its extremes."""
    places = np.linspace(0, len(rows) - 1, max(2, count // max(1, rows.shape[1]))).astype(int)
    if len(rows) <= count:
        return np.arange(len(rows))
    return np.unique([0, *np.argsort(rows, axis=0, kind="stable")[places].ravel()])


def _polynomial(rows: Array, exact: Callable[[Array], Array]) -> Callable[[Array], Array] | None:
    """Return a polynomial that stands in for `exact` on a long profile, if one fits to rounding."""
    centre, radius = (rows.max(axis=0) + rows.min(axis=0)) / 2, np.ptp(rows, axis=0) / 2
    probes = rows[_spread(rows, _PROBES)]
    wanted, moving = exact(probes), np.flatnonzero(radius)
    for degree in (1, 6, 14):
        products = itertools.combinations_with_replacement(range(len(moving) + 1), degree)
        terms = list(itertools.islice(products, 150))
        if len(terms) == 150:
            break
        orders = np.array([np.bincount(term, minlength=len(moving) + 1)[1:] for term in terms])

        def basis(at: Array, degree: int = degree, orders: Array = orders) -> Array:
            scaled = (at - centre)[:, moving] / radius[moving]
            columns = np.ones((len(at), len(orders)))
            for x, order in zip(scaled.T, orders.T, strict=True):
                columns *= np.polynomial.chebyshev.chebvander(x, degree)[:, order]
            return columns

        # Fitted on half of the probes, and evaluated on all.
        weights = np.linalg.lstsq(basis(probes[::2]), (wanted - wanted[0])[::2])[0]
        error = np.abs(basis(probes) @ weights + wanted[0] - wanted)
        if (error <= 1e-10 * np.abs(wanted).max(axis=0) + 1e-300).all():
            return lambda at: basis(at) @ weights + wanted[0]
    return None
