"""The disturbance estimator, and the observer that stands for it with fewer sensors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen.trees import Guess, Setting, Sparse
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.nominal.observer_gains import ObserverGains
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Vector

LONG_AGO = 1e30
"""An age at which the mean has no weight."""


@dataclass(frozen=True)
class EstimatorState:
    e: Vector
    e_lost: Guess[Vector]
    age: Guess[Any]
    """The samples for which the control has acted since a bumpless start."""


@dataclass(frozen=True)
class DisturbanceEstimator(Block[EstimatorState]):
    """Estimate the error e of the model's sources: de/dt = Γ (M dz/dt − f(z, u) − e).

    Whatever constant is wrong in the nominal model shows as such an error. After a bumpless start,
    e is the mean of all residuals so far, until Γ is the quicker of the two.
    """

    name, logs = "estimator", ("E",)

    estimator: Setting[float | Vector]
    """The bandwidth Γ/2π of all equations, or of each, in Hz."""
    sources: Sparse[Vector]
    """The nominal sources, to which e is added for the log."""
    starts_quickly: bool = False
    """Whether a start can be bumpless, or its estimate can go stale."""
    compensates_rounding: bool = True
    """Whether e is summed by Kahan's method, which only a slow estimator needs."""

    def start(self, design: Design) -> EstimatorState:
        zeros = np.zeros(len(design.z_star))
        return EstimatorState(e=zeros, e_lost=zeros, age=LONG_AGO)

    def restart(self, state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Sample]:
        """Until the first control acts, u is not known, and so the residual says nothing."""
        age = np.where(sample.is_bumpless, 0.0 - sample.timing.delay, LONG_AGO)
        return replace(self.start(sample), e=sample.e, age=age), sample

    def settled(self, design: Design, at: Settled) -> EstimatorState:
        return replace(self.start(design), e=at.e)

    def step(self, state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Sample]:
        Gamma, age, learns = 2 * np.pi * self.estimator, state.age, sample.previous.exists
        filter_gain = rate = -np.expm1(-Gamma * sample.previous.h)
        lead_gain = -np.expm1(-Gamma * sample.timing.lead * sample.h)
        if self.starts_quickly:
            age = np.where(sample.is_estimate_stale, 0.0, age)
            rate = np.maximum(filter_gain, np.divide(1.0, age))
            age, learns = age + 1, learns & (age > 0)
        innovation, gain = sample.residual() - state.e, np.where(learns, rate, 0.0)
        e_step, lost_before = gain * innovation, self.compensates_rounding * state.e_lost
        e, e_lost = compensated_sum(state.e, e_step, lost_before)
        e_ahead = e + np.where(learns, lead_gain, 0.0) * (innovation - e_step)
        return EstimatorState(e, e_lost, age), replace(sample, e=e_ahead).logging(
            E=self.sources + e
        )


@dataclass(frozen=True)
class ObserverState:
    disturbance: Vector
    """The unknown disturbances d."""
    disturbance_lost: Guess[Vector]


@dataclass(frozen=True)
class Observer(Block[ObserverState]):
    """Estimate the state z, and one unknown disturbance for each sensor.

    With z⁻ the prediction by M dz/dt = f(z, u) + B d over the last step:

        ν  = y − c_0 − C z⁻
        Δd = (1 − exp(−Γh)) T ν / h
        z  = z⁻ + K_0 ν + V Δd

    In a steady state ν = 0, so the estimate agrees with each measurement even if the model errs.
    """

    name, logs = "observer", ("E", "z_hat")

    places: tuple[int, ...]
    """Where y is among the measurements."""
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
        """Correct the operating point by the measurements, for a first estimate."""
        return super().restart(
            state, replace(sample, previous=sample.previous._replace(z=sample.z_star))
        )

    def settled(self, design: Design, at: Settled) -> ObserverState:
        return replace(self.start(design), disturbance=at.e @ self.gains.B)

    def step(self, state: ObserverState, sample: Sample) -> tuple[ObserverState, Sample]:
        gains, h, u = self.gains, sample.previous.h, sample.past[sample.timing.delay]

        def rate(z: Vector) -> Vector:
            return sample.M_inverse @ (sample.model.f(z, u) + gains.B @ state.disturbance)

        elapsed = np.where(sample.previous.exists, h, 0.0)
        z_middle = sample.previous.z + 0.5 * elapsed * rate(sample.previous.z)
        z_predicted = sample.previous.z + elapsed * rate(z_middle)
        innovation = sample.measurements[list(self.places)] - gains.c_0 - gains.C @ z_predicted

        d_gain = -np.expm1(-2 * np.pi * self.estimator * h) / h
        d_step = np.where(sample.previous.exists, d_gain * (gains.T @ innovation), 0.0)
        correction = np.where(
            sample.previous.exists,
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
