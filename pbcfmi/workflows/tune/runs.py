"""The co-simulations by which a tuning judges a set of gains."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pbcfmi.core.timing import Clock, Curve
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.scenario.scenario import Scenario

Point = dict[str, float]
Ranges = Mapping[str, tuple[float, float]]

_TIME_CONSTANTS = 9  # of the slowest pole, spent at each corner


def grid(ranges: Ranges, count: int, among: Collection[str] | None = None) -> list[Point]:
    names = [name for name in ranges if among is None or name in among]
    axes = [np.linspace(*ranges[name], count).tolist() for name in names]
    return [dict(zip(names, point, strict=True)) for point in itertools.product(*axes)]


def with_parameters(scenario: Scenario, values: Point) -> Scenario:
    """Return it with other parameters in the plant, of which the controller is not told."""
    actual = replace(scenario.actual, fixed={**scenario.actual.fixed, **values})
    return replace(scenario, actual=actual, stated={**scenario.stated, **values})


def tour(scenario: Scenario, corners: Sequence[Point], slowest: float) -> Scenario:
    """Return it at its first set-point, with a step between each two corners of the inputs."""
    clock, walk = scenario.clock, [corners[k] for k in every_step_between(len(corners))]
    longest = min(_TIME_CONSTANTS * slowest, clock.stop - clock.start)
    dwell = clock.step * max(50, math.ceil(longest / clock.step))
    own = Clock(0.0, dwell * len(walk), clock.step, None if scenario.pwm else dwell)
    starts, names = own.snap(dwell * np.arange(len(walk))), list(corners[0])
    steps = Curve.join([Curve.through(starts, [list(point.values()) for point in walk])], own)
    fixed = {name: x for name, x in scenario.actual.at(clock.start).items() if name not in names}
    return replace(
        scenario.undisturbed(),
        clock=own,
        actual=Timeline(fixed, names, steps),
        nominal=Timeline(scenario.nominal.at(clock.start), [], Curve.join([], own)),
        starts=starts.tolist(),
        profiles=[],
        starts_at_rest=True,
    )


def every_step_between(count: int) -> list[int]:
    """Return a walk that goes once from each of so many corners to each other."""
    walk = [0]
    for first in range(count - 1):
        for other in range(count - 1, first + 1, -1):
            walk += [other, first]
        walk.append(first + 1)
    return walk + list(range(count - 2, -1, -1))
