"""The last stage: from a `Recording` to a `Result`, with the checks that the run has asked for."""

import math
import platform
import time
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.analysis.continuous.loop import needs_the_others_at_once
from pbcfmi.analysis.findings import summary as interval_summary
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.doubts import assessed_if_possible
from pbcfmi.bench.plant_slave import keeps_its_own_start
from pbcfmi.control.structure import LIMITING
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import Interrupted, RunError, as_interrupted, logger
from pbcfmi.core.storage import sha256
from pbcfmi.fmi.archive import Archive
from pbcfmi.results import folder, spec, verdict
from pbcfmi.results.layout import compare
from pbcfmi.results.log import Log
from pbcfmi.results.result import Result
from pbcfmi.simulation.against_the_full_law import worse_than_the_full_law
from pbcfmi.simulation.cause import Reruns, find_cause
from pbcfmi.simulation.diagnosis import blocking_diode, warn_if_discontinuous
from pbcfmi.simulation.measuring import intervals_of, measured_loops
from pbcfmi.simulation.plant_check import plant_check, withhold_certificates
from pbcfmi.simulation.recording import reference_log
from pbcfmi.simulation.simulating import Recording, simulate


def evaluate(recording: Recording, compares: bool = True) -> Result:
    """Evaluate a run by its spec, and if it `compares`, against the continuous law.

    A run that has stopped early raises its error, with the result so far as `partial`.
    """
    try:
        if recording.failure:
            raise recording.failure
        with as_interrupted():
            return _result(recording, *_findings(recording, compares))
    except (RunError, Interrupted) as error:
        error.partial = _result(recording, {"status": "partial", "message": f"PARTIAL: {error}"})
        raise


def excess(bench: Bench, reference: Log | None = None) -> float:
    """Run the bench, and return its worst distance from the continuous law over the one allowed."""
    recording = simulate(bench, is_a_trial=True)
    try:
        return math.inf if recording.failure else _excess(_comparison(recording, reference)[1])
    except RunError:
        return math.inf


def _findings(recording: Recording, compares: bool) -> tuple[dict[str, Any], Log | None]:
    """Return the entries of the summary that a whole run has, and the averaged solution."""
    bench, recorder, reference = recording.bench, recording.recorder, None
    entries: dict[str, Any] = {"merit": recording.merit}
    entries["ended_at"] = recording.end if recording.end < bench.clock.stop else None
    if not bench.modulator:
        warn_if_discontinuous(bench, recorder.log)
    if recording.replay:
        entries["plant_check"] = plant_check(bench, recording.replay)
    if compares:
        reference, compared = _compared(recording, verdict.is_another_plant(entries))
        entries |= compared
    if compares and bench.is_reduced:
        entries["worse_than_the_full_law"] = worse_than_the_full_law(recording)
    if bench.spec:
        has_margins = any(not requirement.signal for requirement in bench.spec)
        is_measured = bench.slave_class and has_margins
        loops = measured_loops(bench) if is_measured else {}
        each = [*loops.values()] or (bench.assessments if assessed_if_possible(bench) else [])
        margins = spec.margin_rows(bench.spec, each, [*bench.places.values()][: len(each)])
        entries |= {"intervals": intervals_of(bench, loops)} if loops else {}
        entries["spec"] = spec.evaluated(spec.run_rows(bench.spec, recorder.merit) + margins)
    # A trip is the right answer to a sensor that an event has failed. Any other is a fault.
    trips = (e["from"] for e in recorder.episodes.in_order() if e["kind"] in verdict.TRIPS)
    if min(trips, default=math.inf) < bench.incidents.first_failure - 1e-6 * bench.clock.step:
        entries["tripped"] = True
    return entries, reference


def _compared(recording: Recording, is_another_plant: bool) -> tuple[Log | None, dict[str, Any]]:
    bench = recording.bench
    if obstacle := _why_it_cannot_be_compared(recording):
        return None, {"message": f"Not compared: {obstacle}."}
    began = time.process_time()
    try:
        reference, rows = _comparison(recording)
    except RunError as error:
        return None, {"message": f"FAILED: {error}"}
    cause, follows = None, all(row["passed"] for row in rows)
    if is_another_plant and not follows:
        cause = {"kind": "plant", "step": None, "text": "The two runs had different plants."}
    elif not (follows or bench.spec or bench.is_approximate):
        cause = _cause(recording, reference, _excess(rows), time.process_time() - began)
    return reference, {"comparison": rows, "message": "", "cause": cause}


def _comparison(
    recording: Recording, reference: Log | None = None
) -> tuple[Log, list[dict[str, Any]]]:
    bench, recorder = recording.bench, recording.recorder
    with np.errstate(all="ignore"):
        if reference is None or len(reference) != len(recorder.log):
            assert recorder.moving_plant
            reference = reference_log(
                bench, _first_state(recording), recorder.log, recorder.moving_plant
            )
        return reference, compare(recorder.layout, recorder.log, reference, bench.tolerance)


def _first_state(recording: Recording) -> Vector:
    """Return the state in which the FMU has started, less the ripple that it was given."""
    bench, archive = recording.bench, Archive(recording.bench.fmu.path)
    if bench.starts_periodic:
        return np.array(
            [
                (bench.assess(bench.visited[0]).means or {}).get(z, x)
                for z, x in zip(bench.plant.states, bench.start, strict=True)
            ]
        )
    is_set = np.array([not keeps_its_own_start(bench, archive, z) for z in bench.plant.states])
    first = [recording.recorder.log[z][0] for z in bench.plant.states] - is_set * bench.start_ripple
    if np.abs(is_set * (first - bench.start)).max() > 1e-6 * np.abs(bench.start).max():
        logger.warning("the FMU takes no first state, so the reference starts where the FMU does.")
    return first


def _cause(recording: Recording, reference: Log, first: float, solving: float) -> dict[str, Any]:
    """`solving` is the time in s that the averaged solution took."""
    bench = recording.bench

    def can_reuse_the_reference(variant: Bench) -> bool:
        # The continuous current limit takes its rate from the step.
        follows_the_step = any(law.limit for law in bench.laws)
        return (variant.clock == bench.clock or not follows_the_step) and not bench.modulator

    def cost(variant: Bench) -> float:
        running = recording.seconds * variant.clock.steps / bench.clock.steps
        return running + (0.0 if can_reuse_the_reference(variant) else solving)

    def rerun(variant: Bench) -> float:
        return excess(variant, reference if can_reuse_the_reference(variant) else None)

    return find_cause(bench, first, Reruns(rerun, cost, time.process_time() - recording.began))


def _why_it_cannot_be_compared(recording: Recording) -> str | None:
    bench, recorder = recording.bench, recording.recorder
    if not (bench.laws and bench.has_model):
        return "the averaged solution needs a Python model and a control law"
    if bench.is_reduced:
        return "the linear form is a filter in z, and has no continuous law"
    if needs_the_others_at_once(bench.structures):
        return "derivative action on a shared state ties two continuous laws together"
    linear = [s.first.converter.name for s in bench.structures if s.acts_on_errors]
    if any(e["kind"] == LIMITING and e["signal"] in linear for e in recorder.episodes.in_order()):
        return "the current limit was active, and the continuous compensator has none"
    if bench.blocks and (recorder.log["i_L"][1:] <= 0).any():
        return "conduction was discontinuous, which the averaged model is not"
    if bench.switches_a_circuit:
        for assessment in map(bench.assess, bench.visited):
            if assessment.is_discontinuous:
                return "conduction is discontinuous, which the averaged model is not"
            if not assessment.averaged or assessment.averaged.beyond_the_model:
                return "the averaged model does not hold at each operating point"
        if blocking := blocking_diode(bench, recorder.log):
            return f"{blocking[1]} left continuous conduction at t = {blocking[0]:.6g} s"
    if any(episode["kind"] == verdict.SLIP for episode in recorder.episodes.in_order()):
        return "synchronism was lost, and after that two solutions do not stay together"
    if bench.incidents.failures:
        return "a sensor fails, and the continuous law has none that can"
    if any(episode["kind"] in verdict.STOPS for episode in recorder.episodes.in_order()):
        return "the gates were switched off, which the continuous law never does"
    return None


def blank_summary(name: str) -> dict[str, Any]:
    """Return that of a run of which nothing has been asked, with the keys in their order."""
    summary: dict[str, Any] = {"format": folder.FORMAT, "name": name, "status": "complete"}
    summary |= {"passed": None, "message": "Not compared.", "ended_at": None, "spec": None}
    summary |= {"plant_check": None, "comparison": [], "cause": None, "merit": [], "episodes": []}
    summary |= {"designed_gains": None, "intervals": [], "scenario": {}, "fmu": {}}
    return summary | {"versions": _versions()}


def _result(recording: Recording, entries: dict[str, Any], reference: Log | None = None) -> Result:
    bench, recorder = recording.bench, recording.recorder
    logs, assessed = {"signals": recorder.log, "reference": reference}, assessed_if_possible(bench)
    summary = blank_summary(bench.document.name)
    summary |= {
        "episodes": recorder.episodes.in_order(),
        "designed_gains": dict(bench.designed) or None,
        "intervals": [interval_summary(*interval) for interval in assessed],
        "scenario": bench.resolved,
        "fmu": {
            "name": (bench.origin.switched or bench.origin.fmu).name,
            "sha256": sha256(bench.fmu.path),
            "exporter": bench.fmu.exporter,
            "interface": recording.interface,
        },
        "layout": asdict(recorder.layout),
        "columns": {stem: log.names for stem, log in logs.items() if log is not None},
    }
    summary |= entries
    summary["passed"] = verdict.passed(summary)
    result = Result(summary, recorder.log, reference)
    # Certificates and margins are the Python model's, so they say nothing of another plant.
    if verdict.is_another_plant(summary):
        withhold_certificates(
            summary["intervals"], "the Python model was evaluated, and the FMU is another plant"
        )
    elif summary["status"] == "complete":
        result._assessed = assessed
    return result


def _excess(rows: list[dict[str, Any]]) -> float:
    return max(np.nan_to_num(row["rms_share"] / row["limit"], nan=math.inf) for row in rows)


@cache
def _versions() -> dict[str, str]:
    others = ("fmpy", "numpy", "rumoca", "scipy", "sympy", "ziglang")
    ours = {"pbcfmi": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in others}
