"""A test bench: a set-up, with its operating points and the loop at each of them."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.analysis.on_the_fmu import FmuAssessment
from pbcfmi.analysis.periodic import Periodic, SwitchedAssessment
from pbcfmi.bench.held import NoLinearModelError, held_flow
from pbcfmi.bench.region import Frozen, grid
from pbcfmi.bench.setup import Setup
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.modulators.modulator import Modulator
from pbcfmi.control.supervision import lockouts
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.fmi.archive import MODEL_EXCHANGE, Archive
from pbcfmi.loop import orbits
from pbcfmi.loop.held import HeldFlow
from pbcfmi.loop.period_map import Loop, averaged_loop
from pbcfmi.loop.rig import Rig
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.loop.task import Task
from pbcfmi.plants.plant import (
    integral_name,
    model_of,
    operating_state,
)
from pbcfmi.scenario.quantities import units_of

_MOST_FITS = 6

Assessed = list[tuple[float, Assessment]]
"""Each goes with the time at which its interval starts."""


@dataclass(frozen=True)
class Bench(Setup):
    def loop_at(self, t: float) -> Loop:
        """Return the closed loop, with its inputs and set-points frozen as they are at t."""
        return averaged_loop(self.structures, self.actual.at(t), self.nominal.at(t))

    @cached_property
    def points(self) -> list[list[Frozen]]:
        """For each interval, these are the values at its start and at each profile's extremes."""
        stops = {
            name: stop
            for structure in self.structures
            for name, (stop, _) in lockouts(structure.law, structure.first).items()
            if name in self.designed_for.inputs and self.supervision
        }

        def point(t: float) -> Frozen:
            actual = self.actual.at(t)
            raised = {name: stop for name, stop in stops.items() if actual[name] < stop}
            return Frozen({**actual, **raised}, self.nominal.at(t), raised)

        intervals = []
        for start, end in itertools.pairwise([*self.starts, self.clock.stop]):
            instants, just_before_the_end = [start], end - 1e-3 * min(self.clock.step, end - start)
            for curve in self.profiles:
                inside = curve.times[(start < curve.times) & (curve.times < end)]
                times = np.append(inside, just_before_the_end)
                values = curve.at(times)[:, 0]
                instants += [times[values.argmin()], times[values.argmax()]]
            intervals.append(list(map(point, instants)))
        return intervals

    @cached_property
    def visited(self) -> list[Frozen]:
        """The distinct operating points of the run."""
        return list(dict.fromkeys(itertools.chain(*self.points)))

    @cached_property
    def region(self) -> list[Frozen]:
        """The grid of [range] at the first set-points, and the weak points within it."""
        points = [self.visited[0].moved(values) for values in grid(self.ranges)]
        return [*points, *self.weak_points] if points else []

    @cached_property
    def places(self) -> dict[Frozen, str]:
        """The operating points of the run and of the region, each with where it is in words."""
        units, places = units_of(self.plant.inputs, self.plant.parameters), dict[Frozen, str]()
        for start, points in zip(self.starts, self.points, strict=True):
            places |= {p: f"from t = {show(start, 's')}" for p in points if p not in places}
        for point in self.region:
            values = (
                f"{name} = {show(point.actual[name], units[name], 4)}" for name in self.ranges
            )
            places.setdefault(point, f"at {' and '.join(values)}")
        return places

    def is_visited_or_a_corner(self, point: Frozen) -> bool:
        """Return whether the run visits this operating point, or it is a corner of the range."""
        is_a_corner = all(point.actual[name] in ends for name, ends in self.ranges.items())
        return is_a_corner or point in self.visited

    @property
    def assessments(self) -> list[Assessment]:
        """Those of the run's operating points and of the region's, if there is a control law."""
        return list(map(self.assess, self.places)) if self.laws else []

    def assess(self, point: Frozen) -> Assessment:
        if point not in self._assessments:
            assessment = self.assess_anew(point, self.laws)
            self._assessments[point] = replace(assessment, locked_out=point.locked_out)
        return self._assessments[point]

    def assess_anew(self, point: Frozen, laws: Sequence[ControlLaw]) -> Assessment:
        """Assess the loop with these laws: on the switched plant, if there is a modulator."""
        loop = self._averaged_loop(point).with_laws(laws)
        average = cache(lambda: Assessment.of(loop, self.diodes))
        if not (self.modulator or self.linearises_the_fmu):
            return average()
        obstacle = self.why_not_periodic if self.modulator or self.drifts else None
        if not obstacle and self.has_model and laws[0].limit and average().overloaded:
            obstacle = "the current limit is active"
        if obstacle:
            return replace(average(), note=f"the averaged model stands in, since {obstacle}")
        (task,), options = loop.tasks, (self.diodes, average if self.has_model else None)
        if not self.modulator:
            return self._on_the_fmu(point, task, *options)
        task = Task(replace(task.structure, modulator=self.modulator), task.nominal)
        switched = Loop(self.flow_at(point.actual), (task,))
        assessment = SwitchedAssessment.around(switched, task.nominal.u_star, *options)
        return replace(assessment, is_its_average=False) if self.is_approximate else assessment

    def _on_the_fmu(self, point: Frozen, task: Task, *options: Any) -> Assessment:
        """A law that droops settles away from the set-points, so a fit is made again there."""
        flow = self.held_flow(point)
        for _ in range(_MOST_FITS):
            assessment = FmuAssessment.around(Loop(flow, (task,)), task.nominal.u_star, *options)
            if not assessment.at or assessment.outside or flow.holds_at(assessment.at.u):
                return replace(assessment, is_its_average=False)
            flow = flow.measured_at(assessment.at.u)
        return replace(assessment, at=None, is_its_average=False)

    @property
    def can_start_where_its_fmu_settles(self) -> bool:
        """Whether the analysis takes the FMU under a held control, and knows that FMU's state."""
        is_held = self.linearises_the_fmu and not self.drifts
        return is_held and self.held_flow(self.visited[0]).has_the_fmus_state

    def held_flow(self, point: Frozen) -> HeldFlow:
        """Return the flow of the FMU under a held control, which holds at the set-points."""
        sensors = list(dict.fromkeys([*self._sensors, *self.plant.setpoints]))
        if (key := repr((point.actual, point.nominal, self.clock.step, sensors))) not in self.rigs:
            wanted = {name: point.nominal[name] for name in self.plant.setpoints}
            at = self.operating_point(point) if self.has_model else None
            u = at[1] if at else self.start_control
            try:
                self.rigs[key] = held_flow(self, point, sensors, wanted, u)
            except NoLinearModelError as error:  # which has taken long to find out
                self.rigs[key] = error
        if isinstance(self.rigs[key], NoLinearModelError):
            raise self.rigs[key]
        return self.rigs[key]

    def operating_point(self, point: Frozen) -> tuple[Array, Array] | None:
        """Return the z and u with which the actual averaged plant meets the set-points, if any."""
        plant = self.designed_for
        values = {**point.nominal, **point.actual}
        with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            z = operating_state(plant, values)
            return z, model_of(plant, values).control(z)
        return None

    @cached_property
    def why_not_periodic(self) -> str | None:
        """This says why no periodic steady state can be sought, if that is so."""
        if self.drifts:
            return "a slow state keeps it from repeating"
        if not (self.origin.drawn or MODEL_EXCHANGE in Archive(self.fmu.path).interfaces):
            return "only an FMU for Model Exchange lets its state be set"
        return None

    def flow_at(self, actual: Values) -> SwitchedFlow:
        """Return the flow of the FMU under the modulator, or of a circuit under its own pulses."""
        plant, drawn, first = self.plant, self.origin.drawn, self.actual.at(self.clock.start)
        inputs = {name: first[name] for name in (*plant.inputs, *self.actual.names)}
        parameters = {name: x for name, x in actual.items() if name not in inputs}
        modulator, step = self.modulator, self.clock.step
        if not modulator:
            assert drawn
            if late := drawn.irregular_switches:
                raise InputError(
                    f"the pulses of {late[0]} begin late or end, so the circuit does not repeat. "
                    "Remove that delay or that count."
                )
            modulator, step = Modulator(()), drawn.circuit.period
        # A linearisation has no use for the timer's counts, and a duty's least pulse is checked.
        least = 0.0 if modulator.sets_a_duty else modulator.min_pulse
        modulator = replace(modulator, counts=0, min_pulse=least)
        sensors = list(dict.fromkeys([*self._sensors, *plant.setpoints]))
        if (key := (modulator, step, *sensors, *parameters.values())) not in self.rigs:
            changed = {name: x for name, x in parameters.items() if x != first[name]}
            integrals = set(map(integral_name, plant.outputs))
            legs = drawn.circuit.gates.controls if drawn else ()
            self.rigs[key] = Rig(
                partial(self.open_plant, self.with_parameters(changed) if changed else self),
                modulator,
                step,
                list(plant.controls),
                [name for name in (*plant.states, *plant.outputs) if name not in integrals],
                sensors,
                inputs,
                self.origin.name_of,
                any(leg.dead_before or leg.dead_after for leg in legs),
            )
        return SwitchedFlow(plant, actual, model_of(plant, actual), sensors, self.rigs[key])

    def periodic_at(self, point: Frozen) -> Periodic | None:
        """Return the periodic steady state, with the control law or on the netlist's own pulses."""
        if self.laws:
            assessment = self.assess(point)
            return assessment.periodic if isinstance(assessment, SwitchedAssessment) else None
        flow = self.flow_at(point.actual)
        orbit = orbits.under(flow, np.empty(0), flow.rig.first_state)
        return Periodic(flow, orbit) if orbit else None

    def _averaged_loop(self, point: Frozen) -> Loop:
        if point not in self._loops:
            self._loops[point] = averaged_loop(self.structures, point.actual, point.nominal)
        return self._loops[point]

    @cached_property
    def _loops(self) -> dict[Frozen, Loop]:
        return {}

    @cached_property
    def _assessments(self) -> dict[Frozen, Assessment]:
        return {}

    @property
    def _sensors(self) -> list[str]:
        return [name for structure in self.structures for name in structure.sensors.names]

    @cached_property
    def assessed(self) -> Assessed:
        """Under profiles, an interval is as good as the worst of its start and their extremes."""

        def worst(points: list[Frozen]) -> Assessment:
            each = list(map(self.assess, points))
            return max(each, key=lambda a: VERDICTS.index(a.verdict.word)) if each[1:] else each[0]

        return list(zip(self.starts, map(worst, self.points), strict=True)) if self.laws else []
