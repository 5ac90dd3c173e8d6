"""`pbcfmi run`: co-simulate a scenario, and compare it with the averaged model."""

import logging
import os
from collections.abc import Collection, Mapping
from typing import Any

from pbcfmi.core.errors import Interrupted, RunError, about
from pbcfmi.core.storage import output_folder
from pbcfmi.results import folder
from pbcfmi.results.result import Result, check_options, save
from pbcfmi.scenario.intervals import sampling_warning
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

    Examples:
        >>> result = run("buck-load-step", set={"controller.estimator": "4 kHz"})
        >>> round(float(result.signals["v_C"].iloc[-1]), 2)
        13.5
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_options(report, formats)
    read = read_scenario(scenario, set, exporter)
    note_doubtful_models(read)
    with about(read.document.label):
        fmu = build_plant(read.origin, exporter)
    runner = Runner(read, fmu)
    if warning := sampling_warning(runner.scenario, runner.assessed):
        _log.warning(warning)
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
    # The margins are the Python model's, so they say nothing if the FMU is another plant.
    if (result.summary["plant_check"] or {}).get("passed") is not False:
        result._assessed = runner.assessed
    if target:
        result._add_margins(with_responses=report)
        save(result, target, plot, report, formats)
    return result
