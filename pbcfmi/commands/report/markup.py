"""The pieces of a page. Each takes plain text, which stays text."""

import base64
import html
import io
from typing import Any

from matplotlib.figure import Figure

from pbcfmi.results.panels import LIMIT_COLOUR, REFERENCE_COLOUR, RIPPLE_COLOUR, Panel
from pbcfmi.results.tables import Rows, as_html

_LINES: dict[str, dict[str, Any]] = {
    "ripple": {"width": 1, "color": RIPPLE_COLOUR},
    "reference": {"width": 4, "color": REFERENCE_COLOUR},
    "set-point": {"width": 1, "color": "#333333", "dash": "dash"},
    "limit": {"width": 1.2, "color": LIMIT_COLOUR, "dash": "dot"},
    "co-simulation": {"width": 1.3},
    "error": {"width": 1},
}


def element(tag: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' * bool(kind)
    return f"<{tag}{attribute}>{html.escape(text)}</{tag}>"


def paragraph(text: str) -> str:
    return element("p", text)


def note(text: str) -> str:
    return element("p", text, "note")


def table(rows: Rows) -> str:
    """Return nothing for a table that has only its header."""
    return as_html(rows) if rows[1:] else ""


def picture(figure: Figure, title: str, kind: str = "") -> str:
    figure.savefig(content := io.BytesIO(), format="png")
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    width = round(100 * figure.get_figwidth())
    return f'<img class="{kind}" alt="{html.escape(title)}" width="{width}" src="{source}">'


def zoomable(panels: list[Panel], time_unit: str) -> str:
    """Return the panels as Plotly's HTML, with the whole library in it."""
    from plotly.subplots import make_subplots

    counts = [1 if panel.error_unit is None else 2 for panel in panels]
    heights = [height for each in counts for height in [3, 1.2][:each]]
    pixels = round(62 * sum(heights)) + 110
    figure = make_subplots(
        len(heights), 1, shared_xaxes=True, row_heights=heights, vertical_spacing=16 / pixels
    )
    named = set()
    for k, (panel, each) in enumerate(zip(panels, counts, strict=True)):
        first = sum(counts[:k]) + 1
        for line in sorted(panel.lines, key=lambda line: list(_LINES).index(line.kind)):
            # Plotly reads tags in its labels, so they are escaped like the rest of the page.
            figure.add_scatter(
                x=line.times,
                y=line.values,
                mode="lines",
                line={"color": line.colour, **_LINES[line.kind]},
                name=line.kind,
                legendgroup=line.kind,
                showlegend=line.kind not in named and line.kind != "error",
                meta=html.escape(line.name),
                hovertemplate="%{meta} = %{y:.6g} at %{x:.6g}",
                row=first + (line.kind == "error"),
                col=1,
            )
            named.add(line.kind)
        for row, (name, unit) in enumerate(
            [(panel.title, panel.unit), ("error", panel.error_unit)][:each]
        ):
            title = html.escape(f"{name} ({unit})" if unit else name)
            figure.update_yaxes(
                title_text=title, title_font_size=12, exponentformat="e", row=first + row
            )
    figure.update_xaxes(title_text=f"time ({time_unit})", row=len(heights))
    legend = {"orientation": "h", "y": 1, "yanchor": "bottom"}
    figure.update_layout(
        template="plotly_white", height=pixels, legend=legend, margin={"t": 40, "r": 10, "b": 50}
    )
    config = {"displaylogo": False, "showSendToCloud": False}
    return figure.to_html(full_html=False, include_plotlyjs=True, div_id="signals", config=config)
