"""`pbcfmi response`: frequency responses as a table and a picture."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbcfmi.analysis import responses
from pbcfmi.analysis.responses import Response
from pbcfmi.analysis.small_signal import SmallSignal
from pbcfmi.core.errors import InputError, RunError, suggest
from pbcfmi.core.storage import output_folder, replacing, write_bytes
from pbcfmi.results import bode
from pbcfmi.scenario.loading import note_the_papers_power, read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.tables import Given
from pbcfmi.workflows.response.injection import measure
from pbcfmi.workflows.response.linear import small_signal

DECIBELS, DEGREES = 0.2, 2.0
"""Within these, measured points agree with the line."""
_MEASURED = "response-measured.csv"
_log = logging.getLogger("pbcfmi")


@dataclass(frozen=True)
class Written:
    files: list[str]
    margins: Mapping[str, Any] | None
    distance: tuple[float, float] | None
    """Of the measured points from the lines, at most: in dB and in degrees."""


def write_responses(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    ports: tuple[str | None, str | None] = (None, None),
    time: float | str | None = None,
    measuring: bool = False,
    exporter: str = "auto",
) -> Written:
    read = read_scenario(scenario, set, exporter)
    note_the_papers_power(read)
    model, assessment = small_signal(read, time, exporter)
    lines = (
        [responses.between(model, *_ports(model, *ports))]
        if any(ports)
        else responses.overview(model)
    )
    title = read.resolved["description"] or read.document.name
    if assessment.is_unstable_when_sampled:
        if measuring:
            raise RunError(
                "the sampled loop is unstable, so nothing can be measured. See `pbcfmi check`."
            )
        _log.warning("the sampled loop is unstable, so only its loop gain describes what it does.")
        title += " (unstable)"
    folder, points, distance = output_folder(out), [], None
    files = {"response.csv": bode.as_csv(lines, [line.phase for line in lines])}
    if measuring:
        fmu = build_plant(read.origin, exporter)
        points = [measure(read, fmu, model, line) for line in lines]
        files[_MEASURED] = bode.as_csv(points, list(map(bode.phase_beside, points, lines)))
        distance = _distance(model, points)
        if distance[0] > DECIBELS or distance[1] > DEGREES:
            _log.warning(
                "the measured points are off the lines. See what `pbcfmi run` says of the FMU."
            )
    with replacing(folder / "response.png") as temporary:
        bode.draw(lines, points, title).savefig(temporary)
    (folder / _MEASURED).unlink(missing_ok=True)
    for name, content in files.items():
        write_bytes(folder / name, content)
    return Written([*files, "response.png"], assessment.margins, distance)


def _ports(model: SmallSignal, source: str | None, signal: str | None) -> tuple[str, str]:
    """An input may also be named by its key in a scenario."""
    if not (source and signal):
        raise InputError("--from and --to go together. Give both, or neither for the loop gain.")
    if source.startswith("setpoint."):
        source = f"{source.removeprefix('setpoint.')}_ref"
    found = source.removeprefix("plant."), signal.removeprefix("plant.")
    for flag, name, known in zip(
        ("--from", "--to"), found, (model.inputs, model.outputs), strict=True
    ):
        if name not in known:
            raise InputError(f"{flag} {name}: the loop has no such signal. {suggest('', known)}")
    return found


def _distance(model: SmallSignal, points: list[Response]) -> tuple[float, float]:
    """Leaving out points that are lost in rounding, as where a signal does not respond at all."""
    ratios = []
    for own in points:
        wanted = own.at(model, own.frequency).values
        clear = np.abs(wanted) > 1e-7 * np.abs(wanted).max()
        ratios += list(own.values[clear] / wanted[clear])
    decibels, degrees = 20 * np.log10(np.abs(ratios)), np.degrees(np.angle(ratios))
    return float(np.abs(decibels).max(initial=0)), float(np.abs(degrees).max(initial=0))
