"""The design of `light_load`, and the operating points at which it leaves the loop weakest."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import scipy

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import build
from pbcfmi.bench.region import Frozen, rows
from pbcfmi.control.laws.pbc import AUTO
from pbcfmi.control.modulators.modulator import MID_ON
from pbcfmi.control.nominal.boundary import Boundary, switched_current
from pbcfmi.design import bandwidths
from pbcfmi.plants.model import per_mass
from pbcfmi.plants.plant import model_of
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.parsing import parse

_BELOW_THE_BOUNDARY = 0.8
"""`light_load` stays within discontinuous conduction, even if the inductance is 20 % higher."""
_EITHER_SIDE = (0.97, 1.03)


class _Conduction(NamedTuple):
    """The switched current at one point, if conduction were continuous there."""

    mean: float
    half_ripple: float
    u: float


def allowed_for(bench: Bench) -> Bench:
    """Return it with `light_load`, if an "auto" design meets discontinuous conduction."""
    if not (bench.modulator and bench.laws and (law := bench.structures[0].passive)):
        return bench
    is_unasked = law.light_load is None and bandwidths.is_needed(law) and law.form != "linear"
    if not (law.light_load == AUTO or is_unasked):
        return bench
    structure, modulator = bench.structures[0], bench.modulator
    each = (_conduction(bench, point) for point in [*bench.visited, *bench.region])
    currents = list(filter(None, each)) if bench.diodes else []
    if "sample_at" not in bench.resolved.get("modulator", {}):
        modulator = replace(modulator, sample_at=MID_ON)
    is_met = any(0 <= mean < half_ripple for mean, half_ripple, _ in currents)
    if is_unasked and (not is_met or replace(structure, modulator=modulator).light_load_obstacle):
        return bench
    shape = Boundary.of(structure.first, 1.0)
    least = min((half_ripple / shape.at(u) for _, half_ripple, u in currents), default=0.0)
    current = float(f"{_BELOW_THE_BOUNDARY * max(least, 0.0):.3g}")
    changes: Table = {"controller.light_load": current}
    if bandwidths.is_needed(law) and "voltage_loop" not in law.model_fields_set:
        changes["controller.voltage_loop"] = AUTO  # nothing else would pull the output back
    scenario = parse(bench.document, changes)
    rebuilt = build(scenario, bench.origin.exporter, with_fmu=False)
    return replace(rebuilt, designed={"light_load": current})


def weakest_points(bench: Bench) -> Iterator[Frozen]:
    """Yield the points between the known ones at which the sample is next to `light_load`.

    Just below it, the law's gain is highest. Just above, it takes conduction to be continuous.
    """
    law = bench.structures[0].passive if bench.laws else None
    if not (law and law.light_load and isinstance(law.light_load, float)):
        return
    boundary, (first, *later) = Boundary.of(bench.first[0], law.light_load), bench.visited

    def between(start: Frozen, end: Frozen, x: float) -> Frozen:
        return start.moved({n: a + x * (end.actual[n] - a) for n, a in start.actual.items()})

    def excess(x: float, start: Frozen, end: Frozen, side: float) -> float:
        if not (at := _conduction(bench, between(start, end, x))):
            return float("nan")
        fraction = (max(at.mean, 0.0) / at.half_ripple) ** 0.5  # of a period, with a current
        return boundary.conducting(fraction * at.half_ripple, fraction * at.u) - side

    pairs = [] if bench.ranges else [(first, point) for point in later]
    for row in rows(bench.ranges):
        pairs += itertools.pairwise(map(first.moved, row))
    for pair, side in itertools.product(pairs, _EITHER_SIDE):
        if excess(0.0, *pair, side) * excess(1.0, *pair, side) < 0:
            x = scipy.optimize.brentq(excess, 0, 1, (*pair, side), xtol=1e-4)
            yield between(*pair, round(x, 4))


def _conduction(bench: Bench, point: Frozen) -> _Conduction | None:
    if not (at := bench.operating_point(point)):
        return None
    model, (z, u), k = model_of(bench.plant, point.actual), at, switched_current(bench.first[0])
    rise_by_u = per_mass(model, model.jacobians(z, u)[1])[k, 0]
    return _Conduction(z[k], rise_by_u * bench.period * u[0] * (1 - u[0]) / 2, u[0])
