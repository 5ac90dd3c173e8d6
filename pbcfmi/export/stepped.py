"""`pbcfmi.controller`: a scenario's slaves, stepped from Python."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pbcfmi.control.nominal import nominal_models
from pbcfmi.control.slave import ENABLE, controller_slave
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.core.tracing.trees import Template, flat
from pbcfmi.cosim.slave import STEP
from pbcfmi.export.inputs import with_the_inputs_it_names
from pbcfmi.scenario.incidents import Incidents
from pbcfmi.scenario.loading import read_scenario
from pbcfmi.scenario.plant_fmu import measured_inputs
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.wiring import Stage, diagrams, stages

_EARLY = 1e-3
"""Other masters sum their steps, so t may fall short of an event by this share of a step."""


def controller(scenario: Given, *, set: Mapping[str, Any] | None = None) -> "ScenarioController":
    """Return the scenario's controller as a slave for `Master.add`, with its delay.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".

    Returns:
        A slave from the readings and each `NAME_ref`, in SI, to the controls. A `NAME_ref`
        that is left open follows the scenario. The slave starts afresh when time goes back.

    Examples:
        >>> slave = controller("buck-load-step")
        >>> slave.inputs, slave.outputs
        (['i_L', 'v_C', 'v_C_ref'], ['u'])
    """
    read = with_the_inputs_it_names(read_scenario(scenario, set))
    if not (read.setup or read.own_controller):
        raise InputError(f"{read.document.label} has no controller. Set controller.type.")
    return ScenarioController(
        replace(read, sensor=SensorTable(), incidents=Incidents(read.incidents.enable))
    )


def ports(scenario: Scenario, chain: Sequence[Stage]) -> tuple[list[str], list[str]]:
    """What a controller measures, and what it sets."""
    signals = (*scenario.plant.states, *scenario.plant.outputs, *measured_inputs(scenario))
    inputs = [name for name in signals if any(name in stage.slave.inputs for stage in chain)]
    return inputs, [name for name in scenario.plant.controls if name in chain[-1].slave.outputs]


class Running:
    """One slave, called as the compiled loop would call it."""

    def __init__(self, stage: Stage, clock: Clock) -> None:
        self._stage, self._inputs = stage, list(stage.slave.inputs)
        self._outputs = list(stage.slave.outputs)
        self._io = np.zeros(len(self._inputs) + len(self._outputs))
        entry = stage.slave.open(ExitStack(), clock, self._inputs, self._outputs, self._io)
        self._call, self._memory = STEP(entry["step"]), entry.get("instance")

    def step(self, t: float, h: float, latest: Mapping[str, float]) -> dict[str, float]:
        """An input that `latest` does not have follows the stage's curve."""
        if curve := self._stage.curve:
            latest = dict(zip(self._stage.driven, _at(curve, t, h), strict=True)) | dict(latest)
        self._io[: len(self._inputs)] = [latest[name] for name in self._inputs]
        if status := self._call(t, h, self._io.ctypes.data, self._memory):
            why = self._stage.slave.explain(status)
            raise RunError(f"{self._stage.name} failed at t = {t:g} s: {why}.")
        return dict(zip(self._outputs, self._io[len(self._inputs) :].tolist(), strict=True))


class ScenarioController:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._chains, plant = scenario, list(stages(scenario)), scenario.plant
        self._diagrams = diagrams(scenario, scenario.delay) if scenario.setup else []
        self._places = []
        for chain, diagram in zip(self._chains, self._diagrams, strict=False):
            # A set-point from outside may change any number that is not folded into the code.
            scheduled = [int(n.strip("design[]")) for n in chain[0].driven if n != ENABLE]
            self._places.append(
                places := Template(diagram.controller(diagram.first), scheduled).places
            )
            chain[0] = replace(chain[0], slave=controller_slave(diagram, places, scenario.compiled))
        refs = [f"{name}_ref" for name in plant.setpoints]
        self.optional = [n for n in refs if self._diagrams or n in self._chains[0][0].driven]
        measured = [name for chain in self._chains for name in ports(scenario, chain)[0]]
        self.inputs, self.outputs = [*measured, *self.optional], list(plant.controls)
        units = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        self.units = units | {name: units.get(name.removesuffix("_ref"), "") for name in refs}
        self._time, self._running = np.inf, list[list[Running]]()
        self._designs = lru_cache(2)(self._design)

    def step(self, t: float, h: float, *inputs: float | None) -> tuple[float, ...]:
        """A set-point that is None, or is left off the end, follows the scenario."""
        if t <= self._time:
            clock = self._scenario.clock
            self._running = [[Running(stage, clock) for stage in c] for c in self._chains]
        self._time = t
        given = {n: x for n, x in zip(self.inputs, inputs, strict=False) if x is not None}
        told = {name.removesuffix("_ref"): given[name] for name in self.optional if name in given}
        changed, controls = None, dict[str, float]()
        if told:
            nominal = self._scenario.nominal
            scheduled = dict(zip(nominal.names, _at(nominal.curve, t, h), strict=True))
            changed = tuple((scheduled | told).items())
        designs = self._designs(changed)
        for k, chain in enumerate(self._running):
            latest = given | (designs[k] if designs else {})
            for stage in chain:
                latest |= stage.step(t, h, latest)
            controls |= latest
        return tuple(controls[name] for name in self.outputs)

    def _design(self, changed: tuple[tuple[str, float], ...] | None) -> list[dict[str, float]]:
        """Each law's inputs after the states. With no `changed`, those that have no curve."""
        if not self._diagrams:
            return []
        now = [diagram.first for diagram in self._diagrams]
        if changed:
            with about("the set-points"):
                values = {**self._scenario.nominal.fixed, **dict(changed)}
                now = nominal_models(now[0].plant, [own.station for own in now], values)
        found = []
        each = zip(self._chains, self._diagrams, now, self._places, strict=True)
        for (law, *_), diagram, own, places in each:
            names = [n for n in list(law.slave.inputs)[len(diagram.readings) :] if n != ENABLE]
            pairs = zip(names, flat(diagram.controller(own))[places].tolist(), strict=True)
            found.append({name: x for name, x in pairs if changed or name not in law.driven})
        return found


def _at(curve: Curve, t: float, h: float) -> list[float]:
    row = curve.row(t + _EARLY * h)
    return (curve.values[row] + curve.slopes[row] * max(t - curve.times[row], 0.0)).tolist()
