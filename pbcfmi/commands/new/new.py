"""Drafting a scenario, and choosing a controller for it that `check` accepts."""

import contextlib
import os
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pbcfmi.bench.designing import prepare
from pbcfmi.circuits import SUFFIXES
from pbcfmi.commands.check import failure, findings
from pbcfmi.commands.new.circuit import draft_for_a_circuit
from pbcfmi.commands.new.draft import MISSING, Draft
from pbcfmi.commands.new.modelica import draft_for_a_model
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.scenario.document import Document


class Drafted(NamedTuple):
    draft: Draft
    obstacle: str | None
    """Why `check --strict` would refuse it, though nothing is missing."""


def drafted(given: str, label: str) -> Drafted:
    """Return the scenario for a file, as it will stand in the working folder under `label`."""
    draft, path = Draft(), Path(given)
    with contextlib.suppress(ValueError):  # on Windows, it may be on another drive
        path = Path(os.path.relpath(path))
    if path.suffix.lower() in (*SUFFIXES, ".kicad_sch"):
        draft.state("plant.circuit", path.as_posix())
        draft_for_a_circuit(path, draft)
    else:
        draft.state("plant.modelica", path.as_posix())
        with about(given):
            draft_for_a_model(given, draft)
    (output,) = (entry.key for entry in draft.entries if entry.table == "setpoint")
    reason = "It stands for your requirements, such as deviation, settling and phase_margin."
    draft.guess(["spec", "error", *output], "2 %", reason)
    trials = _with_controllers(draft)
    if draft.marked(MISSING):
        return Drafted(next(trials), None)
    failures = []
    for trial in trials:
        if not (obstacle := _obstacle(trial, label)):
            return Drafted(trial, None)
        failures.append(Drafted(trial, obstacle))
    return failures[-1]


def _with_controllers(draft: Draft) -> Iterator[Draft]:
    """Yield the draft with each controller, from the one that a board would most like."""
    choices = [(draft.sensors, True)] if draft.sensors else []
    for sensors, has_a_voltage_loop in [*choices, ([], True), ([], False)]:
        trial = replace(draft, entries=list(draft.entries))
        if sensors:
            reason = "The board measures these. Without this key, it measures every state."
            trial.guess("controller.sensors", sensors, reason)
        trial.state("controller.sampling", "centred")
        trial.guess("controller.delay", 1, "The control acts one sample after its measurement.")
        trial.state("controller.estimator", "auto", "It removes the error under an unknown load.")
        if has_a_voltage_loop:
            trial.state("controller.voltage_loop", "auto", "It makes a step's dip shallower.")
        yield trial


def _obstacle(draft: Draft, label: str) -> str | None:
    """Say what is wrong with the loop. One that cannot be averaged is made to run switched."""
    document = Document(Path(label).stem, label, Path.cwd(), tomllib.loads(draft.text))
    try:
        bench = prepare(document)
        checked = findings(bench, "")
    except (InputError, RunError) as error:
        return str(error).removeprefix(f"{label}: ")
    if bench.modulator:
        is_light = any(row["conduction"] == "discontinuous" for row in checked["intervals"])
        reason = "conduction is discontinuous" if is_light else "averaging does not hold"
        draft.state("controller.modulation", "pwm", f"It runs switched, since {reason}.")
    return failure(checked)
