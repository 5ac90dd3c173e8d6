"""A test bench: a scenario's plant and controllers, and what happens to them in a run."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.bench.models import Opaque
from pbcfmi.bench.plant_fmu import Origin, PlantFmu
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.modulators.pwm import Pwm, ripple_at_a_sample
from pbcfmi.control.nominal.model import Nominal, nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.control.supervision import Supervision, lockouts
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.loop.period_map import Loop, averaged_loop
from pbcfmi.modelica.cache import BUILTIN
from pbcfmi.plants.diodes import Diodes, Rectifier
from pbcfmi.plants.plant import (
    Plant,
    converters,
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


class Frozen(NamedTuple):
    """The values of a run at one instant."""

    actual: Values
    nominal: Values
    locked_out: Values
    """These inputs are really below their lockouts, and `actual` has them raised to that."""

    def __hash__(self) -> int:
        return hash((*self.actual.values(), *self.nominal.values()))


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
    pwm: Pwm | None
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

    @property
    def plant_signals(self) -> set[str]:
        return {*self.plant.states, *self.plant.outputs, *self.plant.inputs}

    @property
    def has_model(self) -> bool:
        return not isinstance(self.plant, Opaque)

    @property
    def blocks(self) -> bool:
        """Whether its diode is simulated."""
        return bool(self.diode and self.pwm)

    @property
    def has_its_own_diodes(self) -> bool:
        """Whether every switch of the FMU can be opened, so that only its diodes conduct."""
        return bool(self.origin.switched) or self.blocks

    @property
    def changing_inputs(self) -> list[str]:
        """The plant's inputs that events and profiles change."""
        return [name for name in self.actual.names if name in self.plant.inputs]

    @property
    def switches_a_circuit(self) -> bool:
        """Whether PWM drives a netlist or a model with ideal diodes, and not averaged equations."""
        return bool(self.pwm and self.plant._diodes)

    def averaged(self) -> "Bench":
        """Return it with the averaged model of its circuit in place of the switched one."""
        return replace(self, pwm=None, origin=replace(self.origin, switched=None, exporter=BUILTIN))

    @property
    def fmu(self) -> PlantFmu:
        return self.origin.built

    @cached_property
    def diodes(self) -> Diodes | None:
        """These say where the averaged model holds, if that is not everywhere."""
        if self.diode:
            return Rectifier(self.designed_for._model, self.clock.step)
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
    def assessments(self) -> dict[Frozen, Assessment]:
        """There is one for each distinct operating point, unless there is no control law."""
        assessments = {}
        for point in dict.fromkeys(itertools.chain(*self.points) if self.laws else ()):
            loop = averaged_loop(self.structures, point.actual, point.nominal)
            assessments[point] = replace(
                Assessment.of(loop, self.diodes), locked_out=point.locked_out
            )
        return assessments

    @cached_property
    def assessed(self) -> Assessed:
        """Under profiles, an interval is as good as the worst of its start and their extremes."""

        def worst(points: list[Frozen]) -> Assessment:
            each = [self.assessments[point] for point in points]
            return max(each, key=lambda a: VERDICTS.index(a.verdict.word)) if each[1:] else each[0]

        return list(zip(self.starts, map(worst, self.points), strict=True)) if self.laws else []

    def undisturbed(self) -> "Bench":
        """Return it with a controller that runs throughout, for a run that measures the loop."""
        return replace(self, incidents=Incidents(), supervision=None)

    @cached_property
    def start(self) -> Array:
        """The first state: the reference, unless [plant] gives a state's `_start`."""
        plant, values = self.designed_for, self.nominal.at(self.clock.start)
        reference = operating_state(plant, values) if self.has_model else ()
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
        """Under shifted carriers, a steady converter is this far from its mean at the start."""
        if not (self.pwm and self.has_model and len(self.plant.controls) > 1):
            return np.zeros(len(self.start))
        model = model_of(self.plant, self.actual.at(self.clock.start))
        ripple = ripple_at_a_sample(model, self.start, self.start_control, self.clock.step)
        return ripple * [start_name(name) not in self.stated for name in self.plant.states]

    @cached_property
    def start_control(self) -> Array:
        if not self.has_model:
            return np.zeros(len(self.plant.controls))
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
