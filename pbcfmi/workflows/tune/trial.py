"""Judging one set of gains against the demands, over ranges of the plant's values."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.core.errors import RunError
from pbcfmi.core.units import family
from pbcfmi.plants.plant import named_point
from pbcfmi.results.result import Result
from pbcfmi.scenario.changes import PLANT
from pbcfmi.scenario.loading import read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Document
from pbcfmi.simulation.runner import Runner

Point = dict[str, float]
_TIME_CONSTANTS = 9  # of the slowest pole, spent at each corner


@dataclass(frozen=True)
class Trial:
    gains: Mapping[str, Any]
    uncertified: Sequence[Point]
    unstable: Sequence[Point]
    """When sampled."""
    excess: Sequence[float]
    """At each point, the largest deviation over the one allowed."""
    deviation: float
    """The largest, as a share of its set-point."""
    proved: bool
    """Under an estimator, a point that has no proof is taken on its poles."""
    slowest: float = math.inf
    """The longest time constant of the sampled loop."""
    settling_time: float = math.inf
    peak_current: float = math.inf
    excursion: float = math.inf
    """The farthest that a voltage goes from its reference."""
    strays: float = 0.0
    """In the scenario's own run: the distance from the continuous law, over the one allowed."""


class Judge:
    def __init__(
        self,
        base: Scenario,
        ranges: Mapping[str, tuple[float, float]],
        allowed: Mapping[str, float],
    ) -> None:
        """`base` starts at 0. `allowed` is the deviation for each set-point."""
        self._base, self._ranges, self._allowed = base, ranges, allowed

    def grid(self, count: int, among: Collection[str] | None = None) -> list[Point]:
        names = [name for name in self._ranges if among is None or name in among]
        axes = [np.linspace(*self._ranges[name], count).tolist() for name in names]
        return [dict(zip(names, point, strict=True)) for point in itertools.product(*axes)]

    def analyse(self, gains: Mapping[str, Any], points: Sequence[Point]) -> Trial:
        base, step = self._base, self._base.clock.step
        actual, nominal = base.actual.at(0), base.nominal.at(0)
        assert base.setup
        setup = replace(base.setup, laws=[law.model_copy(update=gains) for law in base.laws])
        sizes = setpoint_sizes(base)
        uncertified, unstable, excess, deviation, radius = [], [], [], 0.0, 0.0
        proved = True
        for point in points:
            found = Assessment(ClosedLoop(setup, actual | point, nominal), step)
            if not _meets_the_conditions(found):
                uncertified.append(point)
            proved = proved and found.verdict.word in (GLOBAL, LOCAL)
            if found.is_unstable_when_sampled:
                unstable.append(point)
            radius = max(radius, found.spectral_radius or 1.0)
            rest = (
                named_point(base.plant, actual | point, found.at.z, found.at.u) if found.at else {}
            )
            misses = {name: abs(rest.get(name, math.inf) - nominal[name]) for name in sizes}
            excess.append(
                max(misses[name] / self._allowed[name] for name in sizes) if found.at else math.inf
            )
            deviation = max(deviation, *(misses[name] / sizes[name] for name in sizes))
        slowest = -step / math.log(radius) if radius < 1 else math.inf
        return Trial(gains, uncertified, unstable, excess, deviation, proved, slowest)

    def simulate(self, trial: Trial) -> Trial:
        """Add the worst figures of every step between corners, at each corner of the parameters."""
        plant, step, longest = (
            self._base.plant,
            self._base.clock.step,
            self._base.clock.stop,
        )
        corners = self.grid(2, plant.inputs)
        tour = [corners[k] for k in every_step_between(len(corners))]
        dwell = step * max(50, math.ceil(min(_TIME_CONSTANTS * trial.slowest, longest) / step))
        changes = {
            "stop_time": dwell * len(tour),
            "log_interval": max(step, dwell / 100) if self._volts_are_set else step,
            "event": [{"time": k * dwell, "plant": corner} for k, corner in enumerate(tour)],
        }
        document, merit, excursion = with_gains(self._base.document, trial.gains), [], 0.0
        for tolerances in self.grid(2, plant.parameters):
            values = {PLANT + name: value for name, value in tolerances.items()}
            scenario = replace(read_scenario(document, changes | values), starts_at_rest=True)
            try:
                result = Runner(scenario, build_plant(scenario.origin)).simulate(compare=False)
            except RunError:
                return replace(trial, settling_time=math.inf, peak_current=math.inf)
            merit += result.summary["merit"]
            excursion = max(excursion, self._excursion(result))
        settling = [math.inf if r["settling_time"] is None else r["settling_time"] for r in merit]
        peak = max(row["peak_current"] or 0.0 for row in merit)
        return replace(trial, settling_time=max(settling), peak_current=peak, excursion=excursion)

    @property
    def _volts_are_set(self) -> bool:
        return "V" in units_of(self._base.plant.setpoints).values()

    def _excursion(self, result: Result) -> float:
        plant = self._base.plant
        if self._volts_are_set:
            rows = (r for r in result.summary["merit"] if plant.setpoints[r["signal"]][1] == "V")
            return max(abs(row["worst_deviation"]) for row in rows)
        volts = [
            (n, z)
            for (n, unit), z in zip(plant.states.items(), self._base.start, strict=True)
            if unit == "V"
        ]
        return max((float((result.signals[n] - z).abs().max()) for n, z in volts), default=math.inf)


def _meets_the_conditions(found: Assessment) -> bool:
    if found.outside or found.beyond_the_model or not found.certificate or not found.reached:
        return False
    if found.adapts:
        return not found.is_unstable
    return found.certificate.verdict.word in (GLOBAL, LOCAL)


def every_step_between(count: int) -> list[int]:
    """A walk that goes once from each of so many corners to each other."""
    walk = [0]
    for first in range(count - 1):
        for other in range(count - 1, first + 1, -1):
            walk += [other, first]
        walk.append(first + 1)
    return walk + list(range(count - 2, -1, -1))


def with_gains(document: Document, gains: Mapping[str, Any]) -> Document:
    """In every station of a resolved scenario."""
    controller = document.table["controller"]
    own = [
        f"{name}."
        for name, table in controller.items()
        if isinstance(table, dict) and "K_P" in table
    ]
    return document.changed(
        {f"controller.{part}{name}": K for part in own or [""] for name, K in gains.items()}
    )


def setpoint_sizes(scenario: Scenario) -> dict[str, float]:
    """What a deviation is a share of: its set-point, and for a power the largest that flows."""
    assert scenario.setup
    loop = scenario.setup.at(0)
    plant, values = loop.setup.plant, loop.nominal
    flows = named_point(plant, values, loop.z_star, loop.u_star)
    powers = [n for n, unit in plant.outputs.items() if family(unit) == "W"]
    largest = max((abs(float(flows[name])) for name in powers), default=0.0)
    return {n: (largest if n in powers else abs(values[n])) or 1.0 for n in plant.setpoints}
