"""One co-simulation of a scenario, from its slaves to its `Result`."""

import logging
import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.base.errors import Interrupted, RunError, about
from pbcfmi.base.storage import sha256
from pbcfmi.building.plant import PlantFmu
from pbcfmi.cosim.simulation import simulate
from pbcfmi.results import compare as comparison
from pbcfmi.results import folder
from pbcfmi.results.log import Log
from pbcfmi.results.merit import figures_of_merit
from pbcfmi.results.result import Result
from pbcfmi.running.recording import Recorder, reference_log
from pbcfmi.running.wiring import PLANT, wire
from pbcfmi.scenario.intervals import assess, summaries
from pbcfmi.scenario.scenario import Scenario

_log = logging.getLogger("pbcfmi")


class Runner:
    def __init__(self, scenario: Scenario, fmu: PlantFmu) -> None:
        self.scenario, self._fmu = scenario, fmu
        self.assessed = assess(scenario)
        with about(scenario.document.label):
            self._system, self._ports = wire(scenario, fmu)
        self._recorder = Recorder(scenario, list(self._ports), self.assessed)

    def simulate(self, compare: bool) -> Result:
        scenario, log, layout = self.scenario, self._recorder.log, self._recorder.layout
        try:
            with about(scenario.document.label):
                ports = list(self._ports.values())
                end = simulate(self._system, scenario.clock, ports, self._recorder)
            with np.errstate(all="ignore"):
                first, *later = scenario.starts
                starts = [first, *(start for start in later if start < end)]
                found: dict[str, Any] = {"merit": figures_of_merit(layout, log, starts)}
                found["ended_at"] = end if end < scenario.clock.stop else None
                return self._compared(found) if compare else self._result(None, **found)
        except (RunError, Interrupted) as error:
            error.partial = self._result(None, status="partial", message=f"PARTIAL: {error}")
            raise
        except KeyboardInterrupt:
            stopped = Interrupted("interrupted.")
            stopped.partial = self._result(None, status="partial", message="PARTIAL: interrupted.")
            raise stopped from None

    def _compared(self, found: dict[str, Any]) -> Result:
        scenario, log = self.scenario, self._recorder.log
        if not scenario.setup:
            message = "Not compared: a reference needs plant.model and a built-in controller."
            return self._result(None, message=message, **found)
        start = np.array([log[name][0] for name in scenario.plant.states])
        if np.abs(start - scenario.start).max() > 1e-6 * np.abs(scenario.start).max():
            _log.warning(
                "the FMU takes no first state, so the reference starts where the FMU does."
            )
        try:
            reference = reference_log(scenario, start, log)
        except RunError as error:
            return self._result(None, passed=False, message=f"FAILED: {error}", **found)
        rows = comparison.compare(self._recorder.layout, log, reference, scenario.tolerance)
        return self._result(
            reference, comparison=rows, passed=all(r["passed"] for r in rows), message="", **found
        )

    def _result(self, reference: Log | None, **found: Any) -> Result:
        scenario, signals = self.scenario, self._recorder.log
        built, source = self._fmu, scenario.origin.fmu
        logs = {"signals": signals, "reference": reference}
        summary = {
            "format": folder.FORMAT,
            "name": scenario.document.name,
            "status": "complete",
            "passed": None,
            "message": "Not compared.",
            "ended_at": None,
            "comparison": [],
            "merit": [],
            "intervals": summaries(self.assessed),
            "scenario": scenario.resolved,
            "fmu": {"name": source.name, "sha256": sha256(built.path), "exporter": built.exporter}
            | {"interface": self._system.members[PLANT].slave.interface},
            "versions": _versions(),
            "layout": asdict(self._recorder.layout),
            "columns": {stem: log.names for stem, log in logs.items() if log is not None},
        }
        return Result(summary | found, signals, reference)


@cache
def _versions() -> dict[str, str]:
    others = ("fmpy", "numba", "numpy", "rumoca", "scipy", "sympy", "ziglang")
    own = {"pbcfmi": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in others}
