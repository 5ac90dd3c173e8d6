"""The plant's own FMU under its modulator, taken through one step from any state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbcfmi.control.modulators.modulator import FREQUENCY, Modulator
from pbcfmi.control.modulators.slave import MODULATOR, PLANT, attach, port
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.fmi.simulation import Stepper
from pbcfmi.fmi.system import Port, System
from pbcfmi.plants.plant import IDLE_TIME

_STEPS = 200_000
"""The FMU is opened anew before it has taken so many, since a late time has fewer digits."""


class Waveforms(NamedTuple):
    values: Matrix
    """A column for each signal, with rows all through a step. The last is at its end."""
    idle: float | None
    """The fraction of the step for which every diode blocks, if the FMU tells."""
    times: Vector
    """Those of the rows, from the start of the step."""


@dataclass(frozen=True, eq=False)
class Rig:
    """A run's master steps it, so an analysis sees the events and the timing that a run has."""

    open_plant: Callable[[], FmuSlave]
    modulator: Modulator
    step: float
    controls: Sequence[str]
    signals: Sequence[str]
    """The plant's states and outputs."""
    sensors: Sequence[str]
    inputs: Mapping[str, float]
    """The inputs that may be given for each step, with their first values."""
    theirs: Callable[[str], str]
    """It gives the FMU's name for each of ours."""
    has_dead_times: bool = False
    points: int = 1000
    """The number of points at which the waveforms of one step are sampled, roughly."""

    @cached_property
    def first_state(self) -> Vector:
        return self._open.plant.state.copy()

    def duration(self, u: Vector) -> float:
        return 1 / u[0] if self.modulator.type == FREQUENCY else self.step

    def after_a_step(self, x: Vector, u: Vector, inputs: Vector) -> Vector:
        """Return the signals' means over a step from x, the samples, and the next x.

        All are NaN if the plant cannot take that step.
        """
        try:
            run = self._ready(x, u, inputs)
            areas = run.values[run.areas]
            run.stepper.step()
        except RunError:
            del self.__dict__["_open"]
            return np.full(len(self.signals) + len(self.sensors) + len(x), np.nan)
        means = (run.values[run.areas] - areas) / self.duration(u)
        return np.concatenate([means, run.values[run.samples], run.plant.state])

    def waveforms(self, x: Vector, u: Vector, inputs: Vector) -> Waveforms:
        self.after_a_step(x, u, inputs)  # which leaves the gates as a step finds them
        run = self._ready(x, u, inputs)
        settings, idle = run.modulator.settings, run.values[run.idle]
        usual, marks = settings.marks, math.ceil(self.points / self.modulator.periods)
        settings.marks, settings.logs_marks = marks, True
        logged = run.stepper.step()
        rows, times = logged[1:, 1 : 1 + len(self.signals)], logged[1:, 0] - logged[0, 0]
        settings.marks, settings.logs_marks = usual, False
        values = np.vstack([rows, run.values[run.stepper.logged[: len(self.signals)]]])
        idle = (run.values[run.idle] - idle) / self.duration(u)
        return Waveforms(
            values, float(idle[0]) if len(idle) else None, np.append(times, self.duration(u))
        )

    def with_ramp(self, ramp: float) -> "Rig":
        return replace(self, modulator=replace(self.modulator, ramp=ramp))

    def _ready(self, x: Vector, u: Vector, inputs: Vector) -> "_Open":
        if self._open.stepper.has_ended:
            del self.__dict__["_open"]
        run = self._open
        run.values[run.inputs] = inputs[run.is_taken]
        if (run.values[run.controls] != u).any():
            run.values[run.controls] = u
            if self.has_dead_times:  # one of which may reach in from the step before
                run.plant.move_to(x)
                run.stepper.step()
        run.plant.move_to(x)
        return run

    @cached_property
    def _open(self) -> "_Open":
        return _Open(self)


class _Open:
    """A run that is under way, with the places of its signals in `values`."""

    def __init__(self, rig: Rig) -> None:
        system, theirs, self.plant = System(), rig.theirs, rig.open_plant()
        system.add(PLANT, self.plant)
        watched, controls = [*rig.signals, *rig.sensors], rig.controls
        self.modulator = attach(system, rig.modulator, controls, watched, theirs, needs_means=True)
        self.is_taken = np.array([theirs(name) in self.plant.inputs for name in rig.inputs], bool)
        inputs = {theirs(n): x for n, x in rig.inputs.items() if theirs(n) in self.plant.inputs}
        for slave, first in ((PLANT, inputs), (MODULATOR, dict.fromkeys(controls, 0.0))):
            if first:
                system.drive(slave, list(first), Curve.through([0.0], [list(first.values())]))
        counted = [IDLE_TIME] if IDLE_TIME in self.plant.outputs else []
        logged = [Port(PLANT, theirs(name)) for name in (*rig.signals, *counted)]
        rows = rig.points + rig.modulator.periods + 4 * self.modulator.stops + 2
        self.stepper = run = Stepper(system, Clock(0.0, _STEPS * rig.step, rig.step), logged, rows)

        self.values, given = run.values, run.outputs[MODULATOR]
        self.inputs = np.array([run.inputs[PLANT][name] for name in inputs], int)
        self.controls = np.array([run.inputs[MODULATOR][name] for name in controls], int)
        self.areas = np.array([given[port("area", name)] for name in rig.signals], int)
        self.samples = np.array([given[port("sample", name)] for name in rig.sensors], int)
        self.idle = run.logged[len(rig.signals) :]
