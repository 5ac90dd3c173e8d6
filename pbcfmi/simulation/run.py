"""`pbcfmi run`: co-simulate a scenario, and compare it with the averaged model."""

import logging
import os
from collections.abc import Collection, Mapping
from typing import Any

from pbcfmi.analysis.responses import overview
from pbcfmi.analysis.small_signal import SmallSignal
from pbcfmi.core.errors import Interrupted, RunError, about
from pbcfmi.core.storage import output_folder
from pbcfmi.results import folder
from pbcfmi.results.result import Result, check_options, save
from pbcfmi.scenario.intervals import Assessed, sampling_warning
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.runner import Runner

_log = logging.getLogger("pbcfmi")


def run(
    scenario: Given,
    *,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    compare: bool = True,
    plot: bool = True,
    report: bool = False,
    formats: Collection[str] = (),
) -> Result:
    """Co-simulate a scenario, and compare it with the averaged solution.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: The folder for the result. Without it, no file is written.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        compare: Whether to check the FMU against the Python model, and the sampled loop against
            the continuous one.
        plot: Whether to write signals.png.
        report: Whether to write report.html, which needs the extra `report`.
        formats: More formats for the logs: "parquet" and "mat".

    Returns:
        The logs in SI, the figures of merit and the verdict.

    Raises:
        RunError: If the run stops early. Its `partial` is the result so far, which is saved too.

    Example:
        >>> result = run("buck-load-step", set={"controller.estimator": "4 kHz"})
        >>> round(float(result.signals["v_C"].iloc[-1]), 2)
        13.5
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_options(report, formats)
    runner = _prepare(scenario, set, exporter)
    target = None if out is None else output_folder(out)
    try:
        result = runner.simulate(compare)
    except (RunError, Interrupted) as error:
        if target and len(error.partial._signals):
            # A whole result is worth more than a partial one, so it stays.
            kept = (
                output_folder(target / "partial") if folder.holds_whole_result(target) else target
            )
            save(error.partial, kept, plot and isinstance(error, RunError), report, formats)
            error.args = (f"{error} The log so far is in {kept}, marked as partial.",)
        raise
    if target:
        _add_margins(result, runner.assessed, report)
        save(result, target, plot, report, formats)
    return result


def run_with_margins(scenario: Given, changes: Mapping[str, Any] | None, exporter: str) -> Result:
    """Run a scenario for its figures and margins, without the averaged solution."""
    runner = _prepare(scenario, changes, exporter)
    result = runner.simulate(compare=False)
    _add_margins(result, runner.assessed, with_responses=False)
    return result


def _prepare(scenario: Given, changes: Mapping[str, Any] | None, exporter: str) -> Runner:
    read = read_scenario(scenario, changes, exporter)
    note_doubtful_models(read)
    with about(read.document.label):
        fmu = build_plant(read.origin, exporter)
    runner = Runner(read, fmu)
    if warning := sampling_warning(runner.scenario, runner.assessed):
        _log.warning(warning)
    return runner


def _add_margins(result: Result, assessed: Assessed, with_responses: bool) -> None:
    """Add the Python model's margins, unless the FMU is another plant."""
    if not assessed or (result.summary["plant_check"] or {}).get("passed") is False:
        return
    for row, (_, assessment) in zip(result.summary["intervals"], assessed, strict=True):
        row["margins"] = assessment.margins
    if with_responses and (first := assessed[0][1]).steady and first.margins:
        result._responses = overview(SmallSignal(first.loop, first.steady, first.step))
