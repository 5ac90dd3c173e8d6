"""A controller as one task of the closed loop, which is linearised by tracing its blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen.function import Gradient
from pbcfmi.codegen.trees import GUESS, Leaf, Template, filled, leaves
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.blocks.pll import PhaseLockedLoop
from pbcfmi.control.blocks.reference import Ramp
from pbcfmi.control.controller import Controller, ControllerState, traced_step
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Vector


class Update(NamedTuple):
    """The change of a task's state in one sample, and the Jacobians of that change."""

    change: Vector
    by_state: Matrix
    by_measurement: Matrix
    by_setpoint: Matrix


@dataclass(frozen=True)
class Task:
    """Once in each period it takes a sample, whose control acts after its delay.

    Its state is `flat(ControllerState)`, which holds the controls that wait out that delay.
    """

    structure: Structure
    nominal: Nominal
    """This has its present set-points, and its estimates of the plant's values."""
    by_setpoints: Sequence[Vector] = ()
    """The derivative of `flat(controller)` by each set-point, if a response to those is wanted."""

    @property
    def period(self) -> float:
        return self.structure.step

    @property
    def delay(self) -> int:
        """The periods for which a control waits. The age of a modulator's sample is the flow's."""
        modulator = self.structure.modulator
        return self.structure.delay - (modulator.extra_delay if modulator else 0)

    @cached_property
    def controller(self) -> Controller:
        return self.structure.controller(self.nominal, small_signal=True)

    def update(self, state: Vector, measurements: Vector) -> Update:
        """Take one sample. All of the result is NaN if the law finds no control."""
        key = state.tobytes(), measurements.tobytes()
        if key not in self._last:  # a design tries one controller on several plants
            self._last.clear()
            self._last[key] = self._update(state, measurements)
        return self._last[key]

    def inside(self, state: Vector, measurements: Vector) -> tuple[ControllerState, Sample]:
        """Return its state by the names of its blocks, and the signals of a sample from there."""
        named = replace(filled(self.controller.start(), state), h_previous=self.period)
        with np.errstate(all="ignore"):  # np.where computes the branch that it does not take, too
            return named, self.controller.step(named, measurements, self.period)[1]

    def running(self, state: Vector, measurements: Vector) -> ControllerState:
        """Return that state for the whole controller, which has its ramps and its supervisor."""
        whole, named = self.structure.controller(self.nominal), self.inside(state, measurements)[0]
        with np.errstate(all="ignore"):
            every = np.pad(measurements, (0, whole.monitors))
            others = whole.restarted(whole.start(), every, self.period).blocks
        if Ramp.name in others:  # which would begin at the measurement
            others[Ramp.name] = replace(others[Ramp.name], r_ramped=whole.r)
        return replace(named, blocks=others | named.blocks)

    @cached_property
    def is_dynamic(self) -> Vector:
        """Which entries of its state count. The rest are flags, and aids to the computation."""
        return self._by_entry(
            lambda leaf: leaf.path[0] in ("z_previous", "past", "blocks") and leaf.role != GUESS
        )

    @property
    def is_the_pll(self) -> Vector:
        return self._by_entry(lambda leaf: PhaseLockedLoop.name in leaf.path)

    @cached_property
    def places_of_the_controls(self) -> Matrix:
        """These are the places in its state of its controls, in rows from the newest."""
        places = np.flatnonzero(self._by_entry(lambda leaf: leaf.path[0] == "past"))
        return places.reshape(self.structure.delay + 2, -1)

    @property
    def acting(self) -> Vector:
        """These are the places of the controls that the plant has now."""
        return self.places_of_the_controls[self.delay]

    def _by_entry(self, function: Callable[[Leaf], Any]) -> Vector:
        """Return, for each entry of its state, what the function says of its field."""
        return np.repeat(
            list(map(function, self._leaves)), [np.size(leaf.value) for leaf in self._leaves]
        )

    @cached_property
    def _leaves(self) -> list[Leaf]:
        return leaves(self.controller.start())

    @cached_property
    def _template(self) -> Template[Controller]:
        return Template(self.controller)

    @cached_property
    def _last(self) -> dict[tuple[bytes, bytes], Update]:
        return {}

    def _update(self, state: Vector, measurements: Vector) -> Update:
        template, n, p = self._template, len(state), len(measurements)
        # The directions of differentiation are the state, the measurements and the set-points.
        seeds: list[Gradient] = [{} for _ in template.values]
        for direction, by_setpoint in enumerate(self.by_setpoints, n + p):
            for k in np.flatnonzero(moves := by_setpoint[template.places]).tolist():
                seeds[k][direction] = moves[k]
        is_varied = [*self.is_dynamic, *[True] * p]
        seeds += [{}, *({k: 1.0} if varies else {} for k, varies in enumerate(is_varied))]
        given = np.where(self._by_entry(lambda leaf: leaf.name == "h_previous"), self.period, state)
        values = [*template.values, self.period, *given, *measurements]
        results, jacobian = traced_step(template).along(
            values, seeds, n + p + len(self.by_setpoints)
        )
        change = np.column_stack([results[-1 - n : -1] - state, jacobian[-1 - n : -1]])
        change[:, 1 : 1 + n] -= np.diag(self.is_dynamic)
        # A slow integrator's step is mostly lost to rounding, but its compensated sum keeps that.
        for lost, total in self._compensated:
            change[total] += change[lost]
            change[lost] = 0.0
        change *= np.nan if results[-1] else 1.0
        return Update(change[:, 0], *np.hsplit(change[:, 1:], [n, n + p]))

    @cached_property
    def _compensated(self) -> list[tuple[int, int]]:
        """These are the places of what a sum has lost, and of that sum, which comes just before."""
        is_lost = self._by_entry(lambda leaf: leaf.name.endswith("_lost"))
        sizes = self._by_entry(lambda leaf: np.size(leaf.value))
        return [(k, k - sizes[k]) for k in np.flatnonzero(is_lost).tolist()]
