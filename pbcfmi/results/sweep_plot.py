"""A sweep as curves over one key, maps over two, or else scatter plots."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pbcfmi.results import spec
from pbcfmi.results.panels import COLOURS, LIMIT_COLOUR
from pbcfmi.results.plot import label, style
from pbcfmi.results.sweep_summary import SweepSummary

_CROSS: dict[str, Any] = {"marker": "x", "color": COLOURS[1], "linestyle": "", "zorder": 5}
_LIMIT: dict[str, Any] = {"color": LIMIT_COLOUR, "linestyle": (0, (1, 1.5)), "linewidth": 1}
_MOST_PANELS, _COLUMNS = 6, 3


class _Figure(NamedTuple):
    column: str
    title: str
    crossed_out: pd.Series
    limit: float | None = None


def draw_sweep(summary: SweepSummary, axes: list[str]) -> Figure:
    """`axes` are the varied keys that lie on a grid."""
    table, varied, shown = summary.table, summary.varied, _figures(summary)[:_MOST_PANELS]
    columns, rows = min(len(shown), _COLUMNS), -(-len(shown) // _COLUMNS)
    figure = Figure((4.0 * columns, 0.3 + 3.1 * rows), dpi=150, layout="constrained")
    for k, (column, title, crossed_out, limit) in enumerate(shown, 1):
        panel = figure.add_subplot(rows, columns, k)
        values = table[column].astype(float) if column in table else pd.Series(np.nan, table.index)
        panel.set_title(title, fontsize=10)
        if len(axes) == len(varied) == 2:
            _map(panel, table[axes], values, crossed_out)
            continue
        _curve(panel, table[varied[0]], values, crossed_out, joined=axes == varied[:1] == varied)
        if limit is not None:
            panel.axhline(limit, **_LIMIT)
    keys = [Line2D([], [], **_LIMIT, label="limit")] * (summary.has_spec and len(axes) != 2)
    if any(figure.crossed_out.any() for figure in shown):
        meaning = "misses it, is unstable or failed" if summary.has_spec else "unstable or failed"
        keys.append(Line2D([], [], **_CROSS, label=meaning))
    if keys:
        figure.legend(handles=keys, loc="outside lower right", ncols=2, frameon=False, fontsize=8)
    return figure


def _figures(summary: SweepSummary) -> list[_Figure]:
    """Return those of the spec, or the usual ones where there is none."""
    shown, index = [], summary.table.index
    for name, worst in summary.requirements.items():
        misses = [
            any(r["name"] == name and not r["passed"] for r in rows) for rows in summary.evaluated
        ]
        title = label(name, spec.unit_of(name, summary.units))
        shown.append(
            _Figure(
                f"spec.{name}", title, summary.is_broken | pd.Series(misses, index), worst["limit"]
            )
        )
    titles = {
        column: f"{what} of {label(column.partition('.')[2])} (SI)"
        for start, what in (
            ("worst_deviation.", "worst deviation"),
            ("steady_state_error.", "steady-state error"),
        )
        for column in [name for name in summary.table if name.startswith(start)][:1]
    }
    titles |= {"settling_time": "settling time (s)", "peak_current": "peak current (A)"}
    titles |= {"phase_margin": "phase margin (°)"}
    return shown or [_Figure(column, title, summary.is_broken) for column, title in titles.items()]


def _curve(panel: Any, x: pd.Series, y: pd.Series, crossed_out: pd.Series, joined: bool) -> None:
    if x.dtype.kind in "if":
        order = x.sort_values(kind="stable").index
        x, y, crossed_out = x[order], y[order], crossed_out[order]
        panel.set_xscale("log" if x.min() > 0 and x.max() > 30 * x.min() else "linear")
        if panel.get_xscale() == "linear":  # henries in full would run into each other
            panel.ticklabel_format(axis="x", scilimits=(-2, 4))
            panel.locator_params(axis="x", nbins=5)
    else:
        x, joined = x.astype(str).str.replace("$", r"\$"), False
    panel.plot(x, y, "o-" if joined else "o", color=COLOURS[0], markersize=3.5, linewidth=1)
    panel.plot(x[crossed_out], y.fillna(y.max() if y.notna().any() else 0)[crossed_out], **_CROSS)
    style(panel)
    panel.margins(x=0.04)
    panel.set_xlabel(label(str(x.name)), fontsize=9)


def _map(panel: Any, keys: pd.DataFrame, values: pd.Series, crossed_out: pd.Series) -> None:
    """Draw one cell for each case, however the values are spaced."""
    (x, columns), (y, rows) = (pd.factorize(keys[key]) for key in keys)
    cells = np.full((len(rows), len(columns)), np.nan)
    cells[y, x] = values
    image = panel.imshow(cells, origin="lower", aspect="auto")
    panel.figure.colorbar(image, format="%.5g").ax.tick_params(labelsize=8)
    panel.plot(x[crossed_out], y[crossed_out], **_CROSS)
    for axis, levels, key in zip((panel.xaxis, panel.yaxis), (columns, rows), keys, strict=True):
        shown = range(0, len(levels), -(-len(levels) // 7))
        texts = [
            f"{levels[k]:.3g}" if isinstance(levels[k], float) else str(levels[k]) for k in shown
        ]
        axis.set_ticks(
            shown, texts, fontsize=8, parse_math=False, rotation=45 * (axis is panel.xaxis)
        )
        axis.set_label_text(label(key), fontsize=9)
