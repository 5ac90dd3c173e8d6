"""The flow of a switched plant over one step of its modulator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.loop.flow import Flow, Motion
from pbcfmi.loop.rig import Rig, Waveforms

_PERTURBATION = 3e-5
"""An event's time has ten digits, so this leaves five or more in each derivative."""


@dataclass(frozen=True)
class SwitchedFlow(Flow):
    """Its state is w = (the means of the states and outputs, the samples y, the FMU's state x).

    The means and the samples are those of the last step, and only x carries on.
    Its Jacobians are central differences of whole steps, so every event moves as it does in a run.
    """

    rig: Rig

    precision: ClassVar[float] = 1e-6

    @property
    def size(self) -> int:
        return self._first_of_x + len(self.rig.first_state)

    def place_of(self, sensor: str) -> int:
        return len(self.rig.signals) + self.measured.index(sensor)

    def scales(self, w: Vector) -> Vector:
        return sizes(w[: self.size])

    def over(self, w: Vector, u: Vector, h: float) -> Motion:
        following, by_x, by_u = self.linearised(self.inner(w), u)
        by_state = np.pad(by_x, [(0, 0), (self._first_of_x, 0)]) - np.eye(len(w))
        return Motion(following - w, by_state, by_u, np.empty((len(w), 0)), self.rig.duration(u))

    def inner(self, w: Vector) -> Vector:
        """Return x, from w or from a loop's state, which begins with w."""
        return w[self._first_of_x : self.size]

    def after(self, x: Vector, u: Vector) -> Vector:
        """Return w after one step from x."""
        return self.rig.after_a_step(x, u, self._inputs)

    def linearised(self, x: Vector, u: Vector) -> tuple[Vector, Matrix, Matrix]:
        """Return that w, and its Jacobians by x and by u."""
        if (key := (x.tobytes(), u.tobytes())) not in self._last:
            self._last.clear()  # a design tries many laws at one steady state
            w, spans = self.after(x, u), np.ptp(self.limits, axis=0)
            by_x = self._differences(lambda x: self.after(x, u), x, sizes(x))
            self._last[key] = w, by_x, self._differences(lambda u: self.after(x, u), u, spans)
        return self._last[key]

    def by_inputs(self, x: Vector, u: Vector) -> Matrix:
        """Return the Jacobian of that w by the plant's inputs."""
        # An input may move a step very little, and does so smoothly.
        scales = 30 * np.where(self._inputs != 0, np.abs(self._inputs), sizes(x).min())
        every = self._differences(lambda p: self.rig.after_a_step(x, u, p), self._inputs, scales)
        return every[:, [list(self.rig.inputs).index(name) for name in self.plant.inputs]]

    def waveforms(self, x: Vector, u: Vector) -> Waveforms:
        return self.rig.waveforms(x, u, self._inputs)

    @cached_property
    def limits(self) -> Matrix:
        """Its rows are the lowest and the highest value of each control."""
        return np.reshape(list(self.plant.controls.values()), (-1, 2)).T

    def _differences(
        self, function: Callable[[Vector], Vector], at: Vector, scales: Vector
    ) -> Matrix:
        columns = np.empty((self.size, len(at)))
        for k, step in enumerate(np.diag(_PERTURBATION * scales)):
            columns[:, k] = (function(at + step) - function(at - step)) / (2 * step[k])
        return columns

    @property
    def _first_of_x(self) -> int:
        return len(self.rig.signals) + len(self.measured)

    @cached_property
    def _inputs(self) -> Vector:
        return np.array([self.values[name] for name in self.rig.inputs])

    @cached_property
    def _last(self) -> dict[tuple[bytes, bytes], tuple[Vector, Matrix, Matrix]]:
        return {}


def sizes(x: Vector) -> Vector:
    """Return the size of each entry. One that is near 0 counts as a hundredth of the largest."""
    return np.maximum(np.abs(x), max(0.01 * np.abs(x).max(initial=0.0), 1e-3))
