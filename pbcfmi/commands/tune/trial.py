"""Evaluating one set of gains against the requirements, over ranges of the plant's values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL, obstacle
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.reducing import laws_with
from pbcfmi.bench.region import Frozen, Ranges
from pbcfmi.commands.tune.runs import Point, grid, tour
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import amperes, family
from pbcfmi.design.noise import SENSOR_NOISE, control_noise
from pbcfmi.design.tuning_space import Gains
from pbcfmi.loop.margins import least_distance
from pbcfmi.plants.plant import named_point
from pbcfmi.results import spec
from pbcfmi.results.merit import Merit
from pbcfmi.simulation.evaluating import excess
from pbcfmi.simulation.simulating import simulate

_BAND = 0.005
"""A disturbance is over once the signal stays this near to its final value."""
_CURRENT_RANGE = 3.0
"""A current's sensor must read transients, so its range is taken as this multiple."""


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
    noise: float = 0.0
    """The largest RMS of a control under the sensors' noise. A search finds it only if bounded."""
    rows: list[spec.Row] = field(default_factory=list)
    settling_time: float = math.inf
    peak_current: float = math.inf
    excursion: float = math.inf
    """The farthest that a voltage goes from its operating point."""
    disturbance: float = math.inf
    """The logarithms of the dip and of the recovery time, weighted, as a mean over all steps."""
    strays: float = 0.0
    """In the scenario's own run: the distance from the continuous law, over the one allowed."""


class Evaluator:
    def __init__(
        self, bench: Bench, ranges: Ranges, allowed: Mapping[str, float], most_noise: float
    ) -> None:
        """`allowed` is the steady-state error for each set-point."""
        self.bench, self.ranges, self.most_noise = bench, ranges, most_noise
        self._laws: tuple[Gains, Sequence[ControlLaw]] = {}, bench.laws
        self._allowed, self._sizes = allowed, setpoint_sizes(bench)
        self.needs_a_certificate = needs_a_certificate(bench)
        self._assessed: dict[Frozen, Assessment] = {}

    def analyse(self, gains: Gains, points: Sequence[Point], quickly: bool = False) -> Trial:
        try:
            laws = self._with(gains)
        except InputError:  # these gains have no linear form
            return Trial(gains, points, points, [math.inf], math.inf, False, math.inf, 0.0)
        each = [
            (point, self._assess(laws, values, quickly))
            for point in points
            for values in self._values(point)
        ]
        assessments, excesses, deviation = [a for _, a in each], [], 0.0
        for assessment in assessments:
            rest = assessment.means or {}
            misses = {
                n: abs(rest.get(n, math.inf) - assessment.loop.nominal[n]) for n in self._sizes
            }
            excesses.append(max(misses[n] / self._allowed[n] for n in misses) if rest else math.inf)
            deviation = max(deviation, *(misses[name] / size for name, size in self._sizes.items()))
        opened = [a.opened for a in assessments if a.opened]
        is_stable = not any(a.is_unstable_when_sampled for a in assessments)
        needs_distance = is_stable and not self.needs_a_certificate
        noise = 0.0
        if is_stable and (self.most_noise < math.inf or not quickly):
            noise = max(
                (control_noise(loop, self._sensor_noise).max() for loop in opened), default=0
            )
        return Trial(
            noise=noise,
            gains=gains,
            uncertified=[point for point, a in each if not self._is_sound(a, quickly)],
            unstable=[point for point, a in each if a.is_unstable_when_sampled],
            excess=excesses,
            deviation=deviation,
            proved=not quickly and all(a.verdict.word in (GLOBAL, LOCAL) for a in assessments),
            radius=max((a.spectral_radius or 0.0 for a in assessments), default=0.0) or 1.0,
            distance=min(map(least_distance, opened), default=1.0) if needs_distance else 0.0,
            rows=spec.margin_rows(self.bench.spec, assessments),
        )

    def simulate(self, trial: Trial) -> Trial:
        """Add the worst figures of all runs, at each corner of the parameters."""
        laws, merits = self._with(trial.gains), []
        for bench in self._runs(self.slowest(trial)):
            recording = simulate(
                replace(bench, laws=laws, like=self.bench.structures), is_a_trial=True
            )
            if recording.failure:
                return trial
            merits.append(recording.recorder.merit)
        rows = [row for merit in merits for row in merit.rows()]
        settling = [math.inf if r["settling_time"] is None else r["settling_time"] for r in rows]
        by_requirement = zip(
            *(spec.run_rows(self.bench.spec, merit) for merit in merits), strict=True
        )
        return replace(
            trial,
            rows=[*(max(alike, key=spec.ratio) for alike in by_requirement), *trial.rows],
            settling_time=max(settling),
            peak_current=max(row["peak_current"] or 0.0 for row in rows),
            excursion=max(map(self._excursion, merits)),
            disturbance=float(
                np.mean([x for merit in merits for x in self._disturbances(merit)] or 0)
            ),
        )

    def strays(self, gains: Gains) -> float:
        return excess(replace(self.bench, laws=self._with(gains), like=self.bench.structures))

    def slowest(self, trial: Trial) -> float:
        """Return the longest time constant of the sampled loop."""
        return -self.bench.clock.step / math.log(trial.radius) if trial.radius < 1 else math.inf

    @property
    def runs_its_own_events(self) -> bool:
        return bool(self.bench.spec) or self.ranges.keys().isdisjoint(self.bench.plant.inputs)

    @cached_property
    def _sensor_noise(self) -> Vector:
        """The RMS on each measurement. If the scenario gives none, it is that of a usual ADC."""
        bench, sensor = self.bench, self.bench.sensor
        names = [name for structure in bench.structures for name in structure.sensors.names]
        if not all(map(sensor.is_ideal, names)):
            errors = np.array([sensor.errors_of(name)[:2] for name in names])
            return np.hypot(errors[:, 0], errors[:, 1] / math.sqrt(12))
        points = [{**point.actual, **(bench.assess(point).means or {})} for point in bench.visited]
        sizes = [max(abs(point.get(name, 0.0)) for point in points) for name in names]
        units = {**bench.plant.states, **bench.plant.outputs}
        room = [_CURRENT_RANGE if amperes(units.get(name, "")) else 1.0 for name in names]
        return SENSOR_NOISE * np.multiply(sizes, room)

    def _with(self, gains: Gains) -> Sequence[ControlLaw]:
        if gains != self._laws[0]:
            self._laws = gains, laws_with(self.bench, gains)
        return self._laws[1]

    def _values(self, point: Point) -> Iterator[Frozen]:
        """Yield the plant's values and the controller's, for each operating point of the runs."""
        visited = self.bench.visited
        yield visited[0].moved(point)
        if self.runs_its_own_events:
            parameters = {n: x for n, x in point.items() if n in self.bench.plant.parameters}
            for values in visited[len(parameters) == len(point) :]:
                yield values.moved(parameters)

    def _assess(self, laws: Sequence[ControlLaw], values: Frozen, quickly: bool) -> Assessment:
        """With an estimator the gains do not move the steady state, so that is found once."""
        known = self._assessed.get(values) if quickly else None
        if known and known.loop.tasks[0].structure.law is laws[0]:
            return known
        at = known.steady if known else None
        if known and at and at.is_reached and at.loop.tasks[0].structure.has_estimator:
            self._assessed[values] = known.with_laws(laws)
        else:
            self._assessed[values] = self.bench.assess_anew(values, laws)
        return self._assessed[values]

    def _is_sound(self, assessment: Assessment, quickly: bool) -> bool:
        if assessment.overloaded and not self.needs_a_certificate:
            return True
        if (
            not (assessment.steady and assessment.steady.is_reached)
            or assessment.outside
            or assessment.beyond_the_model
        ):
            return False
        if assessment.adapts or not self.needs_a_certificate:
            # The continuous poles take long to find, so a search goes by the sampled loop alone.
            return quickly or not (self.needs_a_certificate and assessment.is_unstable)
        return bool(
            assessment.certificate and assessment.certificate.verdict.word in (GLOBAL, LOCAL)
        )

    def _runs(self, slowest: float) -> Iterator[Bench]:
        plant = self.bench.plant
        for parameters in grid(self.ranges, 2, plant.parameters):
            bench = self.bench.with_parameters(parameters)
            if self.runs_its_own_events:
                # Without a spec it rates the events, and not the FMU's way from its own start.
                is_settled = not bench.spec and bench.can_start_where_its_fmu_settles
                yield replace(bench, starts_periodic=True) if is_settled else bench
            if len(corners := grid(self.ranges, 2, plant.inputs)) > 1:
                times = [requirement.limit.number for requirement in bench.spec if requirement.band]
                yield tour(bench, corners, max([slowest, *(time / 4 for time in times)]))

    def _excursion(self, merit: Merit) -> float:
        plant, start = self.bench.plant, self.bench.start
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
                    recovery = (
                        _last_crossing(times, distance, _BAND * size) + 2 * self.bench.clock.step
                    )
                    area = np.trapezoid(np.abs(error), times) + 1e-300
                    yield 2 * math.log(dip) + math.log(recovery) + 0.1 * math.log(area)


def needs_a_certificate(bench: Bench) -> bool:
    """Without a spec, the passivity-based law is held to its proofs wherever there are any."""
    loop = bench.loop_at(bench.clock.start)
    is_plain = PassiveControllers.of(loop) and bench.structures[0].is_plain
    is_covered = obstacle(loop) is None or is_plain
    is_on_the_fmu = bench.modulator or bench.linearises_the_fmu
    if is_on_the_fmu and not all(point.averaged for point in bench.assessments):
        return False
    return bool(is_covered) and not bench.spec


def setpoint_sizes(bench: Bench) -> dict[str, float]:
    """Return what a deviation is a fraction of: its set-point, or for a power the largest one."""
    loop = bench.loop_at(bench.clock.start)
    plant, values = loop.plant, loop.nominal
    if not bench.has_model:
        return {name: abs(values[name]) or 1.0 for name in plant.setpoints}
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
