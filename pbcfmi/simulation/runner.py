"""One co-simulation of a scenario, from its slaves to its `Result`."""

import logging
import math
import platform
import time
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
from pbcfmi.results import folder, spec
from pbcfmi.results.log import Log
from pbcfmi.results.merit import Merit
from pbcfmi.results.result import Result
from pbcfmi.results.verdict import STOPS, TRIPS
from pbcfmi.scenario.intervals import assess_all, summaries, worst_of
from pbcfmi.scenario.plant_fmu import PlantFmu
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.starts import keeps_its_own_start
from pbcfmi.simulation.cause import Reruns, find_cause
from pbcfmi.simulation.collapse import find_collapse
from pbcfmi.simulation.conduction import blocking_diode, warn_if_discontinuous
from pbcfmi.simulation.plant_check import WINDOW, plant_check, withhold_certificates
from pbcfmi.simulation.recording import Recorder, reference_log
from pbcfmi.simulation.replay import Replay
from pbcfmi.simulation.wiring import PLANT, wire

_log = logging.getLogger("pbcfmi")


class Runner:
    def __init__(self, scenario: Scenario, fmu: PlantFmu, assesses: bool = True) -> None:
        """A trial of a search has no need of the certificates and margins that it `assesses`."""
        self.scenario, self._fmu = scenario, fmu
        everywhere = assess_all(scenario) if assesses else []
        self.assessed = worst_of(everywhere)
        self.assessments = list(dict.fromkeys(own for _, each in everywhere for own in each))
        """Also those at the extremes of profiles."""
        self._began, self._seconds = time.process_time(), {"run": 0.0, "reference": 0.0}
        with about(scenario.document.label):
            self._system, self._ports = wire(scenario, fmu)
        plant, units = scenario.plant, self._system.members[PLANT].slave.outputs
        more = {
            name: units[port.name]
            for name, port in self._ports.items()
            if port.slave == PLANT and name not in (*plant.states, *plant.outputs)
        }
        watched = () if assesses else plant.states
        self._recorder = Recorder(scenario, list(self._ports), self.assessed, more, watched)
        archive = Archive(fmu.path)
        self._own_starts = np.array(
            [keeps_its_own_start(scenario, archive, z) for z in plant.states], bool
        )

    def simulate(self, compare: bool) -> Result:
        scenario, replay = self.scenario, None
        if compare and not scenario.switches_a_circuit and (plant := self._recorder.moving_plant):
            replay = Replay(plant, scenario.start_control, WINDOW, scenario.blocks)
        try:
            found = self._run(replay)
            if not scenario.pwm:
                warn_if_discontinuous(scenario, self._recorder.log)
            if replay:
                found["plant_check"] = plant_check(scenario, self._fmu, replay)
            result = self._compared(found) if compare else self._result(None, **found)
            if scenario.spec:
                self._judge(result.summary)
            if self._has_tripped_by_itself():
                result.summary |= {"tripped": True, "passed": False}
            return result
        except (RunError, Interrupted) as error:
            error.partial = self._result(None, status="partial", message=f"PARTIAL: {error}")
            raise
        except KeyboardInterrupt:
            stopped = Interrupted("interrupted.")
            stopped.partial = self._result(None, status="partial", message="PARTIAL: interrupted.")
            raise stopped from None

    def figures(self) -> Merit:
        """Run it, for nothing but its figures of merit."""
        self._run(None)
        return self._recorder.merit

    def excess(self, reference: Log | None = None) -> float:
        """Run it, and return its worst error over the one allowed."""
        try:
            self._run(None)
            return _excess(self._comparison(reference)[1])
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

        began = time.process_time()
        try:
            with about(scenario.document.label):
                end = simulate(
                    self._system, scenario.clock, list(self._ports.values()), take, every_step=True
                )
        except RunError as error:
            if collapse := find_collapse(scenario, self._recorder.last_row):
                raise collapse from error
            raise
        self._seconds["run"] = time.process_time() - began
        return {
            "merit": self._recorder.finish(end),
            "ended_at": end if end < scenario.clock.stop else None,
        }

    def _comparison(self, reference: Log | None = None) -> tuple[Log, list[dict[str, Any]]]:
        scenario, log, began = self.scenario, self._recorder.log, time.process_time()
        with np.errstate(all="ignore"):
            if reference is None or len(reference) != len(log):
                plant = self._recorder.moving_plant
                reference = reference_log(scenario, self._first_state(), log, plant)
                self._seconds["reference"] = time.process_time() - began
            return reference, comparison.compare(
                self._recorder.layout, log, reference, scenario.tolerance
            )

    def _first_state(self) -> Array:
        first = [self._recorder.log[name][0] for name in self.scenario.plant.states]
        return np.array(first) - np.where(self._own_starts, 0, self.scenario.start_ripple)

    def _judge(self, summary: dict[str, Any]) -> None:
        """With a spec, that and the plant check decide. The comparison is only reported."""
        demands = self.scenario.spec
        rows = spec.run_rows(demands, self._recorder.merit)
        summary["spec"] = spec.judged(rows + spec.margin_rows(demands, self.assessments))
        is_the_plant = (summary["plant_check"] or {}).get("passed") is not False
        summary["passed"] = summary["spec"]["passed"] and is_the_plant

    def _has_tripped_by_itself(self) -> bool:
        """A trip is the right answer to a sensor that an event has failed. Any other is a fault."""
        trips = (e["from"] for e in self._recorder.episodes.found() if e["kind"] in TRIPS)
        first_failure = self.scenario.incidents.first_failure - 1e-6 * self.scenario.clock.step
        return min(trips, default=math.inf) < first_failure

    def _cause(self, reference: Log, rows: list[dict[str, Any]]) -> dict[str, Any]:
        scenario, seconds = self.scenario, self._seconds

        def can_reuse_the_reference(variant: Scenario) -> bool:
            # The continuous current limit takes its rate from the step.
            follows_the_step = any(law.limit for law in scenario.laws)
            is_alike = variant.clock == scenario.clock or not follows_the_step
            return is_alike and not scenario.pwm

        def cost(variant: Scenario) -> float:
            solving = 0.0 if can_reuse_the_reference(variant) else seconds["reference"]
            return seconds["run"] * variant.clock.steps / scenario.clock.steps + solving

        def excess(variant: Scenario) -> float:
            runner = Runner(variant, self._fmu, assesses=False)
            return runner.excess(reference if can_reuse_the_reference(variant) else None)

        reruns = Reruns(excess, cost, time.process_time() - self._began)
        return find_cause(scenario, self.assessed, _excess(rows), reruns)

    def _compared(self, found: dict[str, Any]) -> Result:
        scenario = self.scenario
        differs = found.get("plant_check", {}).get("passed") is False
        if differs:
            reason = "the Python model was judged, and the FMU is another plant"
            found["intervals"] = summaries(self.assessed)
            withhold_certificates(found["intervals"], reason)
        if obstacle := self._why_it_cannot_be_compared():
            message = f"Not compared: {obstacle}."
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
        follows = all(row["passed"] for row in rows)
        if differs and not follows:
            text = "The two runs had different plants."
            found["cause"] = {"kind": "plant", "step": None, "text": text}
        elif not (follows or scenario.spec):
            found["cause"] = self._cause(reference, rows)
        return self._result(
            reference, comparison=rows, passed=follows and not differs, message="", **found
        )

    def _why_it_cannot_be_compared(self) -> str | None:
        scenario = self.scenario
        if not scenario.setup:
            return "the averaged solution needs a Python model and a control law"
        if scenario.blocks and (self._recorder.log["i_L"][1:] <= 0).any():
            return "conduction was discontinuous, which the averaged model is not"
        if scenario.switches_a_circuit:
            for assessment in (own for own in self.assessments if own.beyond_the_model):
                return assessment.beyond_the_model
            if found := blocking_diode(scenario, self._recorder.log):
                return f"{found[1]} left continuous conduction at t = {found[0]:.6g} s"
        if scenario.incidents.failures:
            return "a sensor fails, and the continuous law has none that can"
        if any(episode["kind"] in STOPS for episode in self._recorder.episodes.found()):
            return "the gates were switched off, which the continuous law never does"
        return None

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
            "spec": None,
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
