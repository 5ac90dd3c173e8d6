"""Judging one set of gains against the demands, over ranges of the plant's values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL, obstacle
from pbcfmi.analysis.closed_loop import ClosedLoop, Setup
from pbcfmi.analysis.robustness import least_distance
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Values, Vector
from pbcfmi.core.units import family
from pbcfmi.plants.plant import named_point
from pbcfmi.results import spec
from pbcfmi.results.merit import Merit
from pbcfmi.scenario.intervals import frozen_loops
from pbcfmi.scenario.plant_fmu import PlantFmu
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.runner import Runner
from pbcfmi.workflows.tune.runs import Point, Ranges, grid, tour, with_parameters
from pbcfmi.workflows.tune.space import Gains

_BAND = 0.005
"""A disturbance is over once the signal stays this near to its final value."""


@dataclass(frozen=True)
class Trial:
    gains: Gains
    uncertified: Sequence[Point]
    unstable: Sequence[Point]
    """When sampled."""
    excess: Sequence[float]
    """At each point, the largest steady-state error over the one allowed."""
    deviation: float
    """The largest steady-state error, as a fraction of its set-point."""
    proved: bool
    """Under an estimator, a point that has no proof is taken on its poles."""
    radius: float
    distance: float
    """The least |1 + loop gain|."""
    rows: list[spec.Row] = field(default_factory=list)
    settling_time: float = math.inf
    peak_current: float = math.inf
    excursion: float = math.inf
    """The farthest that a voltage goes from its operating point."""
    disturbance: float = math.inf
    """The logarithms of the dip and of the recovery time, weighted, as a mean over all steps."""
    strays: float = 0.0
    """In the scenario's own run: the distance from the continuous law, over the one allowed."""


class Judge:
    def __init__(
        self, scenario: Scenario, fmu: PlantFmu, ranges: Ranges, allowed: Mapping[str, float]
    ) -> None:
        """`allowed` is the steady-state error for each set-point."""
        assert scenario.setup
        self.scenario, self.setup, self.ranges = scenario, scenario.setup, ranges
        self._fmu, self._allowed, self._sizes = fmu, allowed, setpoint_sizes(scenario)
        self.demands_a_certificate = demands_a_certificate(scenario)
        self._assessed: dict[tuple[float, ...], Assessment] = {}

    def analyse(self, gains: Gains, points: Sequence[Point], quickly: bool = False) -> Trial:
        setup = self.setup.with_gains([law.model_copy(update=gains) for law in self.setup.laws])
        each = [
            (point, self._assess(setup, *own, quickly))
            for point in points
            for own in self._values(point)
        ]
        assessments, excess, deviation = [own for _, own in each], [], 0.0
        for found in assessments:
            rest = (
                named_point(setup.plant, found.loop.actual, found.at.z, found.at.u)
                if found.at
                else {}
            )
            misses = {n: abs(rest.get(n, math.inf) - found.loop.nominal[n]) for n in self._sizes}
            excess.append(max(misses[n] / self._allowed[n] for n in misses) if rest else math.inf)
            deviation = max(deviation, *(misses[name] / size for name, size in self._sizes.items()))
        opened = [own.opened for own in assessments if own.opened]
        is_stable = not any(own.is_unstable_when_sampled for own in assessments)
        needs_distance = is_stable and not self.demands_a_certificate
        return Trial(
            gains=gains,
            uncertified=[point for point, own in each if not self._is_sound(own)],
            unstable=[point for point, own in each if own.is_unstable_when_sampled],
            excess=excess,
            deviation=deviation,
            proved=not quickly and all(own.verdict.word in (GLOBAL, LOCAL) for own in assessments),
            radius=max((own.spectral_radius or 0.0 for own in assessments), default=0.0) or 1.0,
            distance=min(map(least_distance, opened), default=1.0) if needs_distance else 0.0,
            rows=spec.margin_rows(self.scenario.spec, assessments),
        )

    def simulate(self, trial: Trial) -> Trial:
        """Add the worst figures of all runs, at each corner of the parameters."""
        laws, merits = [law.model_copy(update=trial.gains) for law in self.scenario.laws], []
        for scenario in self._runs(self.slowest(trial)):
            own = replace(scenario, laws=laws, like=self.setup)
            try:
                merits.append(Runner(own, self._fmu, assesses=False).figures())
            except RunError:
                return trial
        rows = [row for merit in merits for row in merit.rows()]
        settling = [math.inf if r["settling_time"] is None else r["settling_time"] for r in rows]
        by_demand = zip(
            *(spec.run_rows(self.scenario.spec, merit) for merit in merits), strict=True
        )
        return replace(
            trial,
            rows=[*(max(own, key=spec.ratio) for own in by_demand), *trial.rows],
            settling_time=max(settling),
            peak_current=max(row["peak_current"] or 0.0 for row in rows),
            excursion=max(map(self._excursion, merits)),
            disturbance=float(
                np.mean([x for merit in merits for x in self._disturbances(merit)] or 0)
            ),
        )

    def strays(self, gains: Gains) -> float:
        laws = [law.model_copy(update=gains) for law in self.scenario.laws]
        own = replace(self.scenario, laws=laws, like=self.setup)
        return Runner(own, self._fmu, assesses=False).excess()

    def slowest(self, trial: Trial) -> float:
        """Return the longest time constant of the sampled loop."""
        return -self.setup.step / math.log(trial.radius) if trial.radius < 1 else math.inf

    @property
    def runs_its_own_events(self) -> bool:
        return bool(self.scenario.spec) or self.ranges.keys().isdisjoint(self.scenario.plant.inputs)

    def _values(self, point: Point) -> Iterator[tuple[Values, Values]]:
        """Yield the plant's values and the controller's, for each operating point of the runs."""
        (_, (first, *others)), *later = frozen_loops(self.scenario)
        yield {**first.actual, **point}, first.nominal
        if self.runs_its_own_events:
            parameters = {n: x for n, x in point.items() if n in self.scenario.plant.parameters}
            loops = [first, *others, *(loop for _, own in later for loop in own)]
            distinct = list({id(loop): loop for loop in loops}.values())
            for loop in distinct[len(parameters) == len(point) :]:
                yield {**loop.actual, **parameters}, loop.nominal

    def _assess(self, setup: Setup, actual: Values, nominal: Values, quickly: bool) -> Assessment:
        key = (*actual.values(), *nominal.values())
        if quickly and key in self._assessed:
            if (known := self._assessed[key]).loop.setup is setup:
                return known
            self._assessed[key] = known.with_gains(setup)
        else:
            self._assessed[key] = Assessment(ClosedLoop(setup, actual, nominal), setup.step)
        return self._assessed[key]

    def _is_sound(self, found: Assessment) -> bool:
        if found.overloaded and not self.demands_a_certificate:
            return True
        if not (found.steady and found.reached) or found.outside or found.beyond_the_model:
            return False
        if found.adapts or not self.demands_a_certificate:
            return not (self.demands_a_certificate and found.is_unstable)
        return bool(found.certificate and found.certificate.verdict.word in (GLOBAL, LOCAL))

    def _runs(self, slowest: float) -> Iterator[Scenario]:
        plant = self.scenario.plant
        for parameters in grid(self.ranges, 2, plant.parameters):
            scenario = with_parameters(self.scenario, parameters)
            if self.runs_its_own_events:
                yield scenario
            if len(corners := grid(self.ranges, 2, plant.inputs)) > 1:
                times = [own.limit.number for own in scenario.spec if own.band]
                yield tour(scenario, corners, max([slowest, *(time / 4 for time in times)]))

    def _excursion(self, merit: Merit) -> float:
        plant, start = self.scenario.plant, self.scenario.start
        if regulated := [name for name, (_, unit) in plant.setpoints.items() if unit == "V"]:
            return max(np.abs(error).max() for n in regulated for _, error, _ in merit.errors(n))
        volts = [
            (n, z) for (n, unit), z in zip(plant.states.items(), start, strict=True) if unit == "V"
        ]
        return max(
            (np.abs(np.subtract(merit.extremes(n), z)).max() for n, z in volts), default=math.inf
        )

    def _disturbances(self, merit: Merit) -> Iterator[float]:
        for name, size in self._sizes.items():
            for times, error, _ in merit.errors(name):
                if (dip := np.abs(error).max()) > 1e-6 * size:
                    distance = np.abs(error - error[-1])
                    recovery = _last_crossing(times, distance, _BAND * size) + 2 * self.setup.step
                    area = np.trapezoid(np.abs(error), times) + 1e-300
                    yield 2 * math.log(dip) + math.log(recovery) + 0.1 * math.log(area)


def demands_a_certificate(scenario: Scenario) -> bool:
    """Without a spec, the passivity-based law is held to its proofs wherever there are any."""
    assert scenario.setup
    loop = scenario.setup.at(scenario.clock.start)
    is_covered = obstacle(loop) is None or (loop.passive and scenario.setup.diagrams[0].is_plain)
    return bool(is_covered) and not scenario.spec


def setpoint_sizes(scenario: Scenario) -> dict[str, float]:
    """Return what a deviation is a fraction of: its set-point, or for a power the largest one."""
    assert scenario.setup
    loop = scenario.setup.at(scenario.clock.start)
    plant, values = loop.setup.plant, loop.nominal
    flows = named_point(plant, values, loop.z_star, loop.u_star)
    powers = [n for n, unit in plant.outputs.items() if family(unit) == "W"]
    largest = max((abs(flows[name]) for name in powers), default=0.0)
    return {n: (largest if n in powers else abs(values[n])) or 1.0 for n in plant.setpoints}


def _last_crossing(times: Vector, distance: Vector, band: float) -> float:
    """Return when the distance last falls into the band. Interpolation keeps a search moving."""
    (outside,) = np.nonzero(distance[:-1] > band)
    if not len(outside):
        return 0.0
    k = outside[-1]
    return float(np.interp(-band, -distance[k : k + 2], times[k : k + 2]))
