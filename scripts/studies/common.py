"""Running, measuring, drawing and printing, for all the studies."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pbcfmi
from pbcfmi.core.units import prefixed, show
from pbcfmi.results.log import thin
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style
from pbcfmi.results.tables import percent

Claim = tuple[str, str, bool]
"""The claim with its criterion, what was measured, and whether it holds."""

QUICK = 0.25
"""In seconds: what counts as quick settling of the boost, a quarter of an interval."""


def run(scenario: str, changes: Mapping[str, Any] | None = None, **gains: Any) -> pbcfmi.Result:
    changes = {f"controller.{name}": value for name, value in gains.items()} | dict(changes or {})
    return pbcfmi.run(scenario, set=changes, compare=False)


def before(log: pd.DataFrame, t: float) -> pd.Series:
    return log[log["time"] < t - 1e-9].iloc[-1]


def time_within(
    log: pd.DataFrame, error: pd.Series, band: float, start: float, end: float
) -> float:
    """How long after `start` the error is inside the band for good; inf if not by `end`."""
    t = log["time"][(start <= log["time"]) & (log["time"] < end)]
    outside = t[error[t.index].abs() > band]
    return math.inf if outside.max() == t.max() else max(outside, default=start) - start


def each(values: Iterable[float], unit: str = "") -> str:
    return ", ".join(
        (percent(x) if unit == "%" else show(x, unit, 3)) if math.isfinite(x) else "never"
        for x in values
    )


def falling(values: Iterable[float]) -> bool:
    return bool((np.diff(list(values)) < 0).all())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def judge(claims: Iterable[Claim]) -> None:
    words = {True: "holds", False: "**does not hold**"}
    table(["Claim", "Measured", "Verdict"], ((*row, words[bool(ok)]) for *row, ok in claims))


def draw(
    path: Path,
    runs: Mapping[str, pbcfmi.Result],
    signals: Mapping[str, str],
    windows: Sequence[tuple[float, float]],
) -> None:
    """A row for each signal and a column for each window of time."""
    figure = Figure((9, 0.9 + 1.55 * len(signals)), dpi=120, layout="constrained")
    panels = figure.subplots(len(signals), len(windows), sharex="col", squeeze=False)
    logs, lines = {key: result.signals for key, result in runs.items()}, _lines(runs)
    for row, (name, unit) in zip(panels, signals.items(), strict=True):
        factor, shown = prefixed(max(abs(log[name]).max() for log in logs.values()), unit)
        for axes, window in zip(row, windows, strict=True):
            for key, log in logs.items():
                part = log[log["time"].between(*window)]
                t, x = thin(part["time"].to_numpy(), part[name].to_numpy() / factor, 1000)
                axes.plot(t, x, lw=1, label=key, **lines[key])
            style(axes)
        row[0].set_ylabel(label(name, shown), fontsize=9)
    for axes in panels[-1]:
        axes.set_xlabel("time (s)", fontsize=9)
    columns = len(runs) if len(runs) < 6 else 3
    keys = panels[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    figure.align_ylabels()
    figure.savefig(path)


def _lines(runs: Mapping[str, pbcfmi.Result]) -> dict[str, dict[str, str]]:
    """Baselines are dashed: black if there is one, and else in the colours of their rivals."""
    own = [key for key, r in runs.items() if r.summary["scenario"]["controller"]["type"] == "pbc"]
    baselines = [key for key in runs if key not in own]
    colours = COLOURS if len(baselines) > 1 else ["#333333"]
    solid = {key: {"color": colour} for key, colour in zip(own, COLOURS, strict=False)}
    return solid | {key: {"color": colours[k], "ls": "--"} for k, key in enumerate(baselines)}
