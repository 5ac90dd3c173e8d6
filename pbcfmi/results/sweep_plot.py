"""A sweep as curves over one key, maps over two, or else scatter plots."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style

_FIGURES = {"settling_time": "settling time (s)", "peak_current": "peak current (A)"}
_CROSS: dict[str, Any] = {"marker": "x", "color": COLOURS[1], "linestyle": "", "zorder": 5}


def draw_sweep(table: pd.DataFrame, axes: list[str], varied: list[str]) -> Figure:
    errors = [name for name in table.columns if name.startswith("steady_state_error.")][:1]
    titles = _FIGURES | {
        name: f"steady-state error of {label(name.partition('.')[2])} (SI)" for name in errors
    }
    doubtful = table["status"] != "ok"
    if "verdict" in table:
        doubtful |= ~table["verdict"].astype(str).str.startswith("certified")
    figure = Figure((4.0 * len(titles), 3.4), dpi=150, layout="constrained")
    for panel, (name, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        values = table[name].astype(float) if name in table else pd.Series(np.nan, table.index)
        panel.set_title(title, fontsize=10)
        if len(axes) == len(varied) == 2:
            _map(panel, table[axes], values, doubtful)
        else:
            _curve(panel, table[varied[0]], values, doubtful, joined=axes == varied[:1] == varied)
    if doubtful.any():
        figure.legend(
            figure.axes[0].lines[-1:],
            ["not certified, unstable or failed"],
            loc="outside lower right",
            frameon=False,
            fontsize=8,
        )
    return figure


def _curve(panel: Any, x: pd.Series, y: pd.Series, doubtful: pd.Series, joined: bool) -> None:
    if x.dtype.kind in "if":
        order = x.sort_values(kind="stable").index
        x, y, doubtful = x[order], y[order], doubtful[order]
        panel.set_xscale("log" if x.min() > 0 and x.max() > 30 * x.min() else "linear")
    else:
        x, joined = x.astype(str).str.replace("$", r"\$"), False
    panel.plot(x, y, "o-" if joined else "o", color=COLOURS[0], markersize=3.5, linewidth=1)
    panel.plot(x[doubtful], y.fillna(y.max() if y.notna().any() else 0)[doubtful], **_CROSS)
    style(panel)
    panel.margins(x=0.04)
    panel.set_xlabel(label(str(x.name)), fontsize=9)


def _map(panel: Any, keys: pd.DataFrame, values: pd.Series, doubtful: pd.Series) -> None:
    """One cell for each case, however the values are spaced."""
    (x, columns), (y, rows) = (pd.factorize(keys[key]) for key in keys)
    cells = np.full((len(rows), len(columns)), np.nan)
    cells[y, x] = values
    image = panel.imshow(cells, origin="lower", aspect="auto")
    panel.figure.colorbar(image, format="%.5g").ax.tick_params(labelsize=8)
    panel.plot(x[doubtful], y[doubtful], **_CROSS)
    for axis, levels, key in zip((panel.xaxis, panel.yaxis), (columns, rows), keys, strict=True):
        shown = range(0, len(levels), -(-len(levels) // 7))
        texts = [
            f"{levels[k]:.3g}" if isinstance(levels[k], float) else str(levels[k]) for k in shown
        ]
        axis.set_ticks(
            shown, texts, fontsize=8, parse_math=False, rotation=45 * (axis is panel.xaxis)
        )
        axis.set_label_text(label(key), fontsize=9)
