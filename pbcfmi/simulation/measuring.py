"""The loop gain and the margins of a controller with unknown equations, from injected sines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy

from pbcfmi.analysis.findings import Interval, blank_interval
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import Frozen
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.errors import RunError, quietly
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.slave import PythonSlave
from pbcfmi.loop import sines
from pbcfmi.loop.margins import Margins, margins_of, refined
from pbcfmi.loop.responses import LOOP_GAIN, Response
from pbcfmi.loop.small_signal import added
from pbcfmi.loop.tangents import SINES
from pbcfmi.results.layout import SAMPLE
from pbcfmi.results.spec import phase_margin
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.simulation.wiring import Stage, stages, wire

MEASURED = "measured"


class Adder:
    """A slave that adds a row of `waves` to the controls in each step, and notes what it got."""

    def __init__(self, controls: Sequence[str], waves: Matrix) -> None:
        self.inputs, self.outputs = list(controls), list(controls)
        self._rows, self._zeros = iter(waves.tolist()), [0.0] * len(controls)
        self.given: list[float] = []

    def step(self, t: float, h: float, *u: float) -> tuple[float, ...]:
        self.given += u
        return tuple(map(float.__add__, u, next(self._rows, self._zeros)))


@dataclass(frozen=True)
class MeasuredLoop:
    """It has what a spec asks of an assessment. Nothing is known of a loop that does not settle."""

    step: float
    response: sines.Measured | None
    """From what is added to the controls, to the controller's outputs and the plant's signals."""
    names: Sequence[str]
    reason: str

    overloaded = False
    is_unstable_when_sampled = False
    spectral_radius = None

    @property
    def omega(self) -> Vector:
        assert self.response
        return self.response.angles / self.step

    def loop_gain(self, omega: Array) -> Array:
        """Return L = T (I − T)⁻¹. It is T that is interpolated, since that has no sharp peaks."""
        T = self._complementary(np.clip(omega, *self.omega[[0, -1]]))
        return T @ np.linalg.inv(np.eye(T.shape[-1]) - T)

    @cached_property
    def margins(self) -> Margins | None:
        return margins_of(self.loop_gain, self.omega) if self.response else None

    @property
    def means(self) -> dict[str, float] | None:
        steady = zip(
            self.names, self.response.steady.tolist() if self.response else (), strict=False
        )
        return {name: x for name, x in steady if np.isfinite(x)} or None

    @cached_property
    def _complementary(self) -> Callable[[Array], Array]:
        assert self.response
        T = -self.response.values[:, : self.response.values.shape[-1]]
        return scipy.interpolate.CubicSpline(self.omega, T)


def measured_loops(bench: Bench) -> dict[Frozen, MeasuredLoop]:
    """Return the loop at each operating point of the run and of the range."""
    return {point: measured_loop(bench, point) for point in bench.places}


def measured_loop(bench: Bench, point: Frozen) -> MeasuredLoop:
    """Measure it with ideal sensors and an ideal timer, from the start that a run has."""
    plant, modulator, controls = bench.plant, bench.modulator, list(bench.plant.controls)
    ideal = replace(
        bench, sensor=SensorTable(), modulator=modulator and replace(modulator, counts=0)
    )
    signals = list(dict.fromkeys([*plant.setpoints, *plant.states]))

    def experiment(waves: Matrix) -> Matrix:
        frozen, adder, blocks = ideal.held_at(point, len(waves)), Adder(controls, waves), []
        chain = [*next(stages(frozen)), Stage("sum", PythonSlave(adder))]
        system, ports = wire(frozen, [chain])
        logged = [ports[name] for name in (*signals, *[SAMPLE] * bool(modulator))]
        simulate(system, frozen.clock, logged, lambda rows: blocks.append(rows[:, 1:].copy()))
        rows = np.concatenate(blocks)
        rows = rows[rows[:, -1] > 0, :-1] if modulator else rows
        given = np.reshape(adder.given, (-1, len(controls)))
        if min(len(given), len(rows)) < len(waves):
            raise sines.NotSettledError("ends early, or has steps of unequal length")
        return np.hstack([given[: len(waves)], rows[: len(waves)]])

    spans = np.array([high - low for low, high in plant.controls.values()])
    response, reason = None, "no proof covers this loop; its linearisation is stable"
    try:
        with quietly():
            if not np.isfinite(spans).all():
                sizes = np.abs(experiment(np.zeros((1000, len(spans))))[-1, : len(spans)])
                spans = np.where(np.isfinite(spans), spans, np.maximum(sizes, 0.1))
            needed = range(len(controls) + len(plant.setpoints))
            response = sines.measured(experiment, spans, list(needed), bench.clock.steps)
    except sines.NotSettledError as error:
        reason = (
            f"the loop {error}, so it is unstable or has a limit cycle, or stop_time is too short"
        )
    except RunError as error:
        reason = f"the loop cannot be measured, since {str(error).rstrip('.')}"
    if response and np.abs(response.values[:, : len(controls)]).max() < 1e-6:
        response, reason = None, "the controller does not answer, so it is probably at a limit"
    return MeasuredLoop(bench.clock.step, response, [*controls, *signals], reason)


def loop_gains(loop: MeasuredLoop) -> list[Response]:
    """Return the loop gain at each control, with the others' loops closed."""
    assert loop.response
    omega, lines = refined(loop.loop_gain, loop.omega, step=0.15)[0], []
    S = np.linalg.inv(np.eye(loop.response.values.shape[-1]) + loop.loop_gain(omega))
    for k, u in enumerate(loop.names[: S.shape[-1]]):
        lines.append(Response(LOOP_GAIN, added(u), u, "", omega / (2 * np.pi), 1 / S[:, k, k] - 1))
    return lines


def interval_of(time: float, loop: MeasuredLoop) -> Interval:
    row = blank_interval(time, MEASURED, loop.reason) | {"linearised_by": SINES}
    if loop.response:
        row |= {"equilibrium": loop.means, "within_limits": True, "margins": loop.margins}
    return cast(Interval, row)


def intervals_of(bench: Bench, loops: Mapping[Frozen, MeasuredLoop]) -> list[Interval]:
    """Under profiles, an interval is as good as the worst of its start and their extremes."""

    def safety(point: Frozen) -> float:
        return phase_margin(margins) if (margins := loops[point].margins) else -1.0

    worst = (loops[min(points, key=safety)] for points in bench.points)
    return list(map(interval_of, bench.starts, worst))
