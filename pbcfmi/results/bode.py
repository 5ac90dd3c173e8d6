"""Frequency responses as a picture and as a table."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MultipleLocator

from pbcfmi.analysis.responses import LOOP_GAIN, Response
from pbcfmi.core.storage import sheet_text
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import style

_MARKS: dict[str, Any] = {"marker": "o", "ms": 4, "ls": "", "mfc": "white"}


def draw(responses: Sequence[Response], measured: Sequence[Response], title: str) -> Figure:
    """A pair of magnitude and phase for each title, with measured points over the lines."""
    titles = list(dict.fromkeys(response.title for response in responses))
    columns = min(len(titles), 2)
    rows = -(-len(titles) // columns)
    figure = Figure((max(7, 5.4 * columns), 0.5 + 3.9 * rows), dpi=130, layout="constrained")
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    figure.suptitle(title, fontsize=10, x=0.01, ha="left", parse_math=False)
    for k, name in enumerate(titles):
        row, column = divmod(k, columns)
        gain = figure.add_subplot(cells[2 * row, column])
        phase = figure.add_subplot(cells[2 * row + 1, column], sharex=gain)
        gain.tick_params(labelbottom=False)
        own = [j for j, response in enumerate(responses) if response.title == name]
        for j, colour in zip(own, COLOURS, strict=False):
            line = responses[j]
            label = line.label.replace("$", r"\$")
            gain.semilogx(line.frequency, decibels(line), color=colour, lw=1.2, label=label)
            phase.semilogx(line.frequency, line.phase, color=colour, lw=1.2)
            if measured:
                points = measured[j]
                first = "measured" if j == own[-1] else None
                gain.plot(points.frequency, decibels(points), color=colour, label=first, **_MARKS)
                phase.plot(points.frequency, phase_beside(points, line), color=colour, **_MARKS)
        if name == LOOP_GAIN:
            gain.axhline(0, color="#333333", lw=0.6)
        unit = responses[own[0]].unit.replace("Ohm", "Ω").replace("$", "")
        gain.set_title(name, fontsize=10, loc="left")
        gain.set_ylabel(f"magnitude (dB{f' re 1 {unit}' if unit else ''})", fontsize=9)
        gain.legend(fontsize=8, frameon=False)
        phase.set_ylabel("phase (°)", fontsize=9)
        phase.set_xlabel("frequency (Hz)", fontsize=9)
        if (span := np.ptp(phase.get_ylim())) > 90:
            phase.yaxis.set_major_locator(MultipleLocator(45 * 2 ** np.ceil(np.log2(span / 225))))
        phase.xaxis.set_major_formatter(EngFormatter(sep=""))
        style(gain)
        style(phase)
    figure.align_ylabels()
    return figure


def decibels(response: Response) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(response.values), 1e-30))


def phase_beside(points: Response, line: Response) -> np.ndarray:
    """The points' phase, in the same turn as the line's."""
    near = np.interp(points.frequency, line.frequency, line.phase)
    return near + (np.degrees(np.angle(points.values)) - near + 180) % 360 - 180


def as_csv(responses: Sequence[Response], phases: Sequence[np.ndarray]) -> bytes:
    """The first response has the plain columns; those of the others carry its label."""
    header, columns = ["frequency"], [responses[0].frequency]
    for k, (response, phase) in enumerate(zip(responses, phases, strict=True)):
        whose = f" of {response.title.lower()} {response.label}" if k else ""
        header += [f"magnitude{whose}", f"phase{whose}"]
        columns += [np.abs(response.values), phase]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([map(sheet_text, header), *np.transpose(columns).tolist()])
    return text.getvalue().encode()
