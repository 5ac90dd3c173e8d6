"""The sampled loop near its equilibrium, between named signals."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbcfmi.codegen.trees import flat
from pbcfmi.control.nominal.model import Nominal, nominal_models
from pbcfmi.core.arrays import Array, Matrix, Values, Vector
from pbcfmi.core.units import family
from pbcfmi.loop.harmonics import Harmonics
from pbcfmi.loop.held import HeldFlow
from pbcfmi.loop.margins import transfer
from pbcfmi.loop.period_map import Loop, Opened
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.loop.task import Task
from pbcfmi.plants.model import per_mass
from pbcfmi.plants.plant import converters, model_of, named_point, signal_jacobians, signal_values


def added(control: str) -> str:
    """Name the input that is added to a control on its way into the plant."""
    return f"{control}_added"


@dataclass(frozen=True)
class SmallSignal:
    """next x − x = A x + B w, y = C x + D w. The inputs w are held over each step."""

    loop: Loop
    x: Vector
    """The loop's steady state."""

    @staticmethod
    def of(loop: Loop, x: Vector) -> "SmallSignal":
        kinds = {SwitchedFlow: _Switched, HeldFlow: _Held}
        return kinds.get(type(loop.flow), SmallSignal)(loop, x)

    @property
    def h(self) -> float:
        """The length of a step, in s."""
        return self.opened.h

    @cached_property
    def means(self) -> Values:
        return named_point(self.loop.plant, self.loop.flow.values, *self.point)

    @cached_property
    def point(self) -> tuple[Vector, Vector]:
        """These are the plant's state and its controls there."""
        return self.loop.plant_state(self.x), self.loop.control(self.x)

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The unit of each input of the plant, each set-point and each addition to a control."""
        plant = self.loop.plant
        units = {name: unit for name, (_, unit) in plant.inputs.items()}
        units |= {f"{name}_ref": unit for name, (_, unit) in plant.setpoints.items()}
        return units | dict.fromkeys(map(added, plant.controls), "")

    @cached_property
    def outputs(self) -> dict[str, str]:
        plant = self.loop.plant
        units = {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}
        return {name: units[name] for name in self.means}

    @cached_property
    def opened(self) -> Opened:
        return self.with_setpoints.opened(self.x)

    @cached_property
    def _harmonics(self) -> Harmonics:
        return Harmonics(self.loop, self.x)

    @cached_property
    def with_setpoints(self) -> Loop:
        """This is the loop, with tasks that also give their derivatives by the set-points."""
        by_setpoint = map(self._controllers_by, self.loop.plant.setpoints)
        each = zip(self.loop.tasks, zip(*by_setpoint, strict=True), strict=True)
        tasks = tuple(replace(task, by_setpoints=moves) for task, moves in each)
        return replace(self.loop, tasks=tasks)

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        loop, plant, n = self.opened, self.loop.plant, len(self.loop.plant.states)
        by_inputs = loop.B_f @ self.forces + loop.B_y @ self._signals_by_inputs(
            self.loop.flow.measured
        )
        B = np.hstack([by_inputs, loop.B_r + loop.B @ loop.D_r, loop.B])

        by_z, by_u = signal_jacobians(plant, plant.outputs, self.loop.flow.values, *self.point)
        z = np.eye(n, len(loop.A))
        C = np.vstack([z, by_z @ z + by_u @ loop.C, loop.C])
        D_outputs = np.hstack([self._signals_by_inputs(plant.outputs), by_u @ loop.D_r, by_u])
        D_controls = np.pad(loop.D_r, [(0, 0), (len(plant.inputs), len(loop.C))])
        return loop.closed, B, C, np.vstack([np.zeros((n, B.shape[1])), D_outputs, D_controls])

    @cached_property
    def forces(self) -> Matrix:
        """The Jacobian of f by the plant's inputs."""
        plant = self.loop.plant
        return self._by_inputs(lambda p: model_of(plant, p).f(*self.point), len(plant.states))

    @property
    def sensors(self) -> list[str]:
        return [name for task in self.loop.tasks for name in task.structure.sensors.names]

    def channel(self, source: str, signal: str) -> tuple[Array, Array, Array, float]:
        """Return A, B, C and D from one input to one output."""
        (A, B, C, D), j = self.matrices, list(self.inputs).index(source)
        i = list(self.outputs).index(signal)
        return A, B[:, [j]], C[[i]], D[i, j]

    def opened_at(self, control: str) -> tuple[Array, Array, Array, float]:
        """Return A, B, C and D of the loop gain at one control, with the others' loops closed.

        The name may also be that of a sensor, which is where an analyser injects its sine.
        """
        loop, is_open = self.opened, np.array(list(self.loop.plant.controls)) == control
        if not is_open.any():
            kept = self.loop.stepwise(self.x)[1]
            C = (kept == self.loop.flow.place_of(control))[None] * 1.0
            B = (loop.B_n + loop.B @ loop.D_n)[:, [self.sensors.index(control)]]
            return loop.closed - B @ C, B, -C, 0.0
        return (
            loop.A + loop.B[:, ~is_open] @ loop.C[~is_open],
            loop.B[:, is_open],
            -loop.C[is_open],
            0.0,
        )

    def response(self, source: str, signal: str, omega: Array) -> Array:
        A, B, C, D = self.channel(source, signal)
        return transfer(A, B, C, self.h)(omega)[:, 0, 0] + D

    def loop_gain(self, control: str, omega: Array) -> Array:
        if self.loop.period > self.loop.step:
            j, converters = list(self.loop.plant.controls).index(control), self.loop.tasks
            k = next(k for k, task in enumerate(converters) if j in task.nominal.converter.controls)
            return self._harmonics.loop_gain(k, [j])(omega)[:, 0, 0]
        A, B, C, _ = self.opened_at(control)
        return transfer(A, B, C, self.h)(omega)[:, 0, 0]

    def plant_response(self, control: str, signal: str, omega: Array) -> Array:
        """Return the plant's own response in continuous time, with no controller and no hold."""
        plant, model = self.loop.plant, self.loop.model
        A, B = (per_mass(model, X) for X in model.jacobians(*self.point))
        j = list(plant.controls).index(control)
        (C,), (D,) = signal_jacobians(plant, [signal], self.loop.flow.values, *self.point)
        shifts = 1j * np.asarray(omega)[:, None, None] * np.eye(len(A))
        return np.linalg.solve(shifts - A, B[:, [j]])[..., 0] @ C + D[j]

    # A user's matrices, outputs and operating point may be any Python code. So the derivatives by
    # inputs and set-points are central differences.

    def _by_inputs(self, function: Callable[[Values], Vector], size: int) -> Matrix:
        actual, inputs = self.loop.flow.values, self.loop.plant.inputs
        columns = np.zeros((size, len(inputs)))
        for k, (name, (_, unit)) in enumerate(inputs.items()):
            step = self.perturbation(actual[name], unit)
            above, below = (function({**actual, name: actual[name] + d}) for d in (step, -step))
            columns[:, k] = (above - below) / (2 * step)
        return columns

    def _controllers_by(self, setpoint: str) -> list[Vector]:
        """Return the derivative of each controller, as a flat vector, by a set-point."""
        plant, values = self.loop.plant, self.loop.nominal
        step = self.perturbation(values[setpoint], plant.setpoints[setpoint][1])
        above, below = (
            nominal_models(plant, converters(plant), {**values, setpoint: values[setpoint] + d})
            for d in (step, -step)
        )

        def difference(task: Task, *ends: Nominal) -> Vector:
            high, low = (flat(task.structure.controller(end, small_signal=True)) for end in ends)
            return (high - low) / (2 * step)

        return list(map(difference, self.loop.tasks, above, below))

    def _signals_by_inputs(self, names: Collection[str]) -> Matrix:
        return self._by_inputs(
            lambda p: signal_values(self.loop.plant, names, p, *self.point), len(names)
        )

    def perturbation(self, value: float, unit: str) -> float:
        """Return a step that is small beside the value, or beside the signals of its unit."""
        like = [
            abs(self.means[n]) for n, other in self.outputs.items() if family(other) == family(unit)
        ]
        return 1e-5 * (max([abs(value), *like]) or 1e3)


class _Switched(SmallSignal):
    """Its outputs are the means over the step in which the inputs act."""

    @cached_property
    def means(self) -> Values:
        means = zip(self._flow.rig.signals, self.x.tolist(), strict=False)
        return dict(means) | dict(
            zip(self.loop.plant.controls, self.point[1].tolist(), strict=True)
        )

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        loop, flow, count = self.opened, self._flow, len(self._flow.rig.signals)
        by_inputs = np.eye(len(loop.A), flow.size) @ flow.by_inputs(
            flow.inner(self.x), self.point[1]
        )
        A, B = loop.closed, np.hstack([by_inputs, loop.B_r + loop.B @ loop.D_r, loop.B])
        D_controls = np.pad(loop.D_r, [(0, 0), (len(flow.plant.inputs), len(loop.C))])
        C = np.vstack([(np.eye(len(A)) + A)[:count], loop.C])
        return A, B, C, np.vstack([B[:count], D_controls])

    def plant_response(self, control: str, signal: str, omega: Array) -> Array:
        """Return the plant's own response, with no controller."""
        flow, j = self._flow, list(self.loop.plant.controls).index(control)
        _, A, B, *_ = flow.over(self.x[: flow.size], self.point[1], self.h)
        last_mean = np.eye(flow.size)[[flow.rig.signals.index(signal)]]
        ahead = np.exp(1j * self.h * np.asarray(omega))
        return ahead * transfer(A, B[:, [j]], last_mean, self.h)(omega)[:, 0, 0]

    @property
    def _flow(self) -> SwitchedFlow:
        assert isinstance(self.loop.flow, SwitchedFlow)
        return self.loop.flow


class _Held(_Switched):
    """Its outputs are the FMU's at each sample, which show the inputs of the step before."""

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        (A, B, C, D), count = _Switched(self.loop, self.x).matrices, len(self._flow.rig.signals)
        return (
            A,
            B,
            np.vstack([np.eye(count, len(A)), C[count:]]),
            np.vstack([0 * D[:count], D[count:]]),
        )

    def plant_response(self, control: str, signal: str, omega: Array) -> Array:
        """Return the plant's own response, with the hold divided out."""
        angle = self.h * np.asarray(omega)
        ahead = super().plant_response(control, signal, omega)
        return ahead * np.exp(-0.5j * angle) / np.sinc(angle / (2 * np.pi))
