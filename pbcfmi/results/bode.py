"""Frequency responses as a picture and as a table."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MultipleLocator

from pbcfmi.core.storage import sheet_text
from pbcfmi.loop.responses import LOOP_GAIN, Response
from pbcfmi.results.panels import COLOURS, LIMIT_COLOUR
from pbcfmi.results.plot import style
from pbcfmi.results.tables import margin_cells

_MARKS: dict[str, Any] = {"marker": "o", "ms": 4, "ls": "", "mfc": "white"}
_MARGIN: dict[str, Any] = {"color": LIMIT_COLOUR, "lw": 2, "solid_capstyle": "butt", "zorder": 5}


def draw(
    responses: Sequence[Response],
    measured: Sequence[Response],
    title: str,
    margins: Mapping[str, Any] | None,
    not_passive: Sequence[tuple[float, float]] = (),
) -> Figure:
    """Draw a magnitude and a phase for each title, with measured points over the first lines."""
    titles = list(dict.fromkeys(response.title for response in responses))
    columns = min(len(titles), 2 if len(titles) <= 4 else 3)
    rows = -(-len(titles) // columns)
    figure = Figure((max(7, 1.8 + 4.2 * columns), 0.5 + 3.9 * rows), dpi=130, layout="constrained")
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    figure.suptitle(title, fontsize=10, x=0.01, ha="left", parse_math=False)
    for k, name in enumerate(titles):
        row, column = divmod(k, columns)
        gain = figure.add_subplot(cells[2 * row, column])
        phase = figure.add_subplot(cells[2 * row + 1, column], sharex=gain)
        gain.tick_params(labelbottom=False)
        shown = [j for j, response in enumerate(responses) if response.title == name]
        for j, colour in zip(shown, COLOURS, strict=False):
            line = responses[j]
            label = line.label.replace("$", r"\$")
            gain.semilogx(line.frequency, decibels(line), color=colour, lw=1.2, label=label)
            phase.semilogx(line.frequency, _drawn_phase(line), color=colour, lw=1.2)
            if j < len(measured):
                points = measured[j]
                first = "measured" if j == shown[-1] else None
                gain.plot(points.frequency, decibels(points), color=colour, label=first, **_MARKS)
                angles = _in_one_turn(points) if name == LOOP_GAIN else phase_beside(points, line)
                phase.plot(points.frequency, angles, color=colour, **_MARKS)
        for band in not_passive:
            first = "not passive" if band == not_passive[0] else None
            gain.axvspan(*band, color=LIMIT_COLOUR, alpha=0.12, lw=0, label=first)
            phase.axvspan(*band, color=LIMIT_COLOUR, alpha=0.12, lw=0)
        if name == LOOP_GAIN:
            gain.axhline(0, color="#333333", lw=0.6)
            phase.axhline(-180, color="#333333", lw=0.6)
            if margins:
                _mark(gain, phase, responses[shown[0]], margins)
        unit = responses[shown[0]].unit.replace("Ohm", "Ω").replace("$", "")
        gain.set_title(name, fontsize=10, loc="left")
        gain.set_ylabel(f"magnitude (dB{f' re 1 {unit}' if unit else ''})", fontsize=9)
        gain.legend(fontsize=8, frameon=False, loc="upper right" if name == LOOP_GAIN else "best")
        phase.set_ylabel("phase (°)", fontsize=9)
        phase.set_xlabel("frequency (Hz)", fontsize=9)
        if (span := np.ptp(phase.get_ylim())) > 90:
            phase.yaxis.set_major_locator(MultipleLocator(45 * 2 ** np.ceil(np.log2(span / 225))))
        phase.xaxis.set_major_formatter(EngFormatter(sep=""))
        style(gain)
        style(phase)
    figure.align_ylabels()
    return figure


def _in_one_turn(response: Response) -> np.ndarray:
    """Return the phase from −270° to 90°, which has room for a lead and for −180°."""
    return np.degrees(np.angle(1j * response.values)) - 90


def _drawn_phase(line: Response) -> np.ndarray:
    if line.title != LOOP_GAIN:
        return line.phase
    phase = _in_one_turn(line)
    return np.where(np.abs(np.diff(phase, prepend=phase[0])) > 180, np.nan, phase)


def _mark(gain: Any, phase: Any, line: Response, margins: Mapping[str, Any]) -> None:
    """Mark the crossover and the margins. Those of several controls belong to no one line."""
    gain_text, phase_text, _, crossover_text, _ = margin_cells(margins)
    kind = "" if margins["disk"] is None else "disk "
    words = [f"{kind}phase margin {phase_text}", f"{kind}gain margin {gain_text}"]
    if crossover := margins["crossover"]:
        words.insert(0, f"crossover {crossover_text}")
        for axes in (gain, phase):
            axes.axvline(crossover, color="#333333", lw=0.6, ls=(0, (4, 3)))
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    gain.text(0.02, 0.04, "\n".join(words), transform=gain.transAxes, fontsize=8, bbox=box)
    if kind:
        return
    if crossover:
        angle = _in_one_turn(line)[np.abs(line.frequency - crossover).argmin()]
        phase.plot(
            [crossover] * 2, [-180, -180 + np.sign(angle + 180) * margins["phase"]], **_MARGIN
        )
    for factor in filter(None, (margins["gain"], margins["gain_low"])):
        frequency = line.frequency[np.abs(factor * line.values + 1).argmin()]
        gain.plot([frequency] * 2, [0, -20 * np.log10(factor)], **_MARGIN)


def decibels(response: Response) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(response.values), 1e-30))


def phase_beside(points: Response, line: Response) -> np.ndarray:
    """Return the points' phase, in the same turn as the line's."""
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
