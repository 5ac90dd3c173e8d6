"""The last step of a design: the law's linear form, and where that is worse than the law."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import grid
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.linear_form import LinearForm
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.units import show
from pbcfmi.design.reduction import linear_form
from pbcfmi.loop.margins import least_distance
from pbcfmi.loop.period_map import STABLE_BELOW, Loop, averaged_loop

_AS_ROBUST = 0.85
"""A filter covers a point if it keeps this fraction of the full law's least |1 + loop gain|."""
_LESS_PHASE, _LESS_GAIN, _SLOWER, _FARTHER = 5.0, 2.0, 2.0, 1e-3
"""It is worse by so many degrees or dB, if it is so many times slower, or this far off."""


def in_its_form(bench: Bench) -> Bench:
    """Return the bench with the linear form of its law, if the scenario asks for that."""
    if not any(isinstance(law, Pbc) and law.form == "linear" for law in bench.laws):
        return bench
    with about("controller", "."):
        _refuse_what_has_no_linear_form(bench)
        reduced = replace(bench, laws=[_covering_filter(bench)], like=())
        replace(reduced.structures[0], modulator=bench.modulator).check()
    return reduced


def with_the_full_law(bench: Bench) -> Bench:
    """Return the bench with the law for which its linear form stands, if it has one."""
    if not bench.is_reduced:
        return bench
    laws = [law.full if isinstance(law, LinearForm) else law for law in bench.laws]
    return replace(bench, laws=laws)


def _refuse_what_has_no_linear_form(bench: Bench) -> None:
    if len(bench.laws) > 1:
        raise InputError("form: the terminals of a grid have no linear form. Remove the key.")
    law = bench.structures[0].passive
    if law and (law.droop or law.pll):
        raise InputError(
            f"{'droop' if law.droop else 'pll'}: the linear form cannot have it. Remove one key."
        )
    if law and law.light_load:
        raise InputError(
            "light_load: it is not linear, so the linear form cannot have it. Remove one key."
        )
    for name, values in zip(bench.nominal.names, bench.nominal.curve.values.T, strict=True):
        if name not in bench.plant.setpoints and (values != values[0]).any():
            raise InputError(
                f"estimate.{name}: changes during the run, and the linear form is one fixed "
                "filter. Remove that change."
            )


def _covering_filter(bench: Bench) -> LinearForm:
    """Linearise at the first operating point, or else where that leaves the most margin.

    A law with an estimator changes with the line and the load, and the filter cannot.
    """
    first = bench.visited[0]
    points = [*bench.visited, *map(first.moved, grid(bench.ranges, 2))]
    inputs = bench.designed_for.inputs
    believed = [
        ({**p.nominal, **{name: p.actual[name] for name in inputs}}, p.nominal) for p in points
    ]
    loops = (averaged_loop(bench.structures, *p) for p in [(first.nominal,) * 2, *believed])
    steady = [at for loop in loops if (at := find_equilibrium(loop)) and _is_linear_near(at)]
    if not steady:
        raise InputError(
            "form: the full law has no stable steady state to be linearised at. "
            'See what `pbcfmi check` says with form = "full".'
        )
    best, most = None, -math.inf
    for candidate in steady:
        law = linear_form(candidate)
        structures = replace(bench, laws=[law], like=()).structures
        kept = min(
            _distance(averaged_loop(structures, at.loop.flow.values, at.loop.nominal))
            / _distance_at(at)
            for at in steady
        )
        if kept > most:
            best, most = law, kept
        if candidate is steady[0] and kept >= _AS_ROBUST:
            break
    assert best
    return best


def _is_linear_near(at: Equilibrium) -> bool:
    return at.state is not None and at.is_reached and _distance_at(at) > 0


def _distance(loop: Loop) -> float:
    at = find_equilibrium(loop)
    return _distance_at(at) if at else -math.inf


def _distance_at(at: Equilibrium) -> float:
    """Return the least |1 + loop gain|. For an unstable loop, it is below 0 by the growth."""
    assert at.state is not None
    opened = at.loop.opened(at.state)
    growth = opened.spectral_radius - STABLE_BELOW
    return least_distance(opened) if growth < 0 else -growth


def laws_with(bench: Bench, gains: Mapping[str, object]) -> Sequence[ControlLaw]:
    """Return the bench's laws with other gains, in the form that it has."""
    full = with_the_full_law(bench)
    laws = [law.model_copy(update=gains) for law in full.laws]
    return in_its_form(replace(full, laws=laws)).laws if bench.is_reduced else laws


def where_it_is_worse(bench: Bench) -> list[str]:
    """Return a sentence for each operating point at which the full law is clearly better."""
    full = with_the_full_law(bench)
    each = ((place, bench.assess(p), full.assess(p)) for p, place in bench.places.items())
    # The unstable ones come first, and then those with the least margin.
    ordered = sorted(
        each, key=lambda row: (row[1].margins["phase"] or 180) if row[1].margins else 0
    )
    ways = ((place, ", and ".join(_shortcomings(*pair))) for place, *pair in ordered)
    return [f"{place[0].upper()}{place[1:]}, {how}." for place, how in ways if how]


def _shortcomings(linear: Assessment, full: Assessment) -> Iterator[str]:
    """Yield each way in which the linear form is clearly worse than the full law at one point."""
    if not (theirs := full.margins):
        return
    if not (ours := linear.margins):
        yield "it is unstable" if linear.is_unstable_when_sampled else "it has no steady state"
        return
    if (ours["phase"] or math.inf) < (theirs["phase"] or 180) - _LESS_PHASE:
        yield f"its phase margin is {ours['phase']:.1f}° against {theirs['phase'] or 180:.1f}°"
    gains = [20 * math.log10(margins["gain"] or math.inf) for margins in (ours, theirs)]
    if gains[0] < min(gains[1], 20) - _LESS_GAIN:
        yield "its gain margin is {:.1f} dB against {:.1f} dB".format(*gains)
    slowest = [
        -a.loop.period / math.log(min(a.spectral_radius or 0.5, 1 - 1e-12)) for a in (linear, full)
    ]
    if slowest[0] > _SLOWER * slowest[1]:
        times = (show(time, "s", 3) for time in slowest)
        yield "its slowest time constant is {} against {}".format(*times)
    for name, (_, unit) in linear.loop.plant.setpoints.items():
        wanted = linear.loop.nominal[name]
        errors = [(a.means or {})[name] - wanted for a in (linear, full)]
        if abs(errors[0]) > abs(errors[1]) + _FARTHER * (abs(wanted) or math.inf):
            yield "{} settles {} off against {}".format(name, *(show(e, unit, 3) for e in errors))
