"""The envelope of a sweep's waveforms: their lowest and highest value at each time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pbcfmi.core.arrays import Array
from pbcfmi.core.units import prefixed
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style
from pbcfmi.results.result import load
from pbcfmi.results.sweep_summary import KEPT, SweepSummary

_MOST_PANELS, _STRETCHES = 4, 1200


def draw_envelope(summary: SweepSummary, folder: Path) -> Figure | None:
    """Draw the band of all cases that ran to their end, with their median and the worst case."""
    table = summary.table
    if not len(kept := table[KEPT][table["status"] == "ok"].dropna()):
        return None
    worst = summary.badness()[kept.index].idxmax()
    shown = load(folder / kept[worst])
    layout, times = shown._layout, shown._signals["time"]
    names = list(dict.fromkeys([*layout.setpoints, *layout.measured]))[: _MOST_PANELS - 1]
    names += list(layout.controls)[:1]
    edges, each = np.linspace(times[0], times[-1], _STRETCHES + 1), []
    for case in kept:
        log = (result := load(folder / case))._signals
        names = [name for name in names if name in log.names]
        each.append({n: _extremes(*result._layout.averaged(log, n), edges) for n in names})

    time_scale, time_unit = prefixed(float(times[-1]), "s") if times[-1] < 1 else (1.0, "s")
    figure = Figure((7.5, 1.0 + 1.8 * len(names)), dpi=150, layout="constrained")
    panels, t = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], edges / time_scale
    for name, axes in zip(names, panels, strict=True):
        lows, highs = np.swapaxes([case[name] for case in each], 0, 1)
        scale, unit = prefixed(float(np.nanmax(np.abs([lows, highs]))), layout.units[name])
        middles, values = (t[1:] + t[:-1]) / 2, (lows + highs) / 2 / scale
        band = np.nanmin(lows, axis=0) / scale, np.nanmax(highs, axis=0) / scale
        axes.fill_between(
            middles, *band, color=COLOURS[5], alpha=0.4, lw=0, label=f"all {len(kept)} cases"
        )
        axes.plot(middles, np.nanmedian(values, axis=0), color=COLOURS[0], lw=1, label="median")
        axes.plot(
            middles, values[kept.index.get_loc(worst)], color=COLOURS[1], lw=0.8, label="worst case"
        )
        style(axes)
        axes.set_ylabel(label(name, unit), fontsize=9)
    panels[-1].set_xlabel(f"time ({time_unit})", fontsize=9)
    left_out = len(table) - len(kept)
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper left",
        ncols=3,
        frameon=False,
        fontsize=9,
        title=f"{left_out} more did not run to their end." if left_out else None,
    )
    return figure


def _extremes(times: Array, values: Array, edges: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest value between each two edges, so that no peak is lost."""
    slack = 2 * np.diff(times).max()
    inside = np.union1d(edges, times[(edges[0] < times) & (times < edges[-1])])
    is_covered = (times[0] - slack <= inside) & (inside <= times[-1] + slack)
    x = np.where(is_covered, np.interp(inside, times, values), np.nan)
    firsts = np.searchsorted(inside, edges[:-1])
    return np.minimum.reduceat(x, firsts), np.maximum.reduceat(x, firsts)
