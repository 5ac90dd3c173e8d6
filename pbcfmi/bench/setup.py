"""A scenario's plant and controllers, what happens to them in a run, and where they start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pbcfmi.bench.models import Opaque
from pbcfmi.bench.plant_fmu import Origin, PlantFmu
from pbcfmi.bench.region import Frozen, Ranges
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.linear_form import LinearForm
from pbcfmi.control.modulators.modulator import TRAILING, Modulator
from pbcfmi.control.nominal.model import Nominal, nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.control.supervision import Supervision
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import about
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.modelica.cache import BUILTIN
from pbcfmi.plants.diodes import Diodes, Rectifier
from pbcfmi.plants.plant import (
    Converter,
    Plant,
    converters,
    model_of,
    operating_state,
    signal_jacobians,
    start_name,
)
from pbcfmi.plants.system import System
from pbcfmi.scenario.changes import Incidents
from pbcfmi.scenario.controller_table import MakesASlave
from pbcfmi.scenario.document import Document, Table
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.scenario.spec import Requirement


@dataclass(frozen=True)
class Setup:
    document: Document
    resolved: Table
    """The scenario with every default filled in, which can itself be run."""
    clock: Clock
    tolerance: float
    plant: Plant
    designed_for: Plant
    """The plant as design and analysis take it, with its converters, and slow states as inputs."""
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
    slave_class: MakesASlave | None
    delays: Sequence[int]
    """For each converter, the time from a sample until its control acts, in its own steps."""
    modulator: Modulator | None
    """Without one, the plant takes the control as the mean over a step."""
    period: float
    """The switching period, in s."""
    open_plant: Callable[[Any], FmuSlave]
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
    is_approximate: bool = False
    """Whether the Python model serves only for the design, and the FMU may differ from it."""
    rigs: dict[Any, Any] = field(default_factory=dict)
    """The FMUs that are open for analysis. The copies of a bench share them."""

    @property
    def plant_signals(self) -> set[str]:
        return {*self.plant.states, *self.plant.outputs, *self.plant.inputs}

    @property
    def has_model(self) -> bool:
        return not isinstance(self.plant, Opaque)

    @property
    def linearises_the_fmu(self) -> bool:
        """Whether the analysis takes the FMU under a held control, for want of an exact model."""
        return not self.modulator and (self.is_approximate or not self.has_model)

    @property
    def is_a_system(self) -> bool:
        """Whether each controller knows only the equations of its own converter."""
        return isinstance(self.designed_for, System)

    @property
    def drifts(self) -> bool:
        """Whether it has slow states."""
        return len(self.designed_for.states) < len(self.plant.states)

    @property
    def converters(self) -> Sequence[Converter]:
        return converters(self.designed_for)

    @property
    def is_reduced(self) -> bool:
        """Whether its controller is the linear form of a law."""
        return any(isinstance(law, LinearForm) for law in self.laws)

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

    def averaged(self) -> Self:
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
        return nominal_models(self.designed_for, self.converters, self.nominal.at(self.clock.start))

    @cached_property
    def structures(self) -> list[Structure]:
        """There is one for each law. They are as on the averaged plant, with no modulator."""
        if self.like:
            alike = [
                replace(other, law=law) for other, law in zip(self.like, self.laws, strict=True)
            ]
        else:
            alike = []
            for k, law in enumerate(self.laws):
                timing = self.delays[k], self.clock.lasting(self.converters[k].every)
                with about(self.key_of(k), "."):
                    alike.append(Structure.of(law, self.first[k], *timing, self.states_only))
        return [replace(structure, supervision=self.supervision) for structure in alike]

    def key_of(self, converter: int) -> str:
        """Return the table in which a scenario gives the keys of that converter's controller."""
        if not (name := self.converters[converter].name):
            return "controller"
        return f"converter.{name}.controller" if self.is_a_system else f"controller.{name}"

    def delayed(self, least: int) -> Self:
        """Return it with at least this delay in each controller."""
        return replace(self, delays=[max(delay, least) for delay in self.delays])

    def with_parameters(self, values: Values) -> Self:
        """Return it with other parameters in the plant, of which the controller is not told."""
        actual = replace(self.actual, fixed={**self.actual.fixed, **values})
        return replace(self, actual=actual, stated={**self.stated, **values})

    def held_at(self, point: Frozen, steps: int) -> Self:
        """Return it at one operating point, for so many steps in which nothing happens."""
        clock = Clock(0.0, steps * self.clock.step, self.clock.step)
        moved = {n: x for n, x in point.actual.items() if x != self.actual.at(self.clock.start)[n]}
        inputs = [name for name in self.plant.inputs if name in (*moved, *self.actual.names)]
        course = Curve.join(
            [Curve.through([0.0], [[point.actual[name] for name in inputs]])], clock
        )
        return replace(
            self,
            clock=clock,
            actual=Timeline(
                {n: x for n, x in point.actual.items() if n not in inputs}, inputs, course
            ),
            nominal=Timeline(point.nominal, [], Curve.join([], clock)),
            stated={**self.stated, **moved},
            starts=[0.0],
            profiles=[],
            incidents=Incidents(),
        )

    def undisturbed(self) -> Self:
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
        return np.concatenate([nominal.u_star for nominal in self.first])

    @cached_property
    def holding_control(self) -> Array:
        """The control that holds the actual plant at its first state, if one within limits does."""
        low, high = np.transpose(list(self.plant.controls.values()))
        if self.is_a_system:  # whose first state is no equilibrium
            return self.start_control
        try:
            u = model_of(self.plant, self.actual.at(self.clock.start)).control(self.start)
        except np.linalg.LinAlgError:
            return self.start_control
        return u if ((low < u) & (u < high)).all() else self.start_control
