"""The signals of several entries, drawn over each other."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pbcfmi.commands.compare.entry import Entry
from pbcfmi.core.units import prefixed
from pbcfmi.results.log import thin
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style

_MOST_PANELS, _BUCKETS = 8, 1200


def draw(entries: Mapping[str, Entry]) -> Figure:
    """Draw a panel for each signal that two entries share, with the regulated ones first."""
    units = {name: unit for entry in entries.values() for name, unit in entry.units.items()}
    shared = [
        name for name in units if sum(name in entry.signals for entry in entries.values()) > 1
    ]
    names = (shared or list(units))[:_MOST_PANELS]
    latest = max(t[-1] for entry in entries.values() for t, _ in entry.signals.values())
    time_scale, time_unit = prefixed(float(latest), "s") if latest < 1 else (1.0, "s")
    colours = dict(zip(entries, itertools.cycle(COLOURS), strict=False))

    figure = Figure((7.5, 1.0 + 1.7 * len(names)), dpi=150, layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for name, axes in zip(names, panels, strict=True):
        having = {key: entry for key, entry in entries.items() if name in entry.signals}
        size = max(np.abs(entry.signals[name][1]).max() for entry in having.values())
        scale, unit = prefixed(float(size), units[name])
        for key, entry in having.items():
            times, values = thin(*entry.signals[name], _BUCKETS)
            # A measurement is noisy, so it lies beneath the simulations.
            layer = 3 if entry.summary else 2
            axes.plot(times / time_scale, values / scale, color=colours[key], lw=1, zorder=layer)
            if entry.summary and name in entry.setpoints:
                times, values = thin(*entry.setpoints[name], _BUCKETS)
                axes.plot(times / time_scale, values / scale, color="#333333", lw=0.7, ls="--")
        style(axes)
        axes.set_ylabel(label(name, unit), fontsize=9)
    panels[-1].set_xlabel(f"time ({time_unit})", fontsize=9)
    figure.legend(
        [Line2D([], [], color=colour) for colour in colours.values()],
        [key.replace("$", r"\$") for key in colours],
        loc="outside upper left",
        ncols=max(1, min(4, 80 // (6 + max(map(len, colours))))),
        frameon=False,
        fontsize=9,
    )
    return figure
