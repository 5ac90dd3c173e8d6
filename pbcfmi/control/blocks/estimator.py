"""The source estimator."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Setting, Sparse


@dataclass(frozen=True)
class EstimatorState:
    e: Vector


@dataclass(frozen=True)
class SourceEstimator(Block[EstimatorState]):
    """Estimate the error e of the model's sources: de/dt = Γ (M dz/dt − f(z, u) − e).

    Whatever constant is wrong in the nominal model shows as such an error.
    """

    name, logs = "estimator", ("E",)

    estimator: Setting[float | Vector]
    """The bandwidth Γ/2π of all equations, or of each, in Hz."""
    sources: Sparse[Vector]
    """The nominal sources, to which e is added for the log."""

    def start(self, design: Design) -> EstimatorState:
        return EstimatorState(np.zeros(len(design.z_star)))

    def settled(self, design: Design, steady: SteadyState) -> EstimatorState:
        return EstimatorState(steady.e)

    def step(self, state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Sample]:
        Gamma = 2 * np.pi * self.estimator
        innovation = np.where(sample.has_previous, sample.residual() - state.e, 0.0)
        gain = 1 - np.exp(-Gamma * sample.h_previous)
        gain_ahead = 1 - np.exp(-Gamma * (sample.h_previous + sample.lead * sample.h))
        e = state.e + gain * innovation
        e_ahead = state.e + gain_ahead * innovation
        return EstimatorState(e), replace(sample, e=e_ahead).logging(E=self.sources + e)
