"""The source estimator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.control.summation import compensated_sum
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Guess, Setting, Sparse

LONG_AGO = 1e30
"""An age at which the mean has no weight."""


@dataclass(frozen=True)
class EstimatorState:
    e: Vector
    e_lost: Guess[Vector]
    age: Guess[Any]
    """The samples for which the control has acted since a bumpless start."""


@dataclass(frozen=True)
class SourceEstimator(Block[EstimatorState]):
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
    """Whether a start can be bumpless."""

    def start(self, design: Design) -> EstimatorState:
        zeros = np.zeros(len(design.z_star))
        return EstimatorState(e=zeros, e_lost=zeros, age=LONG_AGO)

    def restart(self, state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Sample]:
        """Until the first control acts, u is not known, and so the residual says nothing."""
        age = np.where(sample.is_bumpless, 0.0 - sample.delay, LONG_AGO)
        return replace(self.start(sample), e=sample.e, age=age), sample

    def settled(self, design: Design, steady: SteadyState) -> EstimatorState:
        return replace(self.start(design), e=steady.e)

    def step(self, state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Sample]:
        Gamma, age, learns = 2 * np.pi * self.estimator, state.age, sample.has_previous
        filter_gain = -np.expm1(-Gamma * sample.h_previous)
        lead_gain = -np.expm1(-Gamma * sample.lead * sample.h)
        if self.starts_quickly:
            age, learns = age + 1, learns & (age > 0)
            filter_gain = np.where(
                filter_gain * state.age < 1, np.divide(1.0, state.age), filter_gain
            )
        residual, gain = sample.residual(), np.where(learns, filter_gain, 0.0)
        e, e_lost = compensated_sum(state.e, gain * (residual - state.e), state.e_lost)
        e_ahead = e + np.where(learns, lead_gain, 0.0) * (residual - e)
        return EstimatorState(e, e_lost, age), replace(sample, e=e_ahead).logging(
            E=self.sources + e
        )
