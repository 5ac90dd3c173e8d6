"""Figures of merit for each interval between events."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbcfmi.results.layout import DUTY, Layout
from pbcfmi.results.log import Log
from pbcfmi.timing import Array

_BAND = 0.02
_NEAR_LIMIT = 0.01


def figures_of_merit(layout: Layout, log: Log, starts: Sequence[float]) -> list[dict[str, Any]]:
    """One row for each interval and each signal that has a set-point."""
    times = log["time"]
    spans = _spans(times, starts)
    saturation, peaks = _saturation(layout, log, times, spans), _peak_currents(layout, log, spans)
    rows = []
    sizes = {name: float(np.abs(log[name]).max()) for name in layout.setpoints or layout.measured}
    for name in sizes:
        t, values = layout.averaged(log, name)
        wanted = log[f"{name}_ref"][[span.stop - 1 for span in spans]] if layout.setpoints else None
        # What is far below this size is rounding, not movement.
        size = max(sizes[other] for other in layout.like(name, sizes))
        for k, (start, span) in enumerate(zip(starts, _spans(t, starts), strict=True)):
            final, settling, overshoot = _response(t[span] - start, values[span], 1e-4 * size)
            digits = 9 - math.ceil(math.log10(size or 1.0))
            rows.append(
                {
                    "time": start,
                    "signal": name,
                    "final": round(final, digits) + 0.0,
                    "steady_state_error": None
                    if wanted is None
                    else round(final - float(wanted[k]), digits) + 0.0,
                    "settling_time": settling,
                    "overshoot": overshoot,
                    "time_in_saturation": saturation[k],
                    "peak_current": peaks[k],
                }
            )
    return sorted(rows, key=lambda row: row["time"])


def _spans(times: Array, starts: Sequence[float]) -> list[slice]:
    """An interval too short to hold a row takes the next one."""
    firsts = [*np.minimum(np.searchsorted(times, starts), len(times) - 1).tolist(), len(times)]
    return [slice(first, max(first + 1, firsts[k + 1])) for k, first in enumerate(firsts[:-1])]


def _response(t: Array, x: Array, still: float) -> tuple[float, float | None, float | None]:
    """The final value, the settling time (None if still moving), and the overshoot."""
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
    overshoot = max(0.0, round(float(beyond), 6)) if abs(change) > 0.1 * largest else None
    return final, float(t[last_outside + 1]) if settled else None, overshoot


def _saturation(layout: Layout, log: Log, times: Array, spans: list[slice]) -> list[float]:
    near = np.zeros(len(times), dtype=bool)
    for name, (low, high) in layout.controls.items():
        if low is not None and high is not None:
            margin = _NEAR_LIMIT * (high - low)
            u = log[DUTY if layout.switched else name]
            near |= (u <= low + margin) | (u >= high - margin)
    return [float(np.diff(times[s.start : s.stop + 1])[near[:-1][s]].sum()) for s in spans]


def _peak_currents(layout: Layout, log: Log, spans: list[slice]) -> list[float | None]:
    currents = (log[name] for name in layout.measured if layout.units[name] == "A")
    peaks = [[float(max(i[span].max(), -i[span].min())) for span in spans] for i in currents]
    return [max(each) for each in zip(*peaks, strict=True)] or [None] * len(spans)
