"""A test bench: a scenario's plant and controllers, and what happens to them in a run."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.analysis.periodic import Periodic, SwitchedAssessment
from pbcfmi.bench.models import Opaque
from pbcfmi.bench.plant_fmu import Origin, PlantFmu
from pbcfmi.bench.region import Frozen, Ranges, grid
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.modulators.modulator import TRAILING, Modulator
from pbcfmi.control.nominal.model import Nominal, nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.control.supervision import Supervision, lockouts
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.fmi.archive import MODEL_EXCHANGE, Archive
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.loop import orbits
from pbcfmi.loop.period_map import Loop, averaged_loop
from pbcfmi.loop.rig import Rig
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.loop.task import Task
from pbcfmi.modelica.cache import BUILTIN
from pbcfmi.plants.diodes import Diodes, Rectifier
from pbcfmi.plants.plant import (
    Plant,
    converters,
    integral_name,
    model_of,
    operating_state,
    signal_jacobians,
    start_name,
    whole,
)
from pbcfmi.scenario.changes import Incidents
from pbcfmi.scenario.controller_table import SlaveClass
from pbcfmi.scenario.document import Document, Table
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.scenario.spec import Requirement

Assessed = list[tuple[float, Assessment]]
"""Each goes with the time at which its interval starts."""


@dataclass(frozen=True)
class Bench:
    document: Document
    resolved: Table
    """With every default spelled out; itself a valid scenario."""
    clock: Clock
    tolerance: float
    plant: Plant
    designed_for: Plant
    """The plant as design and analysis take it, with its slow states as inputs."""
    origin: Origin
    stated: Mapping[str, Any]
    """The values that [plant] gives."""
    actual: Timeline
    """The plant's parameters and inputs."""
    nominal: Timeline
    """The controllers' estimates of those, and the set-points."""
    starts: Sequence[float]
    """When each interval between events begins."""
    profiles: Sequence[Curve]
    laws: Sequence[ControlLaw]
    """One for each converter, unless the controller is the user's own or there is none."""
    slave_class: SlaveClass | None
    delay: int
    """The time from a sample until its control acts, to the nearest whole step."""
    modulator: Modulator | None
    """Without one, the plant takes the control as the mean over a step."""
    period: float
    """The switching period, in s."""
    open_plant: Callable[["Bench"], FmuSlave]
    """It gives the plant's FMU, ready for a search of its steady state."""
    sensor: SensorTable
    diode: bool
    designed: Mapping[str, float] = field(default_factory=dict)
    """The gains that were left out, and found from the plant."""
    incidents: Incidents = field(default_factory=Incidents)
    supervision: Supervision | None = None
    spec: Sequence[Requirement] = ()
    solver_tolerance: float | None = None
    compiled: bool = True
    """Whether the controller's blocks are compiled, or run in Python."""
    starts_settled: bool = False
    """Whether the model's own initial conditions give way, as for a probe or a tuning."""
    states_only: bool = False
    """Whether a controller that names no sensors does without measured outputs."""
    like: Sequence[Structure] = ()
    """These have the same plant, sensors and first estimates, so their work is used again."""
    ranges: Ranges = field(default_factory=dict)
    weak_points: Sequence[Frozen] = ()
    """Those between the others at which the law is known to have least margin."""
    starts_periodic: bool = False
    """Whether a run starts in the loop's steady state."""
    rigs: dict[Any, Rig] = field(default_factory=dict)
    """The FMUs that are open for analysis. The copies of a bench share them."""

    @property
    def plant_signals(self) -> set[str]:
        return {*self.plant.states, *self.plant.outputs, *self.plant.inputs}

    @property
    def has_model(self) -> bool:
        return not isinstance(self.plant, Opaque)

    @property
    def blocks(self) -> bool:
        """Whether its diode is simulated."""
        return bool(self.diode and self.modulator)

    @property
    def drives_a_netlist(self) -> bool:
        return bool(self.modulator and self.origin.drawn)

    @property
    def opens_its_gates(self) -> bool:
        """Whether a stop opens the switches of a netlist that has no model to stand in for that."""
        has_a_safe_output = any(law.safe_output for law in self.laws)
        return self.drives_a_netlist and not (self.has_model or has_a_safe_output)

    @property
    def runs_on_its_pulses(self) -> bool:
        """Whether it is a netlist with no controller."""
        return bool(self.origin.drawn) and not (self.modulator or self.has_model)

    @property
    def has_its_own_diodes(self) -> bool:
        """Whether every switch of the FMU can be opened, so that only its diodes conduct."""
        return self.drives_a_netlist or self.blocks

    @property
    def changing_inputs(self) -> list[str]:
        """The plant's inputs that events and profiles change."""
        return [name for name in self.actual.names if name in self.plant.inputs]

    @property
    def switches_a_circuit(self) -> bool:
        """Whether PWM drives a netlist or a model with ideal diodes, and not averaged equations."""
        return bool(self.modulator and self.plant._diodes)

    def averaged(self) -> "Bench":
        """Return it with the averaged model of its circuit in place of the switched one."""
        return replace(
            self, modulator=None, origin=replace(self.origin, switched=None, exporter=BUILTIN)
        )

    @property
    def fmu(self) -> PlantFmu:
        return self.origin.built

    @cached_property
    def diodes(self) -> Diodes | None:
        """These say where the averaged model holds, if that is not everywhere."""
        if self.diode and self.has_model:
            return Rectifier(self.designed_for._model, self.period)
        return self.plant._diodes

    @cached_property
    def first(self) -> list[Nominal]:
        """This is each controller's nominal model at the start."""
        plant = self.designed_for
        return nominal_models(plant, converters(plant), self.nominal.at(self.clock.start))

    @cached_property
    def structures(self) -> list[Structure]:
        """There is one for each law. They are as on the averaged plant, with no modulator."""
        if self.like:
            alike = [
                replace(other, law=law) for other, law in zip(self.like, self.laws, strict=True)
            ]
        else:
            options = self.delay, self.clock.step, self.states_only
            alike = [Structure.of(law, self.first[k], *options) for k, law in enumerate(self.laws)]
        return [replace(structure, supervision=self.supervision) for structure in alike]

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

    @property
    def assessments(self) -> list[Assessment]:
        """Those of the run's operating points and of the region's, if there is a control law."""
        return list(map(self.assess, [*self.visited, *self.region])) if self.laws else []

    def assess(self, point: Frozen) -> Assessment:
        if point not in self._assessments:
            assessment = self.assess_anew(point, self.laws)
            self._assessments[point] = replace(assessment, locked_out=point.locked_out)
        return self._assessments[point]

    def assess_anew(self, point: Frozen, laws: Sequence[ControlLaw]) -> Assessment:
        """Assess the loop with these laws: on the switched plant, if there is a modulator."""
        loop = self._averaged_loop(point).with_laws(laws)
        average = cache(lambda: Assessment.of(loop, self.diodes))
        if not self.modulator:
            return average()
        if self.why_not_periodic:
            return replace(
                average(), note=f"the averaged model stands in, since {self.why_not_periodic}"
            )
        (task,), flow = loop.tasks, self.flow_at(point.actual)
        if self.has_model and task.structure.law.limit and average().overloaded:
            return replace(
                average(), note="the averaged model stands in, since the current limit is active"
            )
        task = Task(replace(task.structure, modulator=self.modulator), task.nominal)
        options = self.diodes, average if self.has_model else None
        return SwitchedAssessment.around(Loop(flow, (task,)), task.nominal.u_star, *options)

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
        if self.designed_for is not self.plant:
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
            self.rigs[key] = Rig(
                partial(self.open_plant, self.with_parameters(changed) if changed else self),
                modulator,
                step,
                list(plant.controls),
                [name for name in (*plant.states, *plant.outputs) if name not in integrals],
                sensors,
                inputs,
                self.origin.name_of,
                any(leg.dead_before or leg.dead_after for leg in drawn.circuit.gates.controls)
                if drawn
                else False,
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

    def with_parameters(self, values: Values) -> "Bench":
        """Return it with other parameters in the plant, of which the controller is not told."""
        actual = replace(self.actual, fixed={**self.actual.fixed, **values})
        return replace(self, actual=actual, stated={**self.stated, **values})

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

    def undisturbed(self) -> "Bench":
        """Return it with a controller that runs throughout, for a run that measures the loop."""
        return replace(self, incidents=Incidents(), supervision=None)

    @cached_property
    def start(self) -> Array:
        """The first state: the reference, unless [plant] gives a state's `_start`."""
        plant, values = self.designed_for, self.nominal.at(self.clock.start)
        reference = operating_state(plant, values)
        first = self.actual.at(self.clock.start) | dict(zip(plant.states, reference, strict=True))
        return np.array([self.stated.get(start_name(z), first[z]) for z in self.plant.states])

    @cached_property
    def outputs_with_feedthrough(self) -> list[str]:
        """Those that change at once with a control, as a voltage behind an ESR may."""
        names, values = list(self.plant.outputs), self.actual.at(self.clock.start)
        if not (self.has_model and names and len(converters(self.plant)) == 1):
            return []
        z = self.start + 0.01 * (1 + np.abs(self.start))  # no current would mean no step
        by_u = signal_jacobians(self.plant, names, values, z, self.start_control)[1]
        return [name for name, row in zip(names, by_u, strict=True) if row.any()]

    @cached_property
    def start_ripple(self) -> Array:
        """A converter in continuous conduction is this far from its mean as a period begins."""
        modulator, values, u = self.modulator, self.actual.at(self.clock.start), self.start_control
        if not (modulator and self.has_model) or (len(u) == 1 and modulator.edge != TRAILING):
            return np.zeros(len(self.start))
        if len(u) == 1 and self.diodes and self.diodes.blocks(values, self.start, u):
            return np.zeros(len(self.start))
        ripple = modulator.ripple(model_of(self.plant, values), self.start, u, self.clock.step, 0.0)
        return ripple * [start_name(name) not in self.stated for name in self.plant.states]

    @cached_property
    def start_control(self) -> Array:
        if isinstance(self.plant, Opaque):
            return self.plant.first_control
        values = self.nominal.at(self.clock.start)
        return nominal_models(self.designed_for, [whole(self.designed_for)], values)[0].u_star

    @cached_property
    def holding_control(self) -> Array:
        """The control that holds the actual plant at its first state, if one within limits does."""
        low, high = np.transpose(list(self.plant.controls.values()))
        try:
            u = model_of(self.plant, self.actual.at(self.clock.start)).control(self.start)
        except np.linalg.LinAlgError:
            return self.start_control
        return u if ((low < u) & (u < high)).all() else self.start_control
