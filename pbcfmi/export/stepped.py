"""`pbcfmi.controller`: a scenario's slaves, stepped from Python."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.foreign import ForeignController
from pbcfmi.bench.plant_slave import measured_inputs
from pbcfmi.codegen.trees import Template, flat
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.slave import ENABLE, controller_slave
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.export.inputs import with_the_inputs_it_names
from pbcfmi.fmi.slave import STEP
from pbcfmi.scenario.changes import Incidents
from pbcfmi.scenario.document import Given
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.simulation.wiring import Stage, stages, structures

_EARLY = 1e-3
"""Other masters sum their steps, so t may fall short of an event by this fraction of a step."""


def controller(scenario: Given, *, set: Mapping[str, Any] | None = None) -> "ScenarioController":
    """Return the scenario's controller as a slave for `Master.add`, with its delay.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".

    Returns:
        A slave from the measurements and each `NAME_ref`, in SI, to the controls. A `NAME_ref`
        that is left open follows the scenario. The slave starts afresh when time goes back.

    Examples:
        >>> slave = controller("buck-load-step")
        >>> slave.inputs, slave.outputs
        (['i_L', 'v_C', 'v_C_ref'], ['u'])
    """
    bench = with_the_inputs_it_names(prepare(scenario, set))
    if not (bench.laws or bench.slave_class):
        raise InputError(f"{bench.document.label} has no controller. Set controller.type.")
    refuse_a_foreign_controller(bench)
    return ScenarioController(
        replace(bench, sensor=SensorTable(), incidents=Incidents(bench.incidents.enable))
    )


def refuse_a_foreign_controller(bench: Bench) -> None:
    if isinstance(bench.slave_class, ForeignController):
        raise InputError(
            f"{bench.document.label}: its controller is already an FMU. Use "
            f"{bench.slave_class.archive.path} as it is, and `pbcfmi build` for the plant."
        )


def ports(bench: Bench, chain: Sequence[Stage]) -> tuple[list[str], list[str]]:
    """Return what a controller measures, and what it sets."""
    signals = (*bench.plant.states, *bench.plant.outputs, *measured_inputs(bench))
    inputs = [name for name in signals if any(name in stage.slave.inputs for stage in chain)]
    return inputs, [name for name in bench.plant.controls if name in chain[-1].slave.outputs]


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
    def __init__(self, bench: Bench) -> None:
        self._bench, self._chains, plant = (
            bench,
            list(stages(bench, has_a_timer=False)),
            bench.plant,
        )
        self._structures = structures(bench) if bench.laws else []
        self._places = []
        for chain, structure in zip(self._chains, self._structures, strict=False):
            # A set-point from outside may change any number that is not folded into the code.
            scheduled = [
                k for k, name in enumerate(structure.number_names()) if name in chain[0].driven
            ]
            self._places.append(
                places := Template(structure.controller(structure.first), scheduled).places
            )
            chain[0] = replace(chain[0], slave=controller_slave(structure, places, bench.compiled))
        refs = [f"{name}_ref" for name in plant.setpoints]
        self.optional = [n for n in refs if self._structures or n in self._chains[0][0].driven]
        measured = dict.fromkeys(name for chain in self._chains for name in ports(bench, chain)[0])
        self.inputs, self.outputs = [*measured, *self.optional], list(plant.controls)
        units = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        self.units = units | {name: units.get(name.removesuffix("_ref"), "") for name in refs}
        self._count, self._controls = 0, dict[str, float]()
        self._time, self._running = np.inf, list[list[Running]]()
        self._designs = lru_cache(2)(self._design)

    def step(self, t: float, h: float, *inputs: float | None) -> tuple[float, ...]:
        """A set-point that is None, or is left off the end, follows the scenario."""
        if t <= self._time:
            clock, self._count = self._bench.clock, 0
            self._running = [[Running(stage, clock) for stage in c] for c in self._chains]
        self._time = t
        given = {n: x for n, x in zip(self.inputs, inputs, strict=False) if x is not None}
        told = {name.removesuffix("_ref"): given[name] for name in self.optional if name in given}
        changed = None
        if told:
            nominal = self._bench.nominal
            scheduled = dict(zip(nominal.names, _at(nominal.curve, t, h), strict=True))
            changed = tuple((scheduled | told).items())
        designs = self._designs(changed)
        for k, chain in enumerate(self._running):
            if self._count % (every := self._bench.converters[k].every) == 0:
                latest = given | (designs[k] if designs else {})
                for stage in chain:
                    latest |= stage.step(t, every * h, latest)
                self._controls |= latest
        self._count += 1
        return tuple(self._controls[name] for name in self.outputs)

    def _design(self, changed: tuple[tuple[str, float], ...] | None) -> list[dict[str, float]]:
        """Return each law's other inputs. With no `changed`, they are those that have no curve."""
        if not self._structures:
            return []
        now = [structure.first for structure in self._structures]
        if changed:
            with about("the set-points"):
                values = {**self._bench.nominal.fixed, **dict(changed)}
                now = nominal_models(now[0].whole, [nominal.converter for nominal in now], values)
        designs = []
        each = zip(self._chains, self._structures, now, self._places, strict=True)
        for (law, *_), structure, nominal, places in each:
            names = [
                n for n in list(law.slave.inputs)[len(structure.measurements) :] if n != ENABLE
            ]
            pairs = zip(names, flat(structure.controller(nominal))[places].tolist(), strict=True)
            designs.append({name: x for name, x in pairs if changed or name not in law.driven})
        return designs


def _at(curve: Curve, t: float, h: float) -> list[float]:
    row = curve.row(t + _EARLY * h)
    return (curve.values[row] + curve.slopes[row] * max(t - curve.times[row], 0.0)).tolist()
