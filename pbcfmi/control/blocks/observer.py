"""The observer, for a controller that has fewer sensors than the plant has states."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.observer_design import ObserverGains
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Setting, Sparse


@dataclass(frozen=True)
class ObserverState:
    disturbance: Vector
    """The unknown sources d."""


@dataclass(frozen=True)
class Observer(Block[ObserverState]):
    """Estimate the state z, and one unknown source for each sensor.

    With z⁻ the prediction by M dz/dt = f(z, u) + B d over the last step:

        ν  = y − c_0 − C z⁻
        Δd = (1 − exp(−Γh)) T ν / h
        z  = z⁻ + K_0 ν + V Δd

    In a steady state ν = 0, so the estimate agrees with every reading, whatever the model's errors.
    """

    name, logs = "observer", ("E", "z_hat")

    places: tuple[int, ...]
    """Where y is among the readings."""
    gains: ObserverGains
    estimator: Setting[float | Vector]
    """The bandwidth Γ/2π of all sources, or of each, in Hz."""
    sources: Sparse[Vector]
    """The nominal sources, to which B d is added for the log."""
    unmeasured: tuple[int, ...]
    """The states whose estimates are logged."""

    def start(self, design: Design) -> ObserverState:
        return ObserverState(np.zeros(len(self.places)))

    def settled(self, design: Design, steady: SteadyState) -> ObserverState:
        return ObserverState(steady.e @ self.gains.B)

    def step(self, state: ObserverState, sample: Sample) -> tuple[ObserverState, Sample]:
        gains, h, u = self.gains, sample.h_previous, sample.past[sample.delay]

        def rate(z: Vector) -> Vector:
            return sample.M_inverse @ (sample.model.f(z, u) + gains.B @ state.disturbance)

        z_last = np.where(sample.is_first, sample.z_star, sample.z_previous)
        z_predicted = z_last + h * rate(z_last + 0.5 * h * rate(z_last))
        innovation = sample.readings[list(self.places)] - gains.c_0 - gains.C @ z_predicted

        fraction = 1 - np.exp(-2 * np.pi * self.estimator * h)
        d_step = np.where(sample.has_previous, fraction / h * (gains.T @ innovation), 0.0)
        correction = np.where(
            sample.has_previous,
            gains.K_0 @ innovation + gains.V @ d_step,
            gains.K_first @ innovation,
        )
        z, disturbance = z_predicted + correction, state.disturbance + d_step
        e = gains.B @ disturbance
        logs = {"E": self.sources + e, "z_hat": z[list(self.unmeasured)]}
        return ObserverState(disturbance), replace(sample.measuring(z), e=e).logging(**logs)
