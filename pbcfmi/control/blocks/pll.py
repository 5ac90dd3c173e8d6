"""A phase-locked loop, in whose frame the other blocks then work."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Setting
from pbcfmi.control.blocks.block import Block, History, Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Vector

Pairs = tuple[tuple[int, int], ...]
"""The places of d and q in each vector. Where the q axis lags, it comes first."""


def turned(x: Vector, pairs: Pairs, angle: Any) -> Vector:
    """Return the signals with each vector turned forward by an angle."""
    entries, cosine, sine = list(x), np.cos(angle), np.sin(angle)
    for a, b in pairs:
        entries[a], entries[b] = cosine * x[a] - sine * x[b], sine * x[a] + cosine * x[b]
    return gathered(entries)


@dataclass(frozen=True)
class PllState:
    theta: Any
    """How far its frame leads the model's, in rad."""
    omega: Any
    """The integral part of dθ/dt, in rad/s."""


@dataclass(frozen=True)
class _TurnedHistory:
    past: History
    pairs: Pairs
    angle: Any

    def __getitem__(self, age: Any) -> Vector:
        return turned(self.past[age], self.pairs, self.angle)


@dataclass(frozen=True)
class PhaseLockedLoop(Block[PllState]):
    """Keep the d axis on the measured voltage: dθ/dt = ω + K_P e and dω/dt = K_I e.

    The error e is the voltage's part across that axis, over its nominal amplitude.
    """

    name, logs = "PLL", ("theta",)

    pll_K_P: Setting[float]
    pll_K_I: Setting[float]
    voltage: tuple[int, int]
    """The places of v_d and v_q among the measurements."""
    error_by_v_q: float
    measured: Pairs
    controls: Pairs

    def start(self, design: Design) -> PllState:
        return PllState(0.0, 0.0)

    def restart(self, state: PllState, sample: Sample) -> tuple[PllState, Sample]:
        """After a time with the gates off, begin at the angle of the measured voltage."""
        v_d, v_q = sample.measurements[list(self.voltage)]
        angle = np.arctan2(self.error_by_v_q * v_q, np.abs(self.error_by_v_q) * v_d)
        first = PllState(np.where(sample.is_bumpless, angle, 0.0), 0.0)
        return first, self.step(first, sample)[1]

    def step(self, state: PllState, sample: Sample) -> tuple[PllState, Sample]:
        measurements = turned(sample.measurements, self.measured, -state.theta)
        rates = self.rates(state, measurements)
        theta = state.theta + sample.h * rates.theta
        theta_wrapped = np.where(
            np.abs(theta) > np.pi, theta - np.copysign(2 * np.pi, theta), theta
        )
        past: Any = _TurnedHistory(sample.past, self.controls, -state.theta)
        in_its_frame = replace(sample, measurements=measurements, past=past)
        following = PllState(theta_wrapped, state.omega + sample.h * rates.omega)
        return following, in_its_frame.logging(theta=state.theta)

    def rates(self, state: PllState, measurements: Vector) -> PllState:
        """Return the derivative of its state, for measurements in its own frame."""
        error = self.error_by_v_q * measurements[self.voltage[1]]
        return PllState(state.omega + self.pll_K_P * error, self.pll_K_I * error)

    def in_the_models_frame(self, state: PllState, u: Vector) -> Vector:
        """Turn the controls back from the frame of the phase-locked loop."""
        return turned(u, self.controls, state.theta)
