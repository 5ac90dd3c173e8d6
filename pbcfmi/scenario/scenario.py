"""A scenario as data: checked whole, in SI, and never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.control.blocks.ripple import ripple_at_a_sample
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.nominal import nominal_models
from pbcfmi.core.timing import Array, Clock, Curve
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant, model_of, operating_state, whole
from pbcfmi.scenario.controller_table import OwnController
from pbcfmi.scenario.plant_table import Opaque, Origin
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.scenario.tables import Document, Table


@dataclass(frozen=True)
class Scenario:
    document: Document
    resolved: Table
    """With every default spelled out; itself a valid scenario."""
    clock: Clock
    tolerance: float
    plant: Plant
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
    solver_tolerance: float | None = None
    compiled: bool = True
    """Whether the controller's blocks are compiled, or run in Python."""
    starts_at_rest: bool = False
    """Whether the model's own initial conditions give way, as for a probe or a tuning."""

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

    @cached_property
    def setup(self) -> Setup | None:
        """For analysis, which needs both a Python model and a law."""
        if not self.laws:
            return None
        return Setup(self.plant, self.laws, self.actual, self.nominal, self.delay, self.diode)

    @cached_property
    def start(self) -> Array:
        """The first state: the reference, unless [plant] gives a state's `_start`."""
        values = self.nominal.at(self.clock.start)
        reference = operating_state(self.plant, values) if self.has_model else ()
        pairs = zip(self.plant.states, reference, strict=True)
        return np.array([self.stated.get(start_name(name), z) for name, z in pairs])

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
        return nominal_models(self.plant, [whole(self.plant)], values)[0].u_star
