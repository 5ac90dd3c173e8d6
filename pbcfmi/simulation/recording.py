"""The columns of a run's logs: what the slaves gave, and what follows from that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pbcfmi.control.diagram import estimate_name, observed_name
from pbcfmi.core.timing import Array
from pbcfmi.plants import Boost, Plant
from pbcfmi.plants.names import integral_name, named_after
from pbcfmi.plants.plant import outputs_of, signal_values
from pbcfmi.results.layout import SAMPLE, Layout, after_name, controllers_column
from pbcfmi.results.log import Log
from pbcfmi.results.merit import Merit, with_whole_periods
from pbcfmi.scenario.intervals import Assessed
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.spec import PEAK
from pbcfmi.simulation.averaged import solve
from pbcfmi.simulation.energy import PowerBalance, lyapunov
from pbcfmi.simulation.episodes import Episodes
from pbcfmi.simulation.moving_plant import MovingPlant


class Recorder:
    """Takes blocks with a row for every step. All go into the figures of merit, some into `log`."""

    def __init__(
        self,
        scenario: Scenario,
        names: Sequence[str],
        assessed: Assessed,
        more: Mapping[str, str],
        watched: Iterable[str],
    ) -> None:
        """`more` has the units of the FMU's signals that the Python model does not know.

        Of the `watched` signals, the extremes are kept.
        """
        self._scenario, self._names, plant = scenario, ["time", *names], scenario.plant
        self.moving_plant = MovingPlant(plant, scenario.actual) if scenario.has_model else None
        self._balance = self.moving_plant and PowerBalance(self.moving_plant)
        self._controls = [self._names.index(name) for name in plant.controls if name in names]
        self._integrators = [
            controllers_column(named_after(u, "s"), scenario.plant_signals) for u in plant.controls
        ]
        self._starts = [start for start, _ in assessed]
        # Under a profile, a drift or a moving reference, V has no one equilibrium to start from.
        diagrams = scenario.setup.diagrams if scenario.setup else []
        drifts = scenario.designed_for is not plant
        moves = scenario.profiles or drifts or any(own.moves_reference for own in diagrams)
        self._certificates = [] if moves else [a.certificate for _, a in assessed]

        own = [name for name in (*plant.states, *plant.outputs, *plant.controls) if name in names]
        order = ["time", *own, *_scheduled(scenario, np.empty(0))]
        order += [name for name in names if name not in more]
        if self._balance:
            order += ["energy", "power_residual"]
        if any(self._certificates):
            order.append("lyapunov")
        if scenario.pwm:
            order += [SAMPLE, *map(after_name, scenario.outputs_with_feedthrough)]
        self.log = Log(list(dict.fromkeys([*_ordered(order, plant), *more])))
        self.layout = _layout(scenario, self.log.names, more)
        watched = [*watched, *(demand.signal for demand in scenario.spec if demand.kind == PEAK)]
        self.merit = Merit(self.layout, scenario.starts, scenario.clock.steps, watched)
        self.episodes = Episodes(scenario, self._names)
        self._count, self._unlogged = 0, np.empty((0, 0))
        self.last_row: dict[str, float] = {}

    def __call__(self, rows: Array) -> None:
        if not len(rows):
            return
        scenario, every = self._scenario, self._scenario.clock.log_every
        self.episodes.add(rows)
        self.last_row = dict(zip(self._names, rows[-1], strict=True))
        if not scenario.pwm:  # whose figures need whole periods, and whose log has every step
            columns = dict(zip(self._names, rows.T, strict=True))
            wanted = scenario.nominal.sample(rows[:, 0], self.layout.setpoints)
            with np.errstate(all="ignore"):
                self.merit.add(columns | {f"{n}_ref": wanted[n] for n in self.layout.setpoints})
        self._append(rows[-self._count % every :: every])
        self._count += len(rows)
        self._unlogged = rows[-1:].copy() if (self._count - 1) % every else rows[:0]

    def finish(self, end: float) -> list[dict[str, Any]]:
        """Log the last row, and give the figures of merit."""
        self._append(self._unlogged)
        with np.errstate(all="ignore"):
            if self._scenario.pwm:
                self.merit.add(self.log)
            rows = self.merit.rows(end)
        if (drawn := self._scenario.origin.drawn) and not drawn.has_a_model:
            return with_whole_periods(rows, self.log, drawn.circuit.period)
        return rows

    def _append(self, rows: Array) -> None:
        if not len(rows):
            return
        plant, times = self._scenario.plant, rows[:, 0]
        columns = dict(zip(self._names, rows.T, strict=True)) | _scheduled(self._scenario, times)
        if self._scenario.pwm:
            columns[SAMPLE] = self._scenario.clock.is_sample(times)
        z = rows[:, 1 : 1 + len(plant.states)]
        if self._scenario.pwm and (stepping := self._scenario.outputs_with_feedthrough):
            # An FMU's outputs are read before a gate flips, so the model gives the other side.
            gates, p = rows[:, self._controls].T, self._scenario.actual.sample(times)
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
                    "lyapunov": lyapunov(self._starts, self._certificates, times, z, s)
                } | columns
        self.log.append(np.array([columns[name] for name in self.log.names]))


def _ordered(names: Iterable[str], plant: Plant) -> list[str]:
    """Put the boost's P_0 last, since programs may count on the places of the other columns."""
    return sorted(dict.fromkeys(names), key=lambda name: name == "P_0" and isinstance(plant, Boost))


def _layout(scenario: Scenario, columns: Sequence[str], more: Mapping[str, str]) -> Layout:
    plant = scenario.plant
    units = {"time": "s", "energy": "J", "power_residual": "W", "lyapunov": "J"}
    units |= {**plant.states, **plant.outputs, **units_of(plant.inputs)}
    units |= {f"{name}_ref": unit for name, unit in units_of(plant.setpoints).items()}
    duals = {"A": "V", "V": "A"}
    units |= {estimate_name(name): duals.get(unit, "") for name, unit in plant.states.items()}
    units |= {observed_name(name): unit for name, unit in plant.states.items()}
    units |= {after_name(name): unit for name, unit in plant.outputs.items()}
    limits = {
        n: [x if np.isfinite(x) else None for x in ends] for n, ends in plant.controls.items()
    }
    integrals = set(map(integral_name, plant.outputs)) if scenario.origin.drawn else set()
    return Layout(
        units={name: (units | dict(more)).get(name, "") for name in columns},
        measured=[name for name in (*plant.states, *plant.outputs) if name not in integrals],
        controls=limits,
        setpoints=list(plant.setpoints),
        switched=scenario.pwm,
        inputs=scenario.changing_inputs,
    )


def reference_log(
    scenario: Scenario, start: Array, signals: Log, moving_plant: MovingPlant | None
) -> Log:
    """Return the averaged solution at the samples of `signals`."""
    assert scenario.setup
    plant, clock, times = scenario.plant, scenario.clock, signals["time"]
    if scenario.pwm:
        times = times[clock.is_sample(times) | (times == times[-1])]
    if clock.start < times[-1] < clock.stop:
        clock = replace(clock, stop=times[-1])
    z, u = solve(scenario.setup, clock, start, times, moving_plant)
    # FMI lets outputs be read only after a step, so at an event they show the inputs before it.
    before = scenario.actual.sample(np.nextafter(times, -np.inf))
    columns = {
        "time": times,
        **dict(zip(plant.states, z.T, strict=True)),
        **outputs_of(plant, before, z.T, u.T),
    }
    columns |= dict(zip(plant.controls, u.T, strict=True)) | _scheduled(scenario, times)
    log = Log(_ordered(columns, plant))
    log.append(np.array([columns[name] for name in log.names]))
    return log


def _scheduled(scenario: Scenario, times: Array) -> dict[str, Array]:
    actual, nominal, plant = (
        scenario.actual.sample(times),
        scenario.nominal.sample(times),
        scenario.plant,
    )
    return {name: actual[name] for name in plant.inputs} | {
        f"{name}_ref": nominal[name] for name in plant.setpoints
    }
