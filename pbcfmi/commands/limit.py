"""`pbcfmi check --limit`: the value of a key at which the loop loses its stability."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypedDict

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.checks import UnreachableError
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.region import axis
from pbcfmi.core.errors import InputError, about, quietly
from pbcfmi.core.units import split_unit
from pbcfmi.loop.harmonics import Mode

_POINTS, _PRECISION = 13, 1e-6


class Edge(TypedDict):
    value: float
    is_stable_above: bool
    reason: str
    """What goes wrong just beyond it."""
    mode: Mode | None
    """The mode that grows there, if that is how stability is lost."""


class Limit(TypedDict):
    low: float
    high: float
    unit: str
    points: int
    """So many values were tried first. A stretch between two of them may be missed."""
    is_stable_at_low: bool
    edges: list[Edge]


def limit_of(bench: Bench, key: str, given: str | Sequence[Any]) -> Limit:
    """Each value is tried as --set would give it, but with the gains that were designed."""
    with about(f"--limit {key}"):
        low, high, unit = _ends(given)
        document = replace(bench.document, table=bench.resolved)

        @cache
        def fault(value: float) -> tuple[str, Mode | None] | None:
            try:
                with quietly():
                    tried = prepare(document, {key: f"{value!r} {unit}" if unit else value})
            except UnreachableError:
                return "the set-point cannot be reached", None
            return next(filter(None, map(_fault, tried.assessments)), None)

        edges: list[Edge] = []
        for below, above in itertools.pairwise(axis(low, high, _POINTS).tolist()):
            if bool(fault(below)) == bool(fault(above)):
                continue
            bad, good = (below, above) if fault(below) else (above, below)
            while abs(good - bad) > _PRECISION * max(abs(good), 1e-3 * (above - below)):
                middle = (good + bad) / 2
                bad, good = (middle, good) if fault(middle) else (bad, middle)
            reason, mode = fault(bad) or ("", None)
            edges.append(
                {"value": good, "is_stable_above": good > bad, "reason": reason, "mode": mode}
            )
        is_stable = not fault(low)
    return Limit(
        low=low, high=high, unit=unit, points=_POINTS, is_stable_at_low=is_stable, edges=edges
    )


def _fault(assessment: Assessment) -> tuple[str, Mode | None] | None:
    """Say why the sampled loop does not settle near its steady state, if it does not."""
    if assessment.is_unstable_when_sampled:
        return "the sampled loop is unstable", assessment.mode
    if assessment.overloaded or assessment.outside or assessment.beyond_the_model:
        return assessment.verdict.reason, None
    return None if assessment.opened else ("no steady state is found", None)


def _ends(given: str | Sequence[Any]) -> tuple[float, float, str]:
    """Return both in SI, and their unit. The scenario decides whether that is the right one."""
    parts = given.split(":") if isinstance(given, str) else given
    ends = [end for part in parts if (end := split_unit(str(part)))]
    units = {unit for _, unit in ends if unit}
    if len(parts) != 2 or len(ends) != 2 or len(units) > 1 or ends[0][0] == ends[1][0]:
        raise InputError("needs two different ends in one unit. Write it as LOW:HIGH, as in 1:10.")
    low, high = sorted(value for value, _ in ends)
    return low, high, "".join(units)
