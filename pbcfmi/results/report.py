"""One self-contained HTML page with zoomable plots."""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w

from pbcfmi.loop.responses import Response
from pbcfmi.results import bode
from pbcfmi.results.panels import LIMIT_COLOUR, REFERENCE_COLOUR, RIPPLE_COLOUR, Panel
from pbcfmi.results.tables import Rows, as_html

_STYLE = """
body {font: 15px/1.45 system-ui, sans-serif; color: #222;
      max-width: 68em; margin: 2em auto; padding: 0 1em}
h1 {margin-bottom: 0} h2 {margin-top: 1.6em; font-size: 1.15em}
table {border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px}
td, th {padding: .25em 1.3em .25em 0; text-align: left;
        border-bottom: 1px solid #e3e3e3; white-space: nowrap}
td:last-child {white-space: normal}
pre {background: #f6f6f6; padding: 1em; overflow-x: auto; max-height: 32em; font-size: 13px}
.verdict {font-weight: 600}
.source {color: #666; font-size: 13px; overflow-wrap: anywhere}
"""
_LINES: dict[str, dict[str, Any]] = {
    "ripple": {"width": 1, "color": RIPPLE_COLOUR},
    "reference": {"width": 4, "color": REFERENCE_COLOUR},
    "set-point": {"width": 1, "color": "#333333", "dash": "dash"},
    "limit": {"width": 1.2, "color": LIMIT_COLOUR, "dash": "dot"},
    "co-simulation": {"width": 1.3},
    "error": {"width": 1},
}


def page(
    summary: Mapping[str, Any],
    verdict: str,
    tables: Mapping[str, Rows],
    panels: list[Panel],
    time_unit: str,
    responses: Sequence[Response],
) -> str:
    escape, fmu = html.escape, summary["fmu"]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    origin = f"FMU {fmu['name']} ({fmu['exporter']}), SHA-256 {fmu['sha256']}"
    sections = "\n".join(f"<h2>{title}</h2>\n{as_html(rows)}" for title, rows in tables.items())
    headline, *answers = map(escape, verdict.split("\n"))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{escape(summary["name"])}</title><style>{_STYLE}</style></head><body>
<h1>{escape(summary["name"])}</h1>
<p>{escape(summary["scenario"]["description"])}</p>
<p class="verdict">{headline}</p>
{"".join(f"<p>{answer}</p>" for answer in answers)}
<h2>Signals</h2>
<p class="source">Drag to zoom, double-click to go back. Lines are thinned; peaks are kept.</p>
{_plots(panels, time_unit) if panels else ""}
{sections}
{_responses(responses, summary["intervals"][0]["margins"]) if responses else ""}
<h2>Scenario</h2>
<pre>{escape(tomli_w.dumps(summary["scenario"]))}</pre>
<p class="source">{escape(origin)}<br>{escape(versions)}</p>
</body></html>
"""


def _responses(responses: Sequence[Response], margins: Mapping[str, Any]) -> str:
    title = "The sampled loop with its delay, linearised where it first rests"
    bode.draw(responses, [], title, margins).savefig(picture := io.BytesIO(), format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<h2>Frequency responses</h2>\n<img alt="Bode plots" width="100%" src="{source}">'


def _plots(panels: list[Panel], time_unit: str) -> str:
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
