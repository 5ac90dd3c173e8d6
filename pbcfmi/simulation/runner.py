"""One co-simulation of a scenario, from its slaves to its `Result`."""

import logging
import math
import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.core.errors import Interrupted, RunError, about
from pbcfmi.core.storage import sha256
from pbcfmi.core.timing import Array
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.simulation import simulate
from pbcfmi.results import compare as comparison
from pbcfmi.results import folder
from pbcfmi.results.log import Log
from pbcfmi.results.result import Result
from pbcfmi.scenario.intervals import assess, summaries
from pbcfmi.scenario.plant_fmu import PlantFmu
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.starts import keeps_its_own_start
from pbcfmi.simulation.cause import find_cause
from pbcfmi.simulation.conduction import warn_if_discontinuous
from pbcfmi.simulation.plant_check import WINDOW, plant_check, withhold_certificates
from pbcfmi.simulation.recording import Recorder, reference_log
from pbcfmi.simulation.replay import Replay
from pbcfmi.simulation.wiring import PLANT, wire

_log = logging.getLogger("pbcfmi")


class Runner:
    def __init__(self, scenario: Scenario, fmu: PlantFmu) -> None:
        self.scenario, self._fmu = scenario, fmu
        self.assessed = assess(scenario)
        with about(scenario.document.label):
            self._system, self._ports = wire(scenario, fmu)
        plant, units = scenario.plant, self._system.members[PLANT].slave.outputs
        more = {
            name: units[port.name]
            for name, port in self._ports.items()
            if port.slave == PLANT and name not in (*plant.states, *plant.outputs)
        }
        self._recorder = Recorder(scenario, list(self._ports), self.assessed, more)
        archive = Archive(fmu.path)
        self._own_starts = np.array(
            [keeps_its_own_start(scenario, archive, z) for z in plant.states], bool
        )

    def simulate(self, compare: bool) -> Result:
        scenario, replay = self.scenario, None
        if compare and (plant := self._recorder.moving_plant):
            replay = Replay(plant, scenario.start_control, WINDOW, scenario.blocks)
        try:
            found = self._run(replay)
            if scenario.diode and not scenario.pwm:
                warn_if_discontinuous(scenario, self._recorder.log)
            if replay:
                found["plant_check"] = plant_check(scenario, self._fmu, replay)
            return self._compared(found) if compare else self._result(None, **found)
        except (RunError, Interrupted) as error:
            error.partial = self._result(None, status="partial", message=f"PARTIAL: {error}")
            raise
        except KeyboardInterrupt:
            stopped = Interrupted("interrupted.")
            stopped.partial = self._result(None, status="partial", message="PARTIAL: interrupted.")
            raise stopped from None

    def excess(self, scenario: Scenario | None = None) -> float:
        """Run this scenario or a variant, and return its worst error over the one allowed."""
        runner = Runner(scenario, self._fmu) if scenario else self
        try:
            runner._run(None)
            return _excess(runner._comparison()[1])
        except RunError:
            return math.inf

    def _run(self, replay: Replay | None) -> dict[str, Any]:
        scenario, names = self.scenario, ["time", *self._ports]
        controls = [names.index(name) for name in scenario.plant.controls]

        def take(rows: Array) -> None:
            self._recorder(rows)
            if replay and len(rows):
                with np.errstate(all="ignore"):
                    replay(
                        rows[:, 0], rows[:, 1 : 1 + len(scenario.plant.states)], rows[:, controls]
                    )

        with about(scenario.document.label):
            end = simulate(
                self._system, scenario.clock, list(self._ports.values()), take, every_step=True
            )
        return {
            "merit": self._recorder.finish(end),
            "ended_at": end if end < scenario.clock.stop else None,
        }

    def _comparison(self) -> tuple[Log, list[dict[str, Any]]]:
        scenario, log = self.scenario, self._recorder.log
        with np.errstate(all="ignore"):
            reference = reference_log(
                scenario, self._first_state(), log, self._recorder.moving_plant
            )
            return reference, comparison.compare(
                self._recorder.layout, log, reference, scenario.tolerance
            )

    def _first_state(self) -> Array:
        first = [self._recorder.log[name][0] for name in self.scenario.plant.states]
        return np.array(first) - np.where(self._own_starts, 0, self.scenario.start_ripple)

    def _compared(self, found: dict[str, Any]) -> Result:
        scenario = self.scenario
        differs = found.get("plant_check", {}).get("passed") is False
        if differs:
            reason = "the Python model was judged, and the FMU is another plant"
            found["intervals"] = summaries(self.assessed)
            withhold_certificates(found["intervals"], reason)
        if not scenario.setup:
            message = (
                "Not compared: the averaged solution needs a Python model and a "
                "control law. Nothing has judged the loop."
            )
            return self._result(None, passed=False if differs else None, message=message, **found)
        if scenario.blocks and (self._recorder.log["i_L"][1:] <= 0).any():
            message = "Not compared: conduction was discontinuous, which the averaged model is not."
            return self._result(None, passed=False if differs else None, message=message, **found)
        missed = np.where(self._own_starts, 0, self._first_state() - scenario.start)
        if np.abs(missed).max() > 1e-6 * np.abs(scenario.start).max():
            _log.warning(
                "the FMU takes no first state, so the reference starts where the FMU does."
            )
        try:
            reference, rows = self._comparison()
        except RunError as error:
            return self._result(None, passed=False, message=f"FAILED: {error}", **found)
        if not (follows := all(row["passed"] for row in rows)):
            other = {"kind": "plant", "step": None, "text": "The two runs had different plants."}
            found["cause"] = (
                other
                if differs
                else find_cause(scenario, self.assessed, _excess(rows), self.excess)
            )
        return self._result(
            reference, comparison=rows, passed=follows and not differs, message="", **found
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
            "plant_check": None,
            "comparison": [],
            "cause": None,
            "merit": [],
            "episodes": self._recorder.episodes.found(),
            "designed_gains": dict(scenario.designed) or None,
            "intervals": summaries(self.assessed),
            "scenario": scenario.resolved,
            "fmu": {"name": source.name, "sha256": sha256(built.path), "exporter": built.exporter}
            | {"interface": self._system.members[PLANT].slave.interface},
            "versions": _versions(),
            "layout": asdict(self._recorder.layout),
            "columns": {stem: log.names for stem, log in logs.items() if log is not None},
        }
        return Result(summary | found, signals, reference)


def _excess(rows: list[dict[str, Any]]) -> float:
    return max(np.nan_to_num(row["rms_share"] / row["limit"], nan=math.inf) for row in rows)


@cache
def _versions() -> dict[str, str]:
    others = ("fmpy", "numba", "numpy", "rumoca", "scipy", "sympy", "ziglang")
    own = {"pbcfmi": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in others}
