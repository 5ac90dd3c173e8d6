"""`pbcfmi run`: co-simulate a scenario, and compare it with the averaged model."""

import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import build
from pbcfmi.bench.designing import design
from pbcfmi.bench.doubts import note_doubtful_models, sampling_warning
from pbcfmi.core.errors import Interrupted, RunError, logger, recording_warnings
from pbcfmi.core.storage import output_folder
from pbcfmi.results import folder
from pbcfmi.results.result import Result, check_options, save
from pbcfmi.scenario.document import Given
from pbcfmi.scenario.parsing import parse
from pbcfmi.simulation.evaluating import evaluate
from pbcfmi.simulation.package import run_package
from pbcfmi.simulation.simulating import simulate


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
        scenario: A file, a bundled name, or a dict of the scenario's tables. The FMUs of an SSP
            file are run as they are, and `set` then takes its times and COMPONENT.PARAMETER.
        out: The folder for the result. Without it, no file is written.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        compare: Whether to check the FMU against the Python model, and the sampled loop against
            the continuous one.
        plot: Whether to write signals.png.
        report: Whether to write report.html for a design review, which needs the extra `report`.
        formats: More formats for the logs: "parquet" and "mat".

    Returns:
        The logs in SI, the figures of merit and the verdict.

    Raises:
        RunError: If the run stops early. Its `partial` is the result so far, which is saved too.

    Examples:
        >>> result = run("buck-load-step", set={"controller.estimator": "4 kHz"})
        >>> round(float(result.signals["v_C"].iloc[-1]), 2)
        13.5
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_options(report, formats)
    with recording_warnings() as warnings:
        bench = None
        if not isinstance(scenario, Mapping) and Path(scenario).suffix.lower() == ".ssp":
            work = partial(run_package, Path(scenario), set or {})
        else:
            bench = design(build(parse(scenario, set), exporter))
            note_doubtful_models(bench)
            if warning := sampling_warning(bench):
                logger.warning(warning)
            work = partial(_simulated, bench, compare)
        target = None if out is None else output_folder(out)

        def page_of(result: Result) -> Callable[[Path], None] | None:
            if not report:
                return None
            from pbcfmi.commands.report.page import Review, arguments_of  # which is slow to import

            command = arguments_of(scenario, set or {}, exporter, compare)
            return Review(result, bench, [*warnings], command).write

        try:
            result = work()
        except (RunError, Interrupted) as error:
            if target and error.partial and len(error.partial._signals):
                # A whole result is worth more than a partial one, so it stays.
                is_taken = folder.holds_whole_result(target)
                kept = output_folder(target / "partial") if is_taken else target
                draws = plot and isinstance(error, RunError)
                save(error.partial, kept, draws, page_of(error.partial), formats)
                error.args = (f"{error} The log so far is in {kept}, marked as partial.",)
            raise
    if target:
        result._add_margins()
        save(result, target, plot, page_of(result), formats)
    return result


def _simulated(bench: Bench, compares: bool) -> Result:
    return evaluate(simulate(bench, replays=compares), compares)
