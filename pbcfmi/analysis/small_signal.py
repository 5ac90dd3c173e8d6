"""The sampled loop near its equilibrium, between named signals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcfmi.analysis import sampled
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.margins import transfer
from pbcfmi.core.timing import Array
from pbcfmi.core.units import family
from pbcfmi.plants.form import balance, mass
from pbcfmi.plants.model import named_point


def added(control: str) -> str:
    """The input that is added to a control on its way into the plant."""
    return f"{control}_added"


@dataclass(frozen=True)
class SmallSignal:
    """next x − x = A x + B w, y = C x + D w. The inputs w are held over each step."""

    loop: ClosedLoop
    at: Equilibrium
    h: float

    @cached_property
    def inputs(self) -> dict[str, str]:
        """Name to unit: the plant's inputs, the set-points, and what is added to the controls."""
        plant = self.loop.setup.plant
        units = {name: unit for name, (_, unit) in plant.inputs.items()}
        units |= {f"{name}_ref": unit for name, (_, unit) in plant.setpoints.items()}
        return units | dict.fromkeys(map(added, plant.controls), "")

    @cached_property
    def outputs(self) -> dict[str, str]:
        plant = self.loop.setup.plant
        return {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}

    @cached_property
    def opened(self) -> sampled.Opened:
        moves = [self._move(name) for name in self.loop.setup.plant.setpoints]
        return sampled.opened(self.loop, self.at, self.h, moves)

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        loop, plant, n = self.opened, self.loop.setup.plant, len(self.at.z)
        B = np.hstack([loop.B_f @ self.forces, loop.B_r + loop.B @ loop.D_r, loop.B])
        by_state, by_input = self._output_slopes()
        C = np.vstack([np.vstack([np.eye(n), by_state]) @ np.eye(n, len(loop.A)), loop.C])
        D, first = np.zeros((len(C), B.shape[1])), len(plant.inputs)
        D[n : n + len(by_input), :first] = by_input
        D[-len(loop.C) :, first : first + len(plant.setpoints)] = loop.D_r
        return loop.closed, B, C, D

    @cached_property
    def forces(self) -> Array:
        """The slope of M dz/dt by each of the plant's inputs."""
        plant, actual, (z, u) = self.loop.setup.plant, self.loop.actual, (self.at.z, self.at.u)
        columns = np.zeros((len(z), len(plant.inputs)))
        for k, name in enumerate(plant.inputs):
            nudge = self.perturbation(actual[name], plant.inputs[name][1])
            above, below = (
                plant.matrices({**actual, name: actual[name] + d}) for d in (nudge, -nudge)
            )
            columns[:, k] = (balance(above, z, u) - balance(below, z, u)) / (2 * nudge)
        return columns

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

    def _move(self, name: str) -> list[dict[str, Array]]:
        """The slopes of each station's design by a set-point."""
        setup, believed = self.loop.setup, self.loop.believed
        nudge = self.perturbation(believed[name], setup.plant.setpoints[name][1])
        ends = [setup.beliefs({**believed, name: believed[name] + d}) for d in (nudge, -nudge)]
        moves = []
        for diagram, *beliefs in zip(setup.diagrams, *ends, strict=True):
            above, below = map(diagram.design, beliefs)
            moves.append({k: np.subtract(above[k], below[k]) / (2 * nudge) for k in above})
        return moves

    def _output_slopes(self) -> tuple[Array, Array]:
        """By the states, and by the plant's inputs."""
        plant, z, actual = self.loop.setup.plant, self.at.z, self.loop.actual
        M = mass(self.loop.model).diagonal()

        def slope(nudge: float, dz: Array, name: str | None = None) -> Array:
            ends = []
            for d in (nudge, -nudge):
                values = {**actual, name: actual[name] + d} if name else actual
                named = plant.output_values(values, z + d * dz)
                ends.append(np.array([named[output] for output in plant.outputs]))
            return (ends[0] - ends[1]) / (2 * nudge)

        by_state = list(map(slope, 1e-5 * np.sqrt(M @ z**2 / M), np.eye(len(z))))
        by_input = [
            slope(self.perturbation(actual[n], u), 0 * z, n) for n, (_, u) in plant.inputs.items()
        ]
        count = len(plant.outputs)
        return np.reshape(by_state, (len(z), count)).T, np.reshape(
            by_input, (len(by_input), count)
        ).T

    def perturbation(self, value: float, unit: str) -> float:
        """Return a step that is small beside the value, or beside the signals of its unit."""
        point = named_point(self.loop.setup.plant, self.loop.actual, self.at.z, self.at.u)
        like = [abs(point[n]) for n, own in self.outputs.items() if family(own) == family(unit)]
        return 1e-5 * (max([abs(value), *like]) or 1e3)
