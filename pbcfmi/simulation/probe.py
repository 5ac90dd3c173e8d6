"""A short open-loop run of a second instance of the FMU, which excites all of it."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.plant_slave import plant_slave
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.core.units import amperes
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.system import Port, System
from pbcfmi.plants.model import open_loop_poles
from pbcfmi.plants.plant import model_of

_MOST_STEPS, _STAGES, _LEAST_ROWS = 20_000, 5, 20


@dataclass(frozen=True)
class Record:
    step: float
    actual: Timeline
    times: Array
    z: Array
    u: Array


def _as_gates(duties: Array) -> Array:
    """Return levels of 0 and 1, one row for each step, whose running mean follows the duties.

    A switched model has no meaning between those two levels.
    """
    return np.diff(np.round(np.cumsum(duties, axis=0)), axis=0, prepend=0)


def _conducting_rows(z: Array, units: list[str]) -> int:
    """Count the rows before a current first stops at 0.

    The open loop rings, so it can make a diode block that never does so in the run.
    """
    currents = np.abs(z[:, [amperes(unit) > 0 for unit in units]])
    has_flowed = np.maximum.accumulate(currents)
    (stopped,) = np.nonzero((currents < 1e-6 * has_flowed).any(axis=1))
    return max(2, int(stopped[0])) if len(stopped) else len(z)


class Probe:
    def __init__(self, bench: Bench) -> None:
        self._bench = replace(bench, starts_settled=True)
        self._first = bench.actual.at(bench.clock.start)
        model = model_of(bench.plant, self._first)
        poles = open_loop_poles(model, bench.start, bench.start_control)
        rates, self._growth = np.abs(poles), max(float(poles.real.max()), 1e-300)
        self.fastest = float(rates.max()) or 1 / bench.clock.step
        self._slowest = float(rates[rates > 1e-12 * self.fastest].min(initial=self.fastest))
        self.slave = plant_slave(bench)

    def run(self, resolution: float, finer: int = 1) -> Record:
        """Step every control and input about. `resolution` is the step over the fastest mode.

        `finer` gives the same run at a step that many times shorter.
        """
        bench = self._bench
        plant = self._bench.plant
        theirs = self._bench.origin.name_of
        step = max(resolution / self.fastest, 1 / self._slowest / _MOST_STEPS)
        if bench.modulator:  # so that the ripple is no larger than in the run
            step = min(step, bench.clock.step / 2)
        if grain := self.slave.internal_step:
            step = 2 * grain * max(1, round(step / grain / 2))
        # Under a constant-power load the open loop may be unstable.
        each = (
            int(min(20 / self._slowest / step, 1 / self._growth / step, _MOST_STEPS)) // _STAGES + 1
        )
        clock = Clock(0.0, _STAGES * each * step, step / finer)
        knots, draw = step * each * np.arange(_STAGES), np.random.default_rng(0)

        low, high = np.array(list(plant.controls.values())).T
        reach = 0.03 * np.where(np.isfinite(high - low), high - low, 1.0)
        u = np.clip(
            bench.start_control + reach * draw.uniform(-1, 1, (_STAGES, len(low))), low, high
        )
        names = [name for name in plant.inputs if theirs(name) in self.slave.inputs]
        levels = [self._first[name] for name in names] * draw.uniform(
            0.95, 1.05, (_STAGES, len(names))
        )
        inputs = Curve.join([Curve.through(knots, levels)] if names else [], clock)
        if bench.modulator:
            knots, u = step * np.arange(_STAGES * each), _as_gates(np.repeat(u, each, axis=0))
        controls = Curve.join([Curve.through(knots, u)], clock)

        system, blocks = System(), []
        system.add("plant", plant_slave(bench))
        system.drive("plant", [theirs(name) for name in names], inputs)
        system.drive("plant", [theirs(name) for name in plant.controls], controls)
        ports = [Port("plant", theirs(name)) for name in plant.states]
        try:
            simulate(system, clock, ports, lambda rows: blocks.append(rows.copy()))
        except RunError:
            # The open loop can collapse under a constant-power load. Its start is still a test.
            if sum(map(len, blocks)) < _LEAST_ROWS:
                raise
            blocks = np.array_split(np.concatenate(blocks), 2)[:1]
        rows = np.concatenate(blocks)
        fixed = {name: x for name, x in self._first.items() if name not in names}
        if bench.modulator and not bench.blocks:
            rows = rows[: _conducting_rows(rows[:, 1:], list(plant.states.values()))]
        times = rows[:, 0]
        return Record(
            clock.step, Timeline(fixed, names, inputs), times, rows[:, 1:], controls.at(times)
        )
