"""A controller in continuous time, in the frame of its phase-locked loop."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.analysis.continuous.controller import AveragedController, AveragedState
from pbcfmi.analysis.continuous.sensing import SensorFunction
from pbcfmi.codegen.symbols import gathered
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.blocks.pll import PhaseLockedLoop, PllState, turned
from pbcfmi.control.controller import ControllerState
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Vector


@dataclass(frozen=True)
class LockedState:
    pll: PllState
    inner: AveragedState


@dataclass(frozen=True)
class AveragedInItsFrame:
    pll: PhaseLockedLoop
    inner: AveragedController

    @property
    def design(self) -> Design:
        return self.inner.design

    @property
    def at_once(self) -> int:
        return self.inner.at_once

    def start(self, measurements: Vector, z_rate: Vector) -> LockedState:
        return LockedState(self.pll.start(self.design), self.inner.start(measurements, z_rate))

    def scales(self, z_scale: Vector) -> LockedState:
        return LockedState(PllState(0.01, 0.01 * self.pll.pll_K_P), self.inner.scales(z_scale))

    def settled(self, state: ControllerState, sample: Sample, x: Vector) -> LockedState:
        return LockedState(state.blocks[self.pll.name], self.inner.settled(state, sample, x))

    def __call__(
        self, state: LockedState, measure: SensorFunction, is_limited: bool = True
    ) -> tuple[Vector, LockedState]:
        """Return u, and the derivative of its state."""
        pll = self.pll

        def in_its_frame(u: Vector) -> tuple[Vector, Vector]:
            measured = measure(pll.in_the_models_frame(state.pll, u))
            y, y_rate = (turned(signals, pll.measured, -state.pll.theta) for signals in measured)
            speed, rates = pll.rates(state.pll, y).theta, list(y_rate)
            for a, b in pll.measured:  # a fixed vector turns backward in a frame that turns
                rates[a], rates[b] = rates[a] + speed * y[b], rates[b] - speed * y[a]
            return y, gathered(rates)

        u, inner_rates = self.inner(state.inner, in_its_frame, is_limited)
        rates = LockedState(pll.rates(state.pll, in_its_frame(u)[0]), inner_rates)
        return np.asarray(pll.in_the_models_frame(state.pll, u)), rates
