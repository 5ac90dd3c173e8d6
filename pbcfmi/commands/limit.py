"""`pbcfmi check --limit`: the value of a key at which the loop loses its stability."""

import itertools
import operator
import re
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, TypedDict

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.checks import UnreachableError
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.region import axis
from pbcfmi.core.errors import InputError, about, quietly
from pbcfmi.core.units import split_unit
from pbcfmi.loop.harmonics import Mode
from pbcfmi.scenario.document import Table

_POINTS, _PRECISION = 13, 1e-6

Fault = tuple[str, Mode | None]
"""Why a loop does not settle, and the mode that grows if there is one."""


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
    """Find the values of a key at which the loop turns stable or unstable.

    Each value is tried as --set would give it, but with the gains that were designed.
    """
    with about(f"--limit {key}"):
        low, high, unit = _ends(given)
        gains, tried = _designed_gains(bench, key), list[Table]()

        @cache
        def fault(value: float) -> Fault | None:
            changes = gains | {key: f"{value!r} {unit}" if unit else value}
            try:
                with quietly():
                    trial = prepare(bench.document, changes)
            except UnreachableError:
                return "the set-point cannot be reached", None
            tried.append(trial.resolved)
            return next(filter(None, map(_fault, trial.assessments)), None)

        is_stable_at_low, _ = not fault(low), fault(high)
        if len(tried) == 2 and tried[0] == tried[1]:
            raise InputError("it changes nothing, since each converter has its own. Name that key.")
        pairs = itertools.pairwise(axis(low, high, _POINTS).tolist())
        edges = [_edge(fault, a, b) for a, b in pairs if bool(fault(a)) != bool(fault(b))]
    return {
        "low": low,
        "high": high,
        "unit": unit,
        "points": _POINTS,
        "is_stable_at_low": is_stable_at_low,
        "edges": edges,
    }


def _designed_gains(bench: Bench, varied: str) -> Table:
    """Return the designed gains by their keys, except for one that would override `varied`."""
    gains, resolved = {}, bench.resolved
    for number, converter in enumerate(bench.converters):
        table = reduce(operator.getitem, bench.key_of(number).split("."), resolved)
        prefix = converter.prefix
        designed = [key.removeprefix(prefix) for key in bench.designed if key.startswith(prefix)]
        for name in {re.split(r"[.\[]", key)[0] for key in designed}:
            if varied != f"controller.{name}":
                gains[f"{bench.key_of(number)}.{name}"] = table[name]
    return gains


def _edge(fault: Callable[[float], Fault | None], below: float, above: float) -> Edge:
    """Halve an interval that is stable at just one of its ends."""
    bad, good = (below, above) if fault(below) else (above, below)
    while abs(good - bad) > _PRECISION * max(abs(good), 1e-3 * (above - below)):
        middle = (good + bad) / 2
        bad, good = (middle, good) if fault(middle) else (bad, middle)
    reason, mode = fault(bad) or ("", None)
    return {"value": good, "is_stable_above": good > bad, "reason": reason, "mode": mode}


def _fault(assessment: Assessment) -> Fault | None:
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
