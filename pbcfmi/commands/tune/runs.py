"""The co-simulations by which a tuning evaluates a set of gains."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import Ranges
from pbcfmi.core.timing import Clock, Curve, Timeline

Point = dict[str, float]

_TIME_CONSTANTS = 9  # of the slowest pole, spent at each corner


def grid(ranges: Ranges, count: int, among: Collection[str] | None = None) -> list[Point]:
    names = [name for name in ranges if among is None or name in among]
    axes = [np.linspace(*ranges[name], count).tolist() for name in names]
    return [dict(zip(names, point, strict=True)) for point in itertools.product(*axes)]


def tour(bench: Bench, corners: Sequence[Point], slowest: float) -> Bench:
    """Return it at its first set-point, with a step between each two corners of the inputs."""
    clock, walk = bench.clock, [corners[k] for k in every_step_between(len(corners))]
    longest = min(_TIME_CONSTANTS * slowest, clock.stop - clock.start)
    dwell = clock.step * max(50, math.ceil(longest / clock.step))
    tour_clock = Clock(0.0, dwell * len(walk), clock.step, None if bench.modulator else dwell)
    starts, names = tour_clock.snap(dwell * np.arange(len(walk))), list(corners[0])
    steps = Curve.join(
        [Curve.through(starts, [list(point.values()) for point in walk])], tour_clock
    )
    fixed = {name: x for name, x in bench.actual.at(clock.start).items() if name not in names}
    return replace(
        bench.undisturbed(),
        clock=tour_clock,
        actual=Timeline(fixed, names, steps),
        nominal=Timeline(bench.nominal.at(clock.start), [], Curve.join([], tour_clock)),
        starts=starts.tolist(),
        profiles=[],
        starts_settled=True,
        starts_periodic=bench.starts_periodic or bench.can_start_where_its_fmu_settles,
    )


def every_step_between(count: int) -> list[int]:
    """Return a walk that goes once from each of so many corners to each other."""
    walk = [0]
    for first in range(count - 1):
        for other in range(count - 1, first + 1, -1):
            walk += [other, first]
        walk.append(first + 1)
    return walk + list(range(count - 2, -1, -1))
