"""The operating points of a run, and those of the region that [range] gives."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pbcfmi.core.arrays import Values, Vector

Ranges = Mapping[str, tuple[float, float]]

_COUNTS = {1: 9, 2: 5, 3: 3}  # of the points on each axis, by the number of axes


class Frozen(NamedTuple):
    """The values of a run at one instant."""

    actual: Values
    nominal: Values
    locked_out: Values
    """These inputs are really below their lockouts, and `actual` has them raised to that."""

    def __hash__(self) -> int:
        return hash((*self.actual.values(), *self.nominal.values()))

    def moved(self, values: Values) -> "Frozen":
        """Return it with other values in the plant, of which the controller is not told."""
        return self._replace(actual={**self.actual, **values})


def is_wide(low: float, high: float) -> bool:
    """Return whether a range is spaced by ratios, as that of a load is."""
    return 0 < 5 * low < high


def axis(low: float, high: float, count: int) -> Vector:
    return (np.geomspace if is_wide(low, high) else np.linspace)(low, high, count)


def grid(ranges: Ranges, count: int = 0) -> list[dict[str, float]]:
    """Return the corners and the points between them, with `count` on each axis."""
    axes = [axis(*ends, count or _COUNTS.get(len(ranges), 2)).tolist() for ends in ranges.values()]
    return [dict(zip(ranges, point, strict=True)) for point in itertools.product(*axes) if point]


def widest_first(ranges: Ranges) -> list[str]:
    """Return the names of the ranges, in falling order of their relative width.

    The load usually varies more than the line voltage, and so comes first.
    """
    return sorted(ranges, key=lambda name: -np.ptp(ranges[name]) / np.abs(ranges[name]).max())


def rows(ranges: Ranges, count: int = 0) -> list[list[dict[str, float]]]:
    """Return the grid in rows along the widest range."""
    others, by_the_others = widest_first(ranges)[1:], defaultdict(list)
    for point in grid(ranges, count):
        by_the_others[tuple(point[name] for name in others)].append(point)
    return list(by_the_others.values())
