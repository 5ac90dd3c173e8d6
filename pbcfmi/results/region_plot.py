"""The phase margin over an operating region, as a picture."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from pbcfmi.core.arrays import Matrix
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import style

_BOUNDARY: dict[str, Any] = {"color": "#222222", "ls": "--", "lw": 1.4}
_LABEL = "boundary of continuous conduction"


class Axis(NamedTuple):
    key: str
    unit: str
    is_logarithmic: bool

    def label(self, axis: Any) -> None:
        unit = self.unit.replace("Ohm", "Ω")
        axis.set_label_text(f"{self.key} ({unit})" if unit else self.key, parse_math=False)
        axis.set_major_formatter(EngFormatter(sep=""))
        axis.set_minor_formatter(NullFormatter())


class MarginMap(NamedTuple):
    table: pd.DataFrame
    """It has a row for each point. A margin is NaN where the loop is not shown to be stable."""
    axes: list[Axis]
    boundary: Matrix
    """Points at which conduction turns discontinuous, with a column for each axis."""


def draw(mapped: MarginMap, title: str) -> Figure:
    """Draw the phase margin over the operating region.

    If a range has no axis, the plot shows the smallest margin over that range.
    """
    figure = Figure((8, 5), dpi=130, layout="constrained")
    axes, (x, *others) = figure.add_subplot(), mapped.axes
    by_point = mapped.table.groupby([axis.key for axis in mapped.axes])["phase_margin"]
    worst = by_point.agg(lambda phases: phases.min(skipna=False)).clip(upper=180)
    axes.set_xscale("log" if x.is_logarithmic else "linear")
    style(axes)
    if others:
        _draw_cells(axes, worst.unstack(0), others[0], mapped.boundary)
    else:
        _draw_line(axes, worst, mapped.boundary)
    x.label(axes.xaxis)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    heading = f"{title}: phase margin, by the {' and the '.join(set(mapped.table['model']))} model"
    figure.suptitle(heading, fontsize=10, x=0.01, ha="left", parse_math=False)
    return figure


def _draw_line(axes: Any, phases: pd.Series, boundary: Matrix) -> None:
    axes.plot(phases.index, phases, "o-", color=COLOURS[0], clip_on=False)
    if len(lost := phases.index[phases.isna()]):
        axes.plot(
            lost, 0 * lost, "x", color="#C0392B", clip_on=False, label="not shown to be stable"
        )
    for k, (value,) in enumerate(boundary):
        axes.axvline(value, label=None if k else _LABEL, **_BOUNDARY)
    axes.set_ylim(bottom=0)
    axes.set_ylabel("phase margin (°)")


def _draw_cells(axes: Any, phases: pd.DataFrame, y: Axis, boundary: Matrix) -> None:
    axes.set_yscale("log" if y.is_logarithmic else "linear")
    x_edges = _edges(phases.columns.to_numpy(), axes.get_xscale() == "log")
    y_edges = _edges(phases.index.to_numpy(), y.is_logarithmic)
    cells = axes.pcolormesh(x_edges, y_edges, phases, cmap="RdYlBu", vmin=0, vmax=90, alpha=0.75)
    axes.figure.colorbar(cells, label="phase margin (°)", extend="max")
    for (i, j), phase in np.ndenumerate(phases):
        text = "none" if np.isnan(phase) else f"{phase:.0f}"
        axes.text(phases.columns[j], phases.index[i], text, ha="center", va="center", fontsize=8)
    if len(boundary):
        is_one_line = len(set(boundary[:, 1])) == len(boundary)
        marks = {"marker": "o", "ms": 3} | ({} if is_one_line else {"ls": ""})
        axes.plot(*boundary.T, label=_LABEL, **_BOUNDARY | marks)
    axes.grid(visible=False)
    y.label(axes.yaxis)


def _edges(middles: Any, is_logarithmic: bool) -> Any:
    spaced = np.log(middles) if is_logarithmic else middles
    edges = np.append(spaced, 2 * spaced[-1] - spaced[-2]) - (spaced[1] - spaced[0]) / 2
    return np.exp(edges) if is_logarithmic else edges
