"""One of the things that are compared: a result, or a measured file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, logger
from pbcfmi.core.units import show, without_prefix
from pbcfmi.measurements.profile import find_column, read_profile
from pbcfmi.measurements.sheet import Name
from pbcfmi.results.result import Result

Series = tuple[Array, Array]
"""Times and values."""
_POINTS = 100  # in a period


@dataclass(frozen=True)
class Entry:
    signals: dict[str, Series]
    units: dict[str, str]
    setpoints: dict[str, Series]
    starts: list[float]
    """When each interval between events begins."""
    summary: dict[str, Any] = field(default_factory=dict)
    """A result's summary. A measured file has none."""


@dataclass(frozen=True)
class Reading:
    """How measured files are read."""

    columns: Mapping[str, Name]
    scales: Mapping[str, float]
    shift: float
    time_column: Name | None
    decimal: str | None


def from_result(result: Result) -> Entry:
    layout, log = result._layout, result._signals
    names = list(dict.fromkeys([*layout.setpoints, *layout.measured, *layout.controls]))
    return Entry(
        signals={name: layout.averaged(log, name) for name in names},
        units={name: layout.units[name] for name in names},
        setpoints={name: (log["time"], log[f"{name}_ref"]) for name in layout.setpoints},
        starts=result._starts,
        summary=result.summary,
    )


def from_file(path: Path, reading: Reading, simulated: Sequence[Entry]) -> Entry:
    """Read the signals that the simulations have. The first one lends its set-points and events."""
    known = {name: unit for entry in simulated for name, unit in entry.units.items()}
    signals, units = {}, {}
    for name in known or reading.columns:
        column = reading.columns.get(name, name)
        located = find_column(path, column, reading.time_column)
        if not located and name not in reading.columns:
            continue
        if located and located.title != name:
            logger.info("%s: %s is the column '%s'.", path.name, name, located.title)
        units[name] = known.get(name, without_prefix(located.unit)[1] if located else "")
        times, values = read_profile(
            path,
            column,
            units[name],
            reading.time_column,
            reading.decimal,
            reading.scales.get(name),
        )
        signals[name] = times + reading.shift, values
    if not signals:
        cause = f"no column is named {', '.join(known)}" if known else "no signal is named"
        raise InputError(
            f"{path.name}: {cause}. Say which column holds a signal, as in "
            f"--column {next(iter(known), 'v_C')}=CH1."
        )
    if not simulated:
        return Entry(signals, units, {}, [])
    first = simulated[0]
    signals = {name: _as_simulated(series, first, path) for name, series in signals.items()}
    setpoints = {name: series for name, series in first.setpoints.items() if name in signals}
    return Entry(signals, units, setpoints, first.starts)


def _as_simulated(measured: Series, first: Entry, path: Path) -> Series:
    """Keep what falls within the simulated time, as the mean of each switching period."""
    (times, values), bench = measured, first.summary["scenario"]
    start, stop = first.starts[0], bench["stop_time"]
    inside = (start <= times) & (times <= stop)
    if inside.sum() < 2:
        raise InputError(
            f"{path.name} runs from {show(times[0], 's')} to {show(times[-1], 's')}, and the "
            f"simulation from {show(start, 's')} to {show(stop, 's')}. Line them up with --shift."
        )
    gaps = np.diff(times[inside])
    if np.ptp(gaps) > 0.5 * gaps.mean() and gaps.mean() < bench["step"] / 2:
        # A simulator crowds its points at each switching, which would bias a mean of the points.
        step, (first_time, last_time) = bench["step"] / _POINTS, times[inside][[0, -1]] - start
        even = start + step * (np.arange(np.ceil(first_time / step), last_time // step) + 0.5)
        times, values, inside = even, np.interp(even, times, values), np.ones(len(even), bool)
    periods = np.floor((times[inside] - start) / bench["step"] + 1e-6)
    _, period, counts = np.unique(periods, return_inverse=True, return_counts=True)
    # A period that the capture covers only in part would bring its ripple along.
    is_whole = counts >= np.median(counts) - 1
    mean_times, means = (np.bincount(period, array[inside]) / counts for array in (times, values))
    return mean_times[is_whole], means[is_whole]
