"""A design against its spec: a row for each requirement, and those rows in words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, Protocol, TypedDict

import numpy as np

from pbcfmi.core.units import show
from pbcfmi.results.merit import Merit
from pbcfmi.results.tables import digits_apart, without_empty_columns
from pbcfmi.scenario.spec import (
    DEVIATION,
    ERROR,
    MARGIN_UNITS,
    PEAK,
    PHASE_MARGIN,
    SETTLING,
    Requirement,
)

STABILITY = "stability"
_ROUNDING = 1e-8


class Row(TypedDict):
    name: str
    limit: float
    value: float | None
    """It is None for a signal that never settles, and for a margin that has no end or no loop."""
    passed: bool
    where: NotRequired[str]
    """The interval or the operating point at which it is worst."""


class Evaluated(TypedDict):
    passed: bool
    rows: list[Row]


class Assessed(Protocol):
    """A loop at one operating point, whether it was linearised or measured."""

    @property
    def margins(self) -> Mapping[str, Any] | None: ...
    @property
    def overloaded(self) -> object: ...
    @property
    def is_unstable_when_sampled(self) -> bool: ...
    @property
    def spectral_radius(self) -> float | None: ...


def evaluated(rows: list[Row]) -> Evaluated:
    return {"passed": all(row["passed"] for row in rows), "rows": rows}


def run_rows(requirements: Iterable[Requirement], merit: Merit) -> list[Row]:
    """Evaluate the signals. Of the intervals between events, the worst counts."""
    rows: list[Row] = []
    for requirement in (requirement for requirement in requirements if requirement.signal):
        each = [_row(requirement.name, *figure) for figure in _figures(requirement, merit)]
        places = ["in the run"] if requirement.kind == PEAK else map(since, merit.starts)
        worst, where = max(zip(each, places, strict=True), key=lambda pair: ratio(pair[0]))
        rows.append(worst | {"where": where})
    return rows


def margin_rows(
    requirements: Iterable[Requirement], assessments: Sequence[Assessed], places: Sequence[str] = ()
) -> list[Row]:
    """Evaluate the margins at each operating point, of which `places` has the names.

    A loop that is unstable meets no spec.
    """
    rows: list[Row] = []
    named = list(zip(assessments, places or [""] * len(assessments), strict=True))
    # While a current limit holds, the law is out of the loop and has no margins.
    regulating = [(point, where) for point, where in named if not point.overloaded]
    for requirement in (requirement for requirement in requirements if not requirement.signal):
        each = ((_margin(requirement.kind, point), where) for point, where in regulating)
        least, where = min(each, key=lambda pair: pair[0], default=(-math.inf, ""))
        value, limit = least if math.isfinite(least) else None, requirement.limit.number
        rows.append(
            {"name": requirement.name, "limit": limit, "value": value, "passed": least >= limit}
        )
        rows[-1]["where"] = where
    if any(point.is_unstable_when_sampled for point in assessments):
        radius, where = max((min(point.spectral_radius or 0.0, 1e300), at) for point, at in named)
        rows.append(
            {"name": STABILITY, "limit": 1.0, "value": radius, "passed": False, "where": where}
        )
    return rows


def since(time: float) -> str:
    return f"from t = {show(time, 's')}"


def ratio(row: Mapping[str, Any]) -> float:
    """Return how much of its allowance a figure takes. Above 1, it fails."""
    if row["value"] is None:
        return 0.0 if row["passed"] else math.inf
    if row["name"] in MARGIN_UNITS:
        return row["limit"] / row["value"] if row["value"] > 0 else math.inf
    return row["value"] / row["limit"]


def unit_of(name: str, units: Mapping[str, str]) -> str:
    kind, _, signal = name.partition(".")
    return {**MARGIN_UNITS, SETTLING: "s"}.get(kind) or units.get(signal, "")


def figure_text(row: Mapping[str, Any], key: str, units: Mapping[str, str]) -> str:
    """Return a row's "value" or its "limit" in words."""
    name, number = row["name"], row[key]
    if number is None:
        return "no limit" if row["passed"] else "none" if name in MARGIN_UNITS else "never"

    def text(x: float, more_digits: int) -> str:
        if name in MARGIN_UNITS:
            return f"{x:.{1 + more_digits}f}{'°' if name == PHASE_MARGIN else ' dB'}"
        return show(x, unit_of(name, units), 4 + more_digits)

    if row["passed"] or row["value"] is None:
        return text(number, 0)
    return text(number, digits_apart(text, row["value"], row["limit"]))


def table_rows(rows: Iterable[Mapping[str, Any]], units: Mapping[str, str]) -> list[list[str]]:
    table = [["requirement", "worst", "allowed", "met?", "where"]]
    for row in rows:
        value, limit = (figure_text(row, key, units) for key in ("value", "limit"))
        bound = "at least" if row["name"] in MARGIN_UNITS else "at most"
        table.append([row["name"], value, f"{bound} {limit}", "yes" if row["passed"] else "NO"])
        table[-1].append(row.get("where") or "-")
    return without_empty_columns(table)


def _row(name: str, value: float, limit: float) -> Row:
    number = float(value) if math.isfinite(value) else None
    return {"name": name, "limit": float(limit), "value": number, "passed": bool(value <= limit)}


def _figures(requirement: Requirement, merit: Merit) -> Iterable[tuple[float, float]]:
    """Yield the figure and its limit, for each interval."""
    if requirement.kind == PEAK:
        yield max(map(abs, merit.extremes(requirement.signal))), requirement.limit.number
        return
    for times, error, setpoint in merit.errors(requirement.signal):
        if requirement.kind == DEVIATION:
            yield np.abs(error).max(), requirement.limit.at(setpoint)
        elif requirement.kind == ERROR:
            final, limit = abs(final_error(times, error)), requirement.limit.at(setpoint)
            yield (0.0 if final < _ROUNDING * limit else final), limit
        elif requirement.band:
            yield (
                settling_time(times, np.abs(error), requirement.band.at(setpoint)),
                requirement.limit.number,
            )


def final_error(times: Any, error: Any) -> float:
    """Return the mean error over the last 2 % of an interval whose times start at 0."""
    return float(error[times >= 0.98 * times[-1]].mean())


def settling_time(times: Any, distance: Any, band: float) -> float:
    """Return the first sample from which the distance stays within the band."""
    (outside,) = np.nonzero(~(distance <= band))
    if not len(outside):
        return 0.0
    return round(times[outside[-1] + 1], 15) if outside[-1] + 1 < len(times) else math.inf


def _margin(kind: str, assessment: Assessed) -> float:
    if not (margins := assessment.margins):
        return -math.inf
    return phase_margin(margins) if kind == PHASE_MARGIN else gain_margin(margins)


def phase_margin(margins: Mapping[str, Any]) -> float:
    return math.inf if margins["phase"] is None else margins["phase"]


def gain_margin(margins: Mapping[str, Any]) -> float:
    """Return the lesser of the upward and the downward margin, in dB."""
    factors = filter(None, (margins["gain"], margins["gain_low"]))
    return min((abs(20 * math.log10(factor)) for factor in factors), default=math.inf)
