"""Co-simulation over reference, with the error beneath."""

import re
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pbcfmi.results.panels import COLOURS, LIMIT_COLOUR, REFERENCE_COLOUR, RIPPLE_COLOUR, Panel

_STYLES: dict[str, dict[str, Any]] = {
    "ripple": {"linewidth": 0.6, "color": RIPPLE_COLOUR, "zorder": 1.5},
    "reference": {"linewidth": 2.8, "color": REFERENCE_COLOUR, "zorder": 2},
    "set-point": {"linewidth": 0.8, "color": "#333333", "linestyle": (0, (4, 3)), "zorder": 3},
    "limit": {"linewidth": 0.9, "color": LIMIT_COLOUR, "linestyle": (0, (1, 1.5)), "zorder": 3},
    "co-simulation": {"linewidth": 1.0, "zorder": 4},
    "error": {"linewidth": 0.8},
}
_MOST_PANELS = 24
# In inches. A fixed layout draws in half the time of a constrained one.
_WIDTH = 5.4
_LEFT = 0.85
_RIGHT = 0.15
_TOP = 0.7
_BOTTOM = 0.35
_MAIN = 1.35
_ERROR = 0.55
_GAP = 0.2


def draw(panels: list[Panel], time_unit: str, title: str) -> Figure:
    panels = panels[:_MOST_PANELS]
    columns = 1 if len(panels) <= 5 else 2
    rows, compared = -(-len(panels) // columns), panels[0].error_unit is not None
    cell, pitch = _WIDTH * (1.3 if columns == 1 else 1), _MAIN + _GAP + compared * (_ERROR + 0.06)
    pitches = [_MAIN + _GAP if panel.error_unit is None else pitch for panel in panels]
    tallest = max(sum(pitches[first : first + rows]) for first in range(0, len(panels), rows))
    width, height = columns * cell, _TOP + tallest + _BOTTOM
    figure, first = Figure((width, height), dpi=150), None
    for k, panel in enumerate(panels):
        column, row = divmod(k, rows)
        top = height - _TOP - sum(pitches[k - row : k])
        parts = [(False, top - _MAIN, _MAIN), (True, top - _MAIN - _ERROR - 0.06, _ERROR)][
            : 1 + (panel.error_unit is not None)
        ]
        for is_error, bottom, size in parts:
            box = (
                (column * cell + _LEFT) / width,
                bottom / height,
                (cell - _LEFT - _RIGHT) / width,
                size / height,
            )
            axes = figure.add_axes(box, sharex=first)
            first = first or axes
            _fill(axes, panel, is_error)
            axes.yaxis.set_label_coords(-0.6 / (cell - _LEFT - _RIGHT), 0.5)
            axes.tick_params(labelbottom=False)
        if row == rows - 1 or k == len(panels) - 1:
            axes.tick_params(labelbottom=True)
            axes.set_xlabel(f"time ({time_unit})", fontsize=9)

    kinds = [kind for kind in _STYLES if any(line.kind == kind for p in panels for line in p.lines)]
    keys = [
        Line2D([], [], **{"color": COLOURS[0], **_STYLES[kind]}, label=kind)
        for kind in kinds
        if kind != "error"
    ]
    figure.text(_LEFT / width, 1 - 0.25 / height, title, fontsize=10, parse_math=False)
    corner = (_LEFT - 0.1) / width, 1 - 0.62 / height
    figure.legend(
        handles=keys[::-1],
        loc="lower left",
        bbox_to_anchor=corner,
        ncols=5,
        frameon=False,
        fontsize=9,
        borderaxespad=0,
    )
    return figure


def label(name: str, unit: str = "") -> str:
    """i_L in A gives "$i_L$ (A)". Other names stay plain text."""
    symbol = re.fullmatch(r"([A-Za-z])(?:_([A-Za-z0-9]{1,3}))?", name)
    text = f"${symbol[1]}_{{{symbol[2] or ''}}}$" if symbol else name.replace("$", r"\$")
    return f"{text} ({unit.replace('$', '')})" if unit else text


def style(axes: Any) -> None:
    axes.grid(color="#E8E8E8", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.margins(x=0)
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:.7g}".replace("-", "−")))


def _fill(axes: Any, panel: Panel, is_error: bool) -> None:
    keys: dict[str, tuple[Line2D, str]] = {}
    for line in (line for line in panel.lines if (line.kind == "error") == is_error):
        (drawn,) = axes.plot(
            line.times, line.values, **{"color": line.colour, **_STYLES[line.kind]}
        )
        if line.kind == "co-simulation":
            keys.setdefault(line.colour, (drawn, line.name.rpartition(".")[0] or line.name))
    style(axes)
    axes.yaxis.set_major_locator(MaxNLocator(3 if is_error else 5, steps=[1, 2, 2.5, 5, 10]))
    if is_error:
        axes.set_ylabel(label("error", panel.error_unit or ""), fontsize=8)
        return
    axes.set_ylabel(label(panel.title, panel.unit), fontsize=9)
    low, high = axes.get_ylim()
    if high - low < 1e-4 * abs(high):  # rounding noise is not worth an axis
        axes.set_ylim(low - 1e-4 * abs(high), high + 1e-4 * abs(high))
    if 1 < len(keys) < len(COLOURS):
        axes.set_ylim(top=high + 0.2 * (high - low))
        lines, names = zip(*keys.values(), strict=True)
        options = {"frameon": False, "handlelength": 1.2, "columnspacing": 1, "borderaxespad": 0}
        axes.legend(
            lines, map(label, names), loc="upper right", ncols=len(keys), fontsize=8, **options
        )
