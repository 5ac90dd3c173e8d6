"""The columns of a run's logs: what the slaves gave, and what follows from that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pbcfmi.analysis.certificate import Certificate
from pbcfmi.bench.bench import Bench
from pbcfmi.codegen import Function
from pbcfmi.codegen.trees import Template
from pbcfmi.control.structure import estimate_name, observed_name
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.plants.dynamics import Dynamics, MovingPlant
from pbcfmi.plants.library import Boost, Plant
from pbcfmi.plants.plant import integral_name, named_after, outputs_of, signal_values
from pbcfmi.results.layout import SAMPLE, Layout, after_name, controllers_column
from pbcfmi.results.log import Log
from pbcfmi.results.merit import Merit, with_whole_periods
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.spec import PEAK
from pbcfmi.simulation.averaged import solve
from pbcfmi.simulation.episodes import Episodes


class Recorder:
    """Takes blocks with a row for every step. All go into the figures of merit, some into `log`."""

    def __init__(
        self, bench: Bench, names: Sequence[str], more: Mapping[str, str], is_a_trial: bool
    ) -> None:
        """`more` has the units of the FMU's signals that the Python model does not know."""
        self._bench, self._names, plant = bench, ["time", *names], bench.plant
        self.moving_plant = MovingPlant(plant, bench.actual) if bench.has_model else None
        self._balance = self.moving_plant and PowerBalance(self.moving_plant)
        self._controls = [self._names.index(name) for name in plant.controls if name in names]
        self._integrators = [
            controllers_column(named_after(u, "s"), bench.plant_signals) for u in plant.controls
        ]
        # Under a profile, a drift or a moving reference, V has no one equilibrium to start from.
        moves = (
            bench.profiles
            or bench.drifts
            or any(structure.moves_reference for structure in bench.structures)
        )
        self._certificates = (
            []
            if moves or is_a_trial or bench.linearises_the_fmu
            else [a.certificate for _, a in bench.assessed]
        )

        signals = [
            name for name in (*plant.states, *plant.outputs, *plant.controls) if name in names
        ]
        order = ["time", *signals, *_scheduled(bench, np.empty(0))]
        order += [
            name for name in names if name not in more and (name != SAMPLE or not bench.modulator)
        ]
        if self._balance:
            order += ["energy", "power_residual"]
        if any(self._certificates):
            order.append("lyapunov")
        if bench.modulator:
            order += [SAMPLE, *map(after_name, bench.outputs_with_feedthrough)]
        self.log = Log(list(dict.fromkeys([*_ordered(order, plant), *more])))
        self.layout = _layout(bench, self.log.names, more)
        watched = [*plant.states] if is_a_trial else []
        watched += [requirement.signal for requirement in bench.spec if requirement.kind == PEAK]
        self.merit = Merit(self.layout, bench.starts, bench.clock.steps, watched)
        self.episodes = Episodes(bench, self._names)
        self._count, self._unlogged = 0, np.empty((0, 0))
        self.last_row: dict[str, float] = {}

    def __call__(self, rows: Array) -> None:
        if not len(rows):
            return
        bench, every = self._bench, self._bench.clock.log_every
        self.episodes.add(rows)
        self.last_row = dict(zip(self._names, rows[-1], strict=True))
        if not bench.modulator:  # whose figures need whole periods, and whose log has every step
            columns = dict(zip(self._names, rows.T, strict=True))
            wanted = bench.nominal.sample(rows[:, 0], self.layout.setpoints)
            with np.errstate(all="ignore"):
                self.merit.add(columns | {f"{n}_ref": wanted[n] for n in self.layout.setpoints})
        self._append(rows[-self._count % every :: every])
        self._count += len(rows)
        self._unlogged = rows[-1:].copy() if (self._count - 1) % every else rows[:0]

    def finish(self, end: float) -> list[dict[str, Any]]:
        """Log the last row, and give the figures of merit."""
        self._append(self._unlogged)
        with np.errstate(all="ignore"):
            if self._bench.modulator:
                self.merit.add(self.log)
            rows = self.merit.rows(end)
        if (drawn := self._bench.origin.drawn) and not (drawn.has_a_model or drawn.is_gated):
            return with_whole_periods(rows, self.log, drawn.circuit.period)
        return rows

    def _append(self, rows: Array) -> None:
        if not len(rows):
            return
        plant, times = self._bench.plant, rows[:, 0]
        columns = dict(zip(self._names, rows.T, strict=True)) | _scheduled(self._bench, times)
        z = rows[:, 1 : 1 + len(plant.states)]
        if self._bench.modulator and (stepping := self._bench.outputs_with_feedthrough):
            # An FMU's outputs are read before a gate flips, so the model gives the other side.
            gates, p = rows[:, self._controls].T, self._bench.actual.sample(times)
            after = signal_values(plant, stepping, p, z.T, gates)
            columns |= dict(zip(map(after_name, stepping), after, strict=True))
        with np.errstate(all="ignore"):  # a diverging run is logged as far as it goes
            if self._balance:
                derived = dict(
                    zip(
                        ("energy", "power_residual"),
                        self._balance(times, z, rows[:, self._controls]),
                        strict=True,
                    )
                )
                columns = derived | columns
            if any(self._certificates):
                s = np.column_stack([columns[name] for name in self._integrators])
                columns = {
                    "lyapunov": lyapunov(self._bench.starts, self._certificates, times, z, s)
                } | columns
        self.log.append(np.array([columns[name] for name in self.log.names]))


def _ordered(names: Iterable[str], plant: Plant) -> list[str]:
    """Put the boost's P_0 last, since programs may count on the places of the other columns."""
    return sorted(dict.fromkeys(names), key=lambda name: name == "P_0" and isinstance(plant, Boost))


def _layout(bench: Bench, columns: Sequence[str], more: Mapping[str, str]) -> Layout:
    plant = bench.plant
    units = {"time": "s", "energy": "J", "power_residual": "W", "lyapunov": "J"}
    units |= {**plant.states, **plant.outputs, **units_of(plant.inputs)}
    units |= {f"{name}_ref": unit for name, unit in units_of(plant.setpoints).items()}
    duals = {"A": "V", "V": "A"}
    for own in {converter.prefix if converter.plant else "" for converter in bench.converters}:
        units |= {own + estimate_name(n): duals.get(unit, "") for n, unit in plant.states.items()}
        units |= {own + observed_name(name): unit for name, unit in plant.states.items()}
    units |= {
        structure.flag_name("theta"): "rad" for structure in bench.structures if structure.pll
    }
    of_the_law = {n: unit for s in bench.structures for n, unit in s.logs_of_the_law.items()}
    units |= of_the_law
    units |= {after_name(name): unit for name, unit in plant.outputs.items()}
    units |= dict.fromkeys(plant.controls, bench.modulator.unit) if bench.modulator else {}
    limits = {
        n: [x if np.isfinite(x) else None for x in ends] for n, ends in plant.controls.items()
    }
    integrals = set(map(integral_name, plant.outputs)) if bench.origin.drawn else set()
    return Layout(
        units={name: (units | dict(more)).get(name, "") for name in columns},
        measured=[name for name in (*plant.states, *plant.outputs) if name not in integrals],
        controls=limits,
        setpoints=list(plant.setpoints),
        switched=bool(bench.modulator),
        inputs=bench.changing_inputs,
        of_the_law=list(of_the_law),
    )


def reference_log(bench: Bench, start: Array, signals: Log, moving_plant: MovingPlant) -> Log:
    """Return the averaged solution at the samples of `signals`."""
    plant, clock, times = bench.plant, bench.clock, signals["time"]
    if bench.modulator:
        times = times[clock.is_sample(times) | (times == times[-1])]
    if clock.start < times[-1] < clock.stop:
        clock = replace(clock, stop=times[-1])
    average = bench.assess(bench.visited[0]).averaged if bench.starts_periodic else None
    settled = average.steady if average else None
    z, u = solve(bench.structures, bench.nominal, moving_plant, clock, start, times, settled)
    # FMI lets outputs be read only after a step, so at an event they show the inputs before it.
    before = bench.actual.sample(np.nextafter(times, -np.inf))
    columns = {
        "time": times,
        **dict(zip(plant.states, z.T, strict=True)),
        **outputs_of(plant, before, z.T, u.T),
    }
    columns |= dict(zip(plant.controls, u.T, strict=True)) | _scheduled(bench, times)
    log = Log(_ordered(columns, plant))
    log.append(np.array([columns[name] for name in log.names]))
    return log


def _scheduled(bench: Bench, times: Array) -> dict[str, Array]:
    actual = bench.actual.sample(times)
    nominal = bench.nominal.sample(times)
    plant = bench.plant
    return {name: actual[name] for name in plant.inputs} | {
        f"{name}_ref": nominal[name] for name in plant.setpoints
    }


class PowerBalance:
    """The stored energy H = ½ zᵀMz and the residual dH/dt − zᵀf(z, u), for blocks of rows.

    The residual is a mean over the time since the row before, by the trapezoidal rule. It is
    small only if the FMU obeys the Python model's balance and the log resolves the transient.
    """

    def __init__(self, plant: MovingPlant) -> None:
        self._plant, self._M = plant, plant.template.tree.model.mass
        self._power = _supplied_power(plant.template, len(plant.plant.controls))
        self._last_row: tuple[Vector, Matrix, Matrix] | None = None

    def __call__(self, times: Vector, z: Matrix, u: Matrix) -> tuple[Vector, Vector]:
        t_0, z_0, u_0 = self._last_row or (times[:1], z[:1], u[:1])
        self._last_row = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        times = np.append(t_0, times)
        states, held = np.hstack([z_0.T, z.T]), np.hstack([u_0.T, u[:-1].T])

        template, values = self._plant.template, list(self._plant.template.values)
        in_the_middle = self._plant.curve.at((times[1:] + times[:-1]) / 2)
        for place, column in zip(template.changing, in_the_middle.T, strict=True):
            values[place] = column
        (first,), (last,) = (
            self._power.for_columns([*values, *ends, *held])
            for ends in (states[:, :-1], states[:, 1:])
        )
        supplied = (first + last) / 2

        energy, span = 0.5 * (self._M @ states * states).sum(axis=0), np.diff(times)
        stored = np.divide(np.diff(energy), span, out=supplied.copy(), where=span > 0)
        return energy[1:], stored - supplied


@lru_cache(maxsize=32)
def _supplied_power(template: Template[Dynamics], controls: int) -> Function:
    def power(values: Vector, z: Vector, u: Vector) -> list[Vector]:
        return [z @ template.with_values(values).model.f(z, u)]

    return Function(power, len(template.values), len(template.tree.M_inverse), controls)


def lyapunov(
    starts: Sequence[float],
    certificates: Sequence[Certificate | None],
    times: Vector,
    z: Array,
    s: Array,
) -> Vector:
    """Return V about each interval's own equilibrium, and NaN in an interval that has none."""
    values, firsts = np.full(len(times), np.nan), np.searchsorted(times, [*starts, np.inf])
    for k in np.flatnonzero(np.diff(firsts)).tolist():
        if certificate := certificates[k]:
            rows = slice(firsts[k], firsts[k + 1])
            values[rows] = certificate.lyapunov(z[rows], s[rows])
    return values
