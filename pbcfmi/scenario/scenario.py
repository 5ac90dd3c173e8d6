"""A scenario as data: checked whole, in SI, and never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.control.blocks.ripple import ripple_at_a_sample
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.nominal import nominal_models
from pbcfmi.control.supervision import Supervision
from pbcfmi.core.timing import Array, Clock, Curve
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant, model_of, operating_state, signal_jacobians, stations, whole
from pbcfmi.scenario.controller_table import OwnController
from pbcfmi.scenario.incidents import Incidents
from pbcfmi.scenario.plant_table import Opaque, Origin
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.scenario.spec import Demand
from pbcfmi.scenario.tables import Document, Table


@dataclass(frozen=True)
class Scenario:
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
    """One for each station, unless the controller is the user's own or there is none."""
    own_controller: OwnController | None
    delay: int
    pwm: bool
    sensor: SensorTable
    diode: bool
    designed: Mapping[str, float] = field(default_factory=dict)
    """The gains that were left out, and found from the plant."""
    incidents: Incidents = field(default_factory=Incidents)
    supervision: Supervision | None = None
    spec: Sequence[Demand] = ()
    solver_tolerance: float | None = None
    compiled: bool = True
    """Whether the controller's blocks are compiled, or run in Python."""
    starts_at_rest: bool = False
    """Whether the model's own initial conditions give way, as for a probe or a tuning."""
    states_only: bool = False
    """Whether a controller that names no sensors does without measured outputs."""
    like: Setup | None = None
    """A setup with the same plant, sensors and first estimates, whose design work is used again."""

    @property
    def plant_signals(self) -> set[str]:
        return {*self.plant.states, *self.plant.outputs, *self.plant.inputs}

    @property
    def has_model(self) -> bool:
        return not isinstance(self.plant, Opaque)

    @property
    def blocks(self) -> bool:
        """Whether its diode is simulated."""
        return self.diode and self.pwm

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
        return self.pwm and self.plant._validity is not None

    def averaged(self) -> "Scenario":
        """Return it with the averaged model of its circuit in place of the switched one."""
        return replace(self, pwm=False, origin=replace(self.origin, switched=None))

    @cached_property
    def setup(self) -> Setup | None:
        """For analysis, which needs both a Python model and a law."""
        if not self.laws:
            return None
        timing = self.delay, self.diode, self.clock.step
        plant, laws = self.designed_for, self.laws
        earlier = self.like.diagrams if self.like else ()
        options = self.states_only, earlier, self.supervision
        return Setup(plant, laws, self.actual, self.nominal, *timing, *options)

    def undisturbed(self) -> "Scenario":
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
        if not (self.has_model and names and len(stations(self.plant)) == 1):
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
