"""`pbcfmi response`: frequency responses as a table and a picture."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models
from pbcfmi.commands.response import injection
from pbcfmi.commands.response.against import Against, beside, line_for
from pbcfmi.commands.response.linear import point_at, small_signal
from pbcfmi.commands.response.margin_map import margin_map
from pbcfmi.commands.response.port import at_the_port
from pbcfmi.core.errors import InputError, RunError, about, logger, suggest
from pbcfmi.core.storage import output_folder, replacing, sheet_text, write_bytes
from pbcfmi.loop import responses
from pbcfmi.loop.margins import Margins
from pbcfmi.loop.responses import LOOP_GAIN, Response
from pbcfmi.loop.small_signal import SmallSignal
from pbcfmi.measurements.analysers import Sweep, read_sweep
from pbcfmi.results import bode, region_plot
from pbcfmi.scenario.document import Given
from pbcfmi.simulation.measuring import MEASURED, loop_gains, measured_loop

DECIBELS, DEGREES = 0.2, 2.0
"""Within these, measured points agree with the line."""
_TABLE, _MEASURED, _PICTURE = "response.csv", "response-measured.csv", "response.png"
_REGION, _MAP = "range.csv", "range.png"


class OfTheFile(TypedDict):
    line: str
    """The predicted response that it was taken for."""
    margins: Margins | None
    """Those of a loop gain. One is None where its crossing is not within the file."""
    distance: tuple[float, float]
    """Its median difference from the line, in dB and in degrees."""
    is_inverted: bool
    """Whether it has the other sign than the line."""


@dataclass(frozen=True)
class Responses:
    table: pd.DataFrame
    """What response.csv holds: frequencies in Hz, magnitudes in SI and phases in degrees."""
    measured: pd.DataFrame | None
    """The same for the points that were measured, if any were."""
    margins: Margins | None
    distance: tuple[float, float] | None
    """How far the measured points are from the lines at most, in dB and in degrees."""
    files: list[str]
    """The names of the files that were written."""
    model: str = "averaged"
    """Which model they are of: "averaged", "switched", "FMU", or "measured" for none."""
    region: pd.DataFrame | None = None
    """What range.csv holds, if the scenario has a [range]."""
    not_passive: list[tuple[float, float]] | None = None
    """For a port, the bands in Hz in which the converter is not passive."""
    against: OfTheFile | None = None
    """What was found of a measured file."""


def response(
    scenario: Given,
    *,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    source: str | None = None,
    signal: str | None = None,
    time: float | str | None = None,
    measure: bool = False,
    exporter: str = "auto",
    port: str | None = None,
    against: str | os.PathLike[str] | None = None,
    at: str | None = None,
    trace: str | None = None,
) -> Responses:
    """Find the frequency responses of a scenario's sampled loop.

    By default they are the loop gain, the output impedance, the line rejection, the response to
    the set-point, and the plant's own response to its control. With a [range], it also maps the
    margins over that.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: The folder for the table and the picture. Without it, no file is written.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        source: The input of a single response: one of the plant's, `NAME_ref` or `NAME_added`.
        signal: The output of that response: a state, an output or a control.
        time: The instant in s whose inputs and set-points count. The default is the start.
        measure: Whether to measure points too, by injecting sines into the co-simulation.
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        port: For the impedance at a port instead: a converter's name, or an input of the plant.
        against: A file with a measured loop gain or impedance, to draw over the predicted one.
        at: The control or the sensor at which that file's loop was opened. By default it is the
            sensor of the first set-point, where an analyser injects.
        trace: A part of the title of the trace to take, if that file has several.

    Returns:
        The DataFrames `table` and `measured`, and the loop's `margins`.

    Examples:
        >>> list(response("buck-load-step", source="i_0", signal="v_C").table)
        ['frequency', 'magnitude', 'phase']
    """
    if not against and (at or trace):
        raise InputError("--at and --trace describe a file. Add --against, or remove them.")
    if against and measure:
        raise InputError("--against and --measure both add points. Remove one of them.")
    sweep = read_sweep(Path(against), trace) if against else None
    bench = prepare(scenario, set, exporter)
    note_doubtful_models(bench)
    if bench.slave_class:
        if port or source or signal:
            raise InputError(
                "only the loop gain of such a controller is measured. Remove --from, --to and "
                "--port, or write the controller as a subclass of pbcfmi.Law."
            )
        curves = _measured_loop_gains(bench, time)
        if sweep and at != curves.lines[0].signal:
            raise InputError(
                "--against: this controller's loop is measured at its control. If the file's is "
                f"too, or if it has only one sensor, add --at {curves.lines[0].signal}."
            )
        return _written(bench, _beside(curves, sweep), out)
    model, assessment = small_signal(bench, time)
    bands, used = None, assessment.model
    if measure and model.loop.period > model.loop.step:
        raise InputError("--measure needs controllers that all have one step. Remove it.")
    if port:
        if source or signal or measure:
            raise InputError("--port goes with none of --from, --to and --measure. Remove those.")
        with about(f"--port {port}"):
            (lines, bands), used = at_the_port(bench, assessment, port), Assessment.model
    elif source or signal:
        lines = [responses.between(model, *_ports(model, source, signal))]
    else:
        lines = responses.overview(model)
    if assessment.is_unstable_when_sampled:
        if measure:
            raise RunError(
                "the sampled loop is unstable, so nothing can be measured. See `pbcfmi check`."
            )
        if not port:
            logger.warning(
                "the sampled loop is unstable, so only its loop gain describes what it does."
            )
    margins = assessment.margins
    if sweep and not (port or source or sweep.is_an_impedance):
        lines = [_loop_gain_at(model, at), *(line for line in lines if line.title != LOOP_GAIN)]
    curves = _Curves(lines, used, margins, assessment.is_unstable_when_sampled, bands)
    if measure:
        closed = [line for line in lines if line.title != responses.CONTROL_TO_OUTPUT]
        points = [injection.measure(bench, model, line) for line in closed]
        decibels, degrees = _distance(model, points)
        curves = curves._replace(points=points, distance=(decibels, degrees))
        if decibels > DECIBELS or degrees > DEGREES:
            logger.warning(
                "the measured points are off the lines. See what `pbcfmi run` says of the FMU."
            )
    return _written(bench, _beside(curves, sweep), out)


def _loop_gain_at(model: SmallSignal, name: str | None) -> Response:
    plant, structure = model.loop.plant, model.loop.tasks[0].structure
    sensors = model.sensors if len(model.loop.tasks) == 1 else []
    regulated = [*(sensors[k] for k in structure.sensors.regulated if sensors), *plant.setpoints]
    name = name or next((sensor for sensor in regulated if sensor in sensors), "")
    if name not in (*plant.controls, *sensors):
        choices = suggest("", [*plant.controls, *sensors])
        raise InputError(f"--at: name where the file's loop was opened. {choices}")
    return responses.loop_gain(model, name)


def _beside(curves: "_Curves", sweep: Sweep | None) -> "_Curves":
    """Return it with the file's points, and with only the line that they belong to."""
    if not sweep:
        return curves
    both = beside(sweep, line_for(sweep, curves.lines))
    margins = both.margins[0] if both.margins and not curves.is_unstable else curves.margins
    lines, points = [both.line], [both.points]
    return curves._replace(lines=lines, points=points, margins=margins, against=both)


class _Curves(NamedTuple):
    """The lines and points that are to be drawn, with what is known of their loop."""

    lines: list[Response]
    model: str
    margins: Margins | None
    is_unstable: bool = False
    bands: list[tuple[float, float]] | None = None
    points: Sequence[Response] = ()
    distance: tuple[float, float] | None = None
    against: Against | None = None


def _measured_loop_gains(bench: Bench, time: float | str | None) -> _Curves:
    loop = measured_loop(bench, point_at(bench, time)[1])
    if not loop.response:
        raise RunError(f"no loop gain can be measured: {loop.reason}.")
    return _Curves(loop_gains(loop), MEASURED, loop.margins)


def _written(bench: Bench, curves: _Curves, out: str | os.PathLike[str] | None) -> Responses:
    lines, points = curves.lines, curves.points
    name = bench.resolved["description"] or bench.document.name
    how = (
        "measured by injected sines" if curves.model == MEASURED else f"by the {curves.model} model"
    )
    title = f"{name}, {how}{' (unstable)' * curves.is_unstable}"
    files = {_TABLE: bode.as_csv(lines, [line.phase for line in lines])}
    if points:
        files[_MEASURED] = bode.as_csv(points, list(map(bode.phase_beside, points, lines)))
    # A system's margins are the least of several loops, and so belong to no one line.
    marked = None if bench.is_a_system else curves.margins
    pictures = {_PICTURE: lambda: bode.draw(lines, points, title, marked, curves.bands or [])}
    if bench.ranges and bench.laws and not curves.against:
        mapped = margin_map(bench)
        files[_REGION] = mapped.table.rename(columns=sheet_text).to_csv(index=False).encode()
        pictures[_MAP] = lambda: region_plot.draw(mapped, name)
    if out is not None:
        folder = output_folder(out)
        for file, draw in pictures.items():
            with replacing(folder / file) as temporary:
                draw().savefig(temporary)
        for stale in {_MEASURED, _REGION, _MAP} - {*files, *pictures}:
            (folder / stale).unlink(missing_ok=True)
        for file, content in files.items():
            write_bytes(folder / file, content)
    frames = {name: pd.read_csv(io.BytesIO(content)) for name, content in files.items()}
    return Responses(
        frames[_TABLE],
        frames.get(_MEASURED),
        curves.margins,
        curves.distance,
        [] if out is None else [*files, *pictures],
        curves.model,
        frames.get(_REGION),
        curves.bands,
        _of_the_file(curves.against) if curves.against else None,
    )


def _of_the_file(both: Against) -> OfTheFile:
    margins, name = (
        both.margins[1] if both.margins else None,
        f"{both.line.title} {both.line.label}",
    )
    return {
        "line": name,
        "margins": margins,
        "distance": both.distance,
        "is_inverted": both.is_inverted,
    }


def _ports(model: SmallSignal, source: str | None, signal: str | None) -> tuple[str, str]:
    """An input may also be named by its key in a scenario."""
    if not (source and signal):
        raise InputError("--from and --to go together. Give both, or neither for the loop gain.")
    if source.startswith("setpoint."):
        source = f"{source.removeprefix('setpoint.')}_ref"
    ports = source.removeprefix("plant."), signal.removeprefix("plant.")
    for flag, name, known in zip(
        ("--from", "--to"), ports, (model.inputs, model.outputs), strict=True
    ):
        if name not in known:
            raise InputError(f"{flag} {name}: the loop has no such signal. {suggest('', known)}")
    return ports


def _distance(model: SmallSignal, points: list[Response]) -> tuple[float, float]:
    """Leaving out points that are lost in rounding, as where a signal does not respond at all."""
    ratios = []
    for point in points:
        wanted = point.at(model, point.frequency).values
        clear = np.abs(wanted) > 1e-7 * np.abs(wanted).max()
        ratios += list(point.values[clear] / wanted[clear])
    decibels, degrees = 20 * np.log10(np.abs(ratios)), np.degrees(np.angle(ratios))
    return float(np.abs(decibels).max(initial=0)), float(np.abs(degrees).max(initial=0))
