"""Figures of merit for each interval between events, from every step of a run."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.units import amperes
from pbcfmi.plants.plant import integral_name
from pbcfmi.results.layout import Layout, control_column
from pbcfmi.results.log import Log, thin

_BAND = 0.02
_NEAR_LIMIT = 0.01
_MOST_POINTS, _MOST_IN_ALL = 100_000, 4_000_000
_CURRENT, _SATURATED = ("", "current"), ("", "saturated")


class Merit:
    """Takes a run block by block. Of a long one it keeps the extremes of each short stretch."""

    def __init__(
        self, layout: Layout, starts: Sequence[float], steps: int, watched: Collection[str] = ()
    ) -> None:
        """It also keeps the extremes of the `watched` signals."""
        self._layout, self.starts = layout, starts
        self._extremes = dict.fromkeys(watched, (math.inf, -math.inf))
        self._names = layout.setpoints or layout.measured
        points = min(_MOST_POINTS, _MOST_IN_ALL // (2 * len(self._names) + 2))
        self._stretch = 2 * (steps // points)
        self._series: dict[tuple[str, str], list[tuple[Array, Array]]] = defaultdict(list)
        self._last = (starts[0], False, 0.0)

    def add(self, columns: Mapping[str, Array] | Log) -> None:
        layout, times = self._layout, columns["time"]

        def series(name: str) -> tuple[Array, Array]:
            return (
                layout.averaged(columns, name)
                if isinstance(columns, Log)
                else (times, columns[name])
            )

        for name, (low, high) in self._extremes.items():
            x = series(name)[1]
            self._extremes[name] = float(x.min(initial=low)), float(x.max(initial=high))
        for name in self._names:
            t, x = series(name)
            self._keep((name, "value"), t, x)
            if layout.setpoints:
                wanted = columns[f"{name}_ref"]
                if len(t) < len(times):  # a period's mean meets the set-point at its middle
                    wanted = wanted[np.searchsorted(times, t, side="right") - 1]
                self._keep((name, "wanted"), t, wanted, ends_only=True)
                self._keep((name, "deviation"), t, x - wanted)
        factors = {name: amperes(layout.units[name]) for name in layout.measured}
        if currents := [np.abs(columns[name]) * k for name, k in factors.items() if k]:
            self._keep(_CURRENT, times, np.max(currents, axis=0))
        self._keep(_SATURATED, times, self._saturated(columns), ends_only=True)

    def extremes(self, name: str) -> tuple[float, float]:
        return self._extremes[name]

    def errors(self, name: str) -> Iterator[tuple[Array, Array, float]]:
        """Yield for each interval the time since its start, the error, and the set-point.

        Of a set-point that follows a profile, it is the smaller of its two ends.
        """
        pieces = (self._pieces((name, kind), self.starts) for kind in ("deviation", "wanted"))
        for start, (t, error), (_, wanted) in zip(self.starts, *pieces, strict=True):
            yield t - start, error, float(np.abs(wanted).min())

    def rows(self, end: float = math.inf) -> list[dict[str, Any]]:
        """Return one for each interval that starts before `end`, and each regulated signal."""
        layout, rows = self._layout, []
        starts = [self.starts[0], *(start for start in self.starts[1:] if start < end)]
        peaks = [float(x.max()) for _, x in self._pieces(_CURRENT, starts)] or [None] * len(starts)  # type: ignore[list-item]
        totals = [x[0] for _, x in self._pieces(_SATURATED, starts)] + [self._last[2]]
        values = {name: self._pieces((name, "value"), starts) for name in self._names}
        sizes = {name: max(np.abs(x).max() for _, x in values[name]) for name in values}
        for name in self._names:
            # What is far below this size is rounding, not movement.
            size = float(max(sizes[other] for other in layout.like(name, sizes)))
            digits = 9 - math.ceil(math.log10(size if 0 < size < math.inf else 1.0))
            wanted, off = (self._pieces((name, kind), starts) for kind in ("wanted", "deviation"))
            for k, (start, (t, x)) in enumerate(zip(starts, values[name], strict=True)):
                final, settling, overshoot = _response(t - start, x, 1e-4 * size)
                # A line or load step has a deviation, but there is no step to overshoot.
                if wanted and not _has_a_step(
                    x, [values for _, values in wanted[max(k - 1, 0) : k + 1]]
                ):
                    overshoot = None
                error = final - wanted[k][1][-1] if wanted else None
                worst = off[k][1][np.abs(off[k][1]).argmax()] if off else None
                rows.append(
                    {
                        "time": start,
                        "signal": name,
                        "final": _rounded(final, digits),
                        "steady_state_error": _rounded(error, digits),
                        "settling_time": settling,
                        "overshoot": overshoot,
                        "time_in_saturation": round(float(totals[k + 1] - totals[k]), 12),
                        "peak_current": peaks[k],
                        "worst_deviation": _rounded(worst, digits),
                    }
                )
        return sorted(rows, key=lambda row: row["time"])

    def _keep(self, key: tuple[str, str], t: Array, x: Array, ends_only: bool = False) -> None:
        cuts = np.unique([0, *np.searchsorted(t, self.starts), len(t)])
        for first, beyond in itertools.pairwise(cuts.tolist()):
            kept = t[first:beyond], x[first:beyond]
            if ends_only:
                kept = kept[0][[0, -1]], kept[1][[0, -1]]
            elif self._stretch:
                kept = thin(*kept, 1 + (beyond - first) // self._stretch)
            self._series[key].append((kept[0].copy(), kept[1].copy()))

    def _pieces(self, key: tuple[str, str], starts: Sequence[float]) -> list[tuple[Array, Array]]:
        if key not in self._series:
            return []
        t, x = map(np.concatenate, zip(*self._series[key], strict=True))
        return [(t[span], x[span]) for span in _spans(t, starts)]

    def _saturated(self, columns: Mapping[str, Array] | Log) -> Array:
        """Return the time so far with a control near a limit, at each row."""
        times, (before, was_near, total) = columns["time"], self._last
        near = np.zeros(len(times), dtype=bool)
        for name, (low, high) in self._layout.controls.items():
            if low is not None and high is not None:
                margin = _NEAR_LIMIT * (high - low)
                names = columns.names if isinstance(columns, Log) and self._layout.switched else ()
                u = columns[control_column(name, self._layout.controls, names)]
                near |= (u <= low + margin) | (u >= high - margin)
        totals = np.full(len(times), total)
        if was_near or near.any():
            totals += np.cumsum(np.diff(times, prepend=before) * np.append(was_near, near[:-1]))
        self._last = float(times[-1]), bool(near[-1]), float(totals[-1])
        return totals


def with_whole_periods(rows: list[dict[str, Any]], log: Log, period: float) -> list[dict[str, Any]]:
    """Take each final value of a switched circuit from its integral, over whole periods."""
    times, starts = log["time"], sorted({row["time"] for row in rows})
    lasts = [*(np.searchsorted(times, starts[1:], side="right") - 1), len(times) - 1]
    spans = {}
    for start, last in zip(starts, lasts, strict=True):
        periods = (times[last] - times[np.searchsorted(times, start) : last]) / period
        # The rows need not fall on the periods. Of the spans that are long enough, take the best.
        if len(long := np.flatnonzero(periods > max(0.02 * periods.max(initial=0), 1) - 1e-6)):
            near = long[periods[long] <= 5 * periods[long[-1]]][::-1]
            misfit = np.abs(periods[near] - periods[near].round()) / periods[near]
            spans[start] = [last - len(periods) + near[misfit.round(6).argmin()], last]

    def final(row: dict[str, Any]) -> float:
        span = spans.get(row["time"])
        if not span:
            return row["final"]
        mean = np.diff(log[integral_name(row["signal"])][span]) / np.diff(times[span])
        return float(f"{mean.item():.9g}")

    return [row | {"final": final(row)} for row in rows]


def _has_a_step(x: Array, setpoints: list[Array]) -> bool:
    """Return whether a signal starts away from a new set-point. The last is its interval's."""
    *before, present = setpoints
    is_new = not before or present[-1] != before[0][-1]
    # A run may start a ripple or a rounding away from its set-point, which is no step.
    least = max(0.1 * np.abs(x - present[-1]).max(), (1e-3 if before else 1e-2) * abs(present[-1]))
    return is_new and abs(present[-1] - x[0]) > least


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(float(value), digits) + 0.0


def _spans(times: Array, starts: Sequence[float]) -> list[slice]:
    """An interval too short to hold a row takes the next one."""
    firsts = [*np.minimum(np.searchsorted(times, starts), len(times) - 1).tolist(), len(times)]
    return [slice(first, max(first + 1, firsts[k + 1])) for k, first in enumerate(firsts[:-1])]


def _response(t: Array, x: Array, still: float) -> tuple[float, float | None, float | None]:
    """Return the final value, the settling time (None if still moving), and the overshoot."""
    final = float(x[-max(1, len(x) // 50) :].mean())
    distance = x - final
    np.abs(distance, out=distance)
    if (largest := float(distance.max())) <= still:
        return final, 0.0, None
    last_outside = len(x) - 1 - int((distance > _BAND * largest)[::-1].argmax())
    settled = last_outside + 1 < len(x) and t[last_outside + 1] <= 0.8 * t[-1]
    change = final - float(x[0])
    beyond = (x.max() - final if change > 0 else x.min() - final) / (change or 1.0)
    # After a disturbance that is rejected there is no step to overshoot.
    overshoot = (
        max(0.0, round(float(beyond), 6)) if abs(change) > max(0.1 * largest, 10 * still) else None
    )
    return final, float(t[last_outside + 1]) if settled else None, overshoot
