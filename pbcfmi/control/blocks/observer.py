"""The observer, for a controller that has fewer sensors than the plant has states."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.observer_design import ObserverGains
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.control.summation import compensated_sum
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Guess, Setting, Sparse


@dataclass(frozen=True)
class ObserverState:
    disturbance: Vector
    """The unknown sources d."""
    disturbance_lost: Guess[Vector]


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
        return ObserverState(*np.zeros((2, len(self.places))))

    def restart(self, state: ObserverState, sample: Sample) -> tuple[ObserverState, Sample]:
        """Correct the operating point by the readings, for a first estimate."""
        return super().restart(state, replace(sample, z_previous=sample.z_star))

    def settled(self, design: Design, steady: SteadyState) -> ObserverState:
        return replace(self.start(design), disturbance=steady.e @ self.gains.B)

    def step(self, state: ObserverState, sample: Sample) -> tuple[ObserverState, Sample]:
        gains, h, u = self.gains, sample.h_previous, sample.past[sample.delay]

        def rate(z: Vector) -> Vector:
            return sample.M_inverse @ (sample.model.f(z, u) + gains.B @ state.disturbance)

        elapsed = np.where(sample.has_previous, h, 0.0)
        z_middle = sample.z_previous + 0.5 * elapsed * rate(sample.z_previous)
        z_predicted = sample.z_previous + elapsed * rate(z_middle)
        innovation = sample.readings[list(self.places)] - gains.c_0 - gains.C @ z_predicted

        d_gain = -np.expm1(-2 * np.pi * self.estimator * h) / h
        d_step = np.where(sample.has_previous, d_gain * (gains.T @ innovation), 0.0)
        correction = np.where(
            sample.has_previous,
            gains.K_0 @ innovation + gains.V @ d_step,
            gains.K_first @ innovation,
        )
        z_hat = z_predicted + correction
        disturbance, lost = compensated_sum(state.disturbance, d_step, state.disturbance_lost)
        e = gains.B @ disturbance
        logs = {"E": self.sources + e, "z_hat": z_hat[list(self.unmeasured)]}
        return ObserverState(disturbance, lost), replace(sample.measuring(z_hat), e=e).logging(
            **logs
        )
