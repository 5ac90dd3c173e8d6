"""The figures that are put side by side. Every entry is measured by the same rule."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbcfmi.analysis.certificate import UNSTABLE
from pbcfmi.commands.compare.entry import Entry, Series
from pbcfmi.core.arrays import Array
from pbcfmi.core.units import amperes, show
from pbcfmi.results import spec


class Figure(NamedTuple):
    name: str
    unit: str
    value: float | bool
    start: float = math.inf
    """When its interval begins. A figure of the whole run comes after those."""


def figures(entry: Entry, first: Entry, band: float) -> Iterator[Figure]:
    """Yield the regulated signals' figures, the peaks, the margins and the distances."""
    for name in entry.setpoints:
        yield from _regulation(entry, name, band)
    for name, (_, values) in entry.signals.items():
        if amperes(entry.units[name]) or not entry.setpoints:
            yield Figure(f"{name}: peak", entry.units[name], float(np.abs(values).max()))
    yield from _margins(entry)
    if evaluated := entry.summary.get("spec"):
        yield Figure("meets its spec", "", evaluated["passed"])
    if entry is not first:
        for name in (name for name in entry.signals if name in first.signals):
            distance = _distance(entry.signals[name], first.signals[name])
            yield Figure(f"{name}: RMS distance from the first", entry.units[name], distance)


def _regulation(entry: Entry, name: str, band: float) -> Iterator[Figure]:
    (times, values), unit = entry.signals[name], entry.units[name]
    wanted = _held(entry.setpoints[name], times)
    for start, end in itertools.pairwise([*entry.starts, math.inf]):
        if not (inside := (start <= times) & (times < end)).any():
            continue
        elapsed, error = times[inside] - start, (values - wanted)[inside]
        worst = max(error[np.abs(error).argmax()], _stored_deviation(entry, name, start), key=abs)
        final = spec.final_error(elapsed, error)
        subject = f"{name} from {show(start, 's')}"
        yield Figure(f"{subject}: worst deviation", unit, float(worst), start)
        # A set-point of zero has no band around it.
        if width := band * abs(wanted[inside][-1]):
            settling = spec.settling_time(elapsed, np.abs(error), width)
            yield Figure(f"{subject}: within {100 * band:g} % after", "s", settling, start)
        yield Figure(f"{subject}: final error", unit, round(final, 9) + 0.0, start)


def _held(setpoint: Series, times: Array) -> Array:
    return setpoint[1][np.maximum(np.searchsorted(setpoint[0], times, side="right") - 1, 0)]


def _stored_deviation(entry: Entry, name: str, start: float) -> float:
    """A run has seen every step, also those that its log leaves out."""
    rows = entry.summary.get("merit", [])
    matching = (row for row in rows if (row["signal"], row["time"]) == (name, start))
    return next((row.get("worst_deviation") or 0.0 for row in matching), 0.0)


def _margins(entry: Entry) -> Iterator[Figure]:
    """Yield the least margins over the operating points, and the crossover that goes with them."""
    intervals = entry.summary.get("intervals", [])
    if verdicts := [row["verdict"] for row in intervals if row["spectral_radius"]]:
        yield Figure("stable when sampled", "", UNSTABLE not in verdicts)
    if not (margins := [row["margins"] for row in intervals if row.get("margins")]):
        return
    least = min(margins, key=spec.phase_margin)
    if least["crossover"]:
        yield Figure("crossover", "Hz", least["crossover"])
    yield Figure("phase margin", "deg", spec.phase_margin(least))
    yield Figure("gain margin", "dB", min(map(spec.gain_margin, margins)))


def _distance(series: Series, other: Series) -> float:
    """Return the RMS difference over the time that both cover."""
    times, values = series
    shared = (other[0][0] <= times) & (times <= other[0][-1])
    if not shared.any():
        return math.nan
    return float(np.sqrt(np.mean((values[shared] - np.interp(times[shared], *other)) ** 2)))
