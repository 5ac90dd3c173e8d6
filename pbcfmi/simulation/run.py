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
from pbcfmi.scenario.loading import note_the_papers_power, read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.first_run import compiling_meanwhile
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
    """Co-simulate a scenario: a file, a bundled name, or a dict of its tables.

    `set` changes dotted keys. Files are written only if `out` names a folder; `plot`, `report`
    and `formats` ("parquet", "mat") choose which. A run that stops early raises an error whose
    `partial` is the result so far, which is saved too.
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_options(report, formats)
    read = read_scenario(scenario, set, exporter)
    note_the_papers_power(read)
    with compiling_meanwhile(read, compare), about(read.document.label):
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
    if target:
        if report:
            _add_responses(result, runner.assessed)
        save(result, target, plot, report, formats)
    return result


def _add_responses(result: Result, assessed: Assessed) -> None:
    """They are the Python model's, so not for an FMU that is another plant."""
    if not assessed or (result.summary["plant_check"] or {}).get("passed") is False:
        return
    for row, (_, assessment) in zip(result.summary["intervals"], assessed, strict=True):
        row["margins"] = assessment.margins
    if (first := assessed[0][1]).rest and first.margins:
        result._responses = overview(SmallSignal(first.loop, first.rest, first.step))
