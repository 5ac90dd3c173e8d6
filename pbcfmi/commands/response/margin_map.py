"""The margins over a scenario's [range], and the boundary of continuous conduction."""

import itertools
import math

import numpy as np
import pandas as pd

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.findings import conduction
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import grid, is_wide, rows, widest_first
from pbcfmi.core.arrays import Values
from pbcfmi.results import spec
from pbcfmi.results.region_plot import Axis, MarginMap
from pbcfmi.scenario.changes import PLANT
from pbcfmi.scenario.quantities import units_of

_COUNTS = {1: 17, 2: 9, 3: 5}  # each includes the points of `check`
_HALVINGS = 6


def margin_map(bench: Bench, as_checked: bool = False) -> MarginMap:
    """The two widest ranges are its axes. Its grid is finer, unless it is to be `as_checked`."""
    ranges, units = bench.ranges, units_of(bench.plant.inputs, bench.plant.parameters)

    def assessed(values: Values) -> Assessment:
        return bench.assess(bench.visited[0].moved(values))

    def edge(first: Values, second: Values) -> list[float]:
        side = assessed(first).is_discontinuous
        for _ in range(_HALVINGS):
            middle = {name: (first[name] + second[name]) / 2 for name in first}
            is_alike = assessed(middle).is_discontinuous == side
            first, second = (middle, second) if is_alike else (first, middle)
        return [(first[name] + second[name]) / 2 for name in shown]

    shown, count, boundary = widest_first(ranges)[:2], _COUNTS.get(len(ranges), 2), []
    count = 0 if as_checked else count
    # The boundary of discontinuous conduction is drawn only if every range has an axis.
    rows_to_search = rows(ranges, count) if len(ranges) <= 2 else []
    for row in rows_to_search:
        for pair in itertools.pairwise(row):
            first, second = map(assessed, pair)
            if first.at and second.at and first.is_discontinuous != second.is_discontinuous:
                boundary.append(edge(*pair))
    table = [
        {PLANT + name: x for name, x in point.items()} | _row(assessed(point))
        for point in grid(ranges, count)
    ]
    axes = [Axis(PLANT + name, units[name], is_wide(*ranges[name])) for name in shown]
    return MarginMap(pd.DataFrame(table), axes, np.reshape(boundary, (-1, len(shown))))


def _row(assessment: Assessment) -> dict[str, object]:
    margins = assessment.margins
    return {
        "model": assessment.model,
        "conduction": conduction(assessment.is_discontinuous) if assessment.at else None,
        "spectral_radius": assessment.spectral_radius,
        "phase_margin": spec.phase_margin(margins) if margins else math.nan,
        "gain_margin": spec.gain_margin(margins) if margins else math.nan,
        "crossover": margins["crossover"] if margins else None,
    }
