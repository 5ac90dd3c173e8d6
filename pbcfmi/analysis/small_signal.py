"""The sampled loop near its equilibrium, between named signals."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium, open_loop
from pbcfmi.analysis.margins import transfer
from pbcfmi.analysis.sampled import Opened, SampledLoop, indirect_readings
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.core.timing import Array, Matrix, Values, Vector
from pbcfmi.core.tracing.trees import flat
from pbcfmi.core.units import family
from pbcfmi.plants.plant import model_of, named_point, signal_jacobians, signal_values


def added(control: str) -> str:
    """Name the input that is added to a control on its way into the plant."""
    return f"{control}_added"


@dataclass(frozen=True)
class SmallSignal:
    """next x − x = A x + B w, y = C x + D w. The inputs w are held over each step."""

    loop: ClosedLoop
    at: Equilibrium
    h: float

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The unit of each input of the plant, each set-point and each addition to a control."""
        plant = self.loop.setup.plant
        units = {name: unit for name, (_, unit) in plant.inputs.items()}
        units |= {f"{name}_ref": unit for name, (_, unit) in plant.setpoints.items()}
        return units | dict.fromkeys(map(added, plant.controls), "")

    @cached_property
    def outputs(self) -> dict[str, str]:
        plant = self.loop.setup.plant
        return {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}

    @cached_property
    def opened(self) -> Opened:
        by_setpoint = map(self._controllers_by, self.loop.setup.plant.setpoints)
        return SampledLoop(self.loop, self.at, list(zip(*by_setpoint, strict=True))).opened(self.h)

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        loop, plant, n = self.opened, self.loop.setup.plant, len(self.at.z)
        readings = indirect_readings(self.loop)
        by_inputs = loop.B_f @ self.forces + loop.B_y @ self._signals_by_inputs(readings)
        B = np.hstack([by_inputs, loop.B_r + loop.B @ loop.D_r, loop.B])

        by_z, by_u = signal_jacobians(plant, plant.outputs, self.loop.actual, self.at.z, self.at.u)
        z = np.eye(n, len(loop.A))
        C = np.vstack([z, by_z @ z + by_u @ loop.C, loop.C])
        D_outputs = np.hstack([self._signals_by_inputs(plant.outputs), by_u @ loop.D_r, by_u])
        D_controls = np.pad(loop.D_r, [(0, 0), (len(plant.inputs), len(loop.C))])
        return loop.closed, B, C, np.vstack([np.zeros((n, B.shape[1])), D_outputs, D_controls])

    @cached_property
    def forces(self) -> Matrix:
        """The Jacobian of f by the plant's inputs."""
        plant, at = self.loop.setup.plant, self.at
        return self._by_inputs(lambda p: model_of(plant, p).f(at.z, at.u), len(at.z))

    def channel(self, source: str, signal: str) -> tuple[Array, Array, Array, float]:
        """Return A, B, C and D from one input to one output."""
        (A, B, C, D), j = self.matrices, list(self.inputs).index(source)
        i = list(self.outputs).index(signal)
        return A, B[:, [j]], C[[i]], D[i, j]

    def opened_at(self, control: str) -> tuple[Array, Array, Array, float]:
        """Return A, B, C and D of the loop gain at one control, with the others' loops closed."""
        loop, own = self.opened, np.array(list(self.loop.setup.plant.controls)) == control
        return loop.A + loop.B[:, ~own] @ loop.C[~own], loop.B[:, own], -loop.C[own], 0.0

    def response(self, source: str, signal: str, omega: Array) -> Array:
        A, B, C, D = self.channel(source, signal)
        return transfer(A, B, C, self.h)(omega)[:, 0, 0] + D

    def loop_gain(self, control: str, omega: Array) -> Array:
        A, B, C, _ = self.opened_at(control)
        return transfer(A, B, C, self.h)(omega)[:, 0, 0]

    def plant_response(self, control: str, signal: str, omega: Array) -> Array:
        """Return the plant's own response in continuous time, with no controller and no hold."""
        plant, at = self.loop.setup.plant, self.at
        (A, B), j = open_loop(self.loop.model, at), list(plant.controls).index(control)
        (C,), (D,) = signal_jacobians(plant, [signal], self.loop.actual, at.z, at.u)
        shifts = 1j * np.asarray(omega)[:, None, None] * np.eye(len(A))
        return np.linalg.solve(shifts - A, B[:, [j]])[..., 0] @ C + D[j]

    # A user's matrices, outputs and operating point may be any Python code. So the derivatives by
    # inputs and set-points are central differences.

    def _by_inputs(self, function: Callable[[Values], Vector], size: int) -> Matrix:
        actual, inputs = self.loop.actual, self.loop.setup.plant.inputs
        columns = np.zeros((size, len(inputs)))
        for k, (name, (_, unit)) in enumerate(inputs.items()):
            step = self.perturbation(actual[name], unit)
            above, below = (function({**actual, name: actual[name] + d}) for d in (step, -step))
            columns[:, k] = (above - below) / (2 * step)
        return columns

    def _controllers_by(self, setpoint: str) -> list[Vector]:
        """Return the derivative of each station's controller, as a flat vector, by a set-point."""
        setup, values = self.loop.setup, self.loop.nominal
        step = self.perturbation(values[setpoint], setup.plant.setpoints[setpoint][1])
        above, below = (
            setup.nominal_models({**values, setpoint: values[setpoint] + d}) for d in (step, -step)
        )

        def difference(diagram: Diagram, *ends: Nominal) -> Vector:
            high, low = (flat(diagram.controller(end, small_signal=True)) for end in ends)
            return (high - low) / (2 * step)

        return list(map(difference, setup.diagrams, above, below))

    def _signals_by_inputs(self, names: Collection[str]) -> Matrix:
        plant, at = self.loop.setup.plant, self.at
        return self._by_inputs(lambda p: signal_values(plant, names, p, at.z, at.u), len(names))

    def perturbation(self, value: float, unit: str) -> float:
        """Return a step that is small beside the value, or beside the signals of its unit."""
        point = named_point(self.loop.setup.plant, self.loop.actual, self.at.z, self.at.u)
        like = [abs(point[n]) for n, own in self.outputs.items() if family(own) == family(unit)]
        return 1e-5 * (max([abs(value), *like]) or 1e3)
