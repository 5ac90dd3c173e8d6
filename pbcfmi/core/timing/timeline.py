"""Named values over a run, and curves of what follows from them."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pbcfmi.core.timing import Array, Curve, Values

Function = Callable[[Values], Array]

_PROBES = 600


@dataclass(frozen=True)
class Timeline:
    """`names` follow the columns of `curve`; the rest stay `fixed`."""

    fixed: Values
    names: Sequence[str]
    curve: Curve = field(repr=False)

    def at(self, t: float) -> dict[str, float]:
        return self._named(self.curve.at(t))

    def sample(self, times: Array, names: Collection[str] | None = None) -> dict[str, Array]:
        """Of all, or at least of `names`."""
        fixed = {name: np.broadcast_to(value, len(times)) for name, value in self.fixed.items()}
        if not self.names or (names is not None and set(names).isdisjoint(self.names)):
            return fixed
        return fixed | dict(zip(self.names, self.curve.at(times).T, strict=True))

    def probes(self) -> Array:
        """The knots, or of a long profile some that include each column's extremes."""
        return self.curve.times[_spread(self.curve.values, _PROBES)]

    def map(self, function: Function) -> Curve:
        """The curve of `function`, with knots added where a ramp comes out bent."""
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
        """For a wide result: its first value, the entries that change, and their curve."""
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
    """A polynomial that stands in for `exact` on a long profile, if one fits to rounding."""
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

        # Fitted on half of the probes, and judged on all.
        weights = np.linalg.lstsq(basis(probes[::2]), (wanted - wanted[0])[::2])[0]
        error = np.abs(basis(probes) @ weights + wanted[0] - wanted)
        if (error <= 1e-10 * np.abs(wanted).max(axis=0) + 1e-300).all():
            return lambda at: basis(at) @ weights + wanted[0]
    return None
