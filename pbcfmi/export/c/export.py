"""`pbcfmi export --as c`: the files of each controller, written once they have been proved."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pbcfmi.core import c_text
from pbcfmi.core.errors import RunError, about
from pbcfmi.core.storage import output_folder, write_together
from pbcfmi.export.c.controllers import controllers, supervised
from pbcfmi.export.c.cost import Cost
from pbcfmi.export.c.files import files
from pbcfmi.export.c.proof import Proof, distance_from, prove, sensitivity
from pbcfmi.export.c.replay import EXACT, replay_files
from pbcfmi.export.c.routines import Routines
from pbcfmi.export.c.usage import usage
from pbcfmi.export.destination import check_sources
from pbcfmi.export.inputs import computed_outputs_note, with_the_inputs_it_names
from pbcfmi.scenario.intervals import assess, sampling_warning
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given

_log = logging.getLogger("pbcfmi")


class ExportedC(NamedTuple):
    files: list[Path]
    proof: str
    """How far its run was from the Python slave's, and what a step costs, in words."""


def export_c(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    float32: bool = False,
    fixed: bool = False,
) -> ExportedC:
    """Write a scenario's controller as C, once that has run in the loop as the slave does.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: A folder, or a .c or .h file after which the files and identifiers are named.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        float32: Whether it computes in single precision.
        fixed: Whether its settings are read at `init` only, for the shortest step.

    Returns:
        The `files` that were written, and the `proof` and the cost of a step in words.

    Examples:
        >>> [path.name for path in export_c("buck-load-step", "firmware").files[:2]]
        ['controller.h', 'controller.c']
    """
    path = Path(out)
    is_file = path.suffix.lower() in (".c", ".h") and not path.is_dir()
    folder, name = (path.parent, path.stem) if is_file else (path, "controller")
    with _recording_warnings() as warnings:
        as_run = read_scenario(scenario, set, exporter)
        named = with_the_inputs_it_names(as_run)
        read = supervised(named, only_trips=False)
        note_doubtful_models(read)
        with about(read.document.label):
            own = controllers(read, name, c_text.SINGLE if float32 else c_text.DOUBLE, fixed)
            fmu = build_plant(read.origin, exporter)
        if warning := sampling_warning(read, assess(read)):
            _log.warning(warning)
        output_folder(folder)
        codes = list(map(Routines, own))
        proof = prove(read, fmu, codes)
        verdict = _judge(read, fmu, proof, float32)
        _warn_of_its_supervisor(named, fmu, proof)
        costs = list(map(Cost.of, codes))
        if warning := max(costs).warning():
            _log.warning(warning)
    if named is not as_run:
        verdict += f" Take care: {computed_outputs_note(as_run)}"
    texts = dict[str, str]()
    for code, bursts, cost in zip(codes, proof.bursts, costs, strict=True):
        texts |= files(code) | replay_files(code, bursts)
        texts[f"{code.c.name}.md"] = usage(code.c, verdict, str(cost), warnings)
    check_sources(folder / name for name in texts)
    # They are renamed from the last to the first. So a kill leaves no new header beside an old
    # source, and a new source refuses an old header.
    write_together({folder / name: content.encode() for name, content in texts.items()})
    return ExportedC([folder / name for name in texts], f"{verdict}\n{max(costs)}")


@contextlib.contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings, also where the caller has chosen not to see them."""
    found: list[str] = []
    level, shown = _log.level, _log.getEffectiveLevel()

    def record(own: logging.LogRecord) -> bool:
        if own.levelno >= logging.WARNING and own.getMessage() not in found:
            found.append(own.getMessage())
        return own.levelno >= shown

    _log.addFilter(record)
    _log.setLevel(min(shown, logging.WARNING))
    try:
        yield found
    finally:
        _log.setLevel(level)
        _log.removeFilter(record)


def _warn_of_its_supervisor(scenario: Scenario, fmu: PlantFmu, proof: Proof) -> None:
    if proof.statuses["TRIPPED"] and not scenario.incidents.failures:
        _log.warning("the controller trips in this scenario. `pbcfmi run` says when and why.")
    if not scenario.supervision and (distance := distance_from(scenario, fmu, proof)) > 0.01:
        _log.warning(
            "the C starts from the measured state and bounds its integrator. This scenario's run "
            "does neither, so the two differ by up to %.2g of range. To have a run show what the C "
            "does, set controller.enable = true.",
            distance,
        )


def _judge(scenario: Scenario, fmu: PlantFmu, proof: Proof, single: bool) -> str:
    name, distance = max(proof.distances.items(), key=lambda pair: pair[1])
    verdict = (
        f"With this C in the loop, the run's largest distance from the Python slave's is "
        f"{distance:.2g} of range{f', in {name}' if distance else ''}."
    )
    if faults := sum(proof.statuses[n] for n in ("NOT_CONVERGED", "BAD_SETPOINT", "BAD_CONFIG")):
        doubt = f"its status was not OK at {faults} samples. See what `pbcfmi check` says."
        if not single:
            raise RunError(f"the C was not written, since {doubt}")
    elif distance <= (scenario.tolerance if single else EXACT):
        return verdict
    elif single:
        doubt = (
            f"in single precision it is {distance:.2g} of range from the Python slave, past the "
            f"tolerance of {scenario.tolerance:g}. Lower the gains, or leave out --float32."
        )
    elif scenario.nominal.curve.slopes.any() and distance <= scenario.tolerance:
        return f"{verdict} On a set-point's ramp the slave interpolates its reference; C solves it."
    elif distance <= 1000 * sensitivity(scenario, fmu):
        doubt = "this loop makes as much of a change in the last digit, so the run proves no more."
    else:
        raise RunError(
            f"the C was not written, since {name} is {distance:.2g} of its range from the Python "
            f"slave's, where {EXACT:g} is allowed. {_likely_cause(scenario)}"
        )
    _log.warning("%s", doubt)
    return f"{verdict} Take care: {doubt}"


def _likely_cause(scenario: Scenario) -> str:
    setpoints = scenario.nominal.curve.values
    has_its_own_reference = type(scenario.plant).reference.__module__.split(".")[0] != "pbcfmi"
    if has_its_own_reference and (setpoints != setpoints[0]).any():
        return (
            "After a change of set-point, the C takes the operating point of least loss, and the "
            "model's reference() may give another. Remove that method, or keep to one set-point."
        )
    return "The cause is not known. Please report it as a fault of pbcfmi, with the scenario."
