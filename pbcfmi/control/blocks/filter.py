"""A controller that is a linear filter in z, and a current limit that is as cheap as that."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Guess, Setting, Sparse
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Matrix, Vector


@dataclass(frozen=True)
class FilterState:
    s: Vector
    """The integrators."""
    s_lost: Guess[Vector]
    x: Vector
    """The other states."""


@dataclass(frozen=True)
class Filter(Block[FilterState]):
    """Pass the errors and the other measurements through a linear filter with integrators.

        v  = D w + C x + C_s s          u = v, within its limits
        s⁺ = s + B_s w + L_s (u − v)
        x⁺ = A x + B w + L (u − v)

    The input w is 1, the set-points r, and the measurements y. A regulated y enters as r − y.
    The integrators s stand apart, so no rounding of a coefficient can move their poles from 1.
    """

    name = "law"

    regulated: tuple[int, ...]
    """The place among the measurements of each signal that has a set-point."""
    A: Sparse[Matrix]
    B: Sparse[Matrix]
    C: Sparse[Matrix]
    D: Sparse[Matrix]
    L: Sparse[Matrix]
    B_s: Sparse[Matrix]
    C_s: Sparse[Matrix]
    L_s: Sparse[Matrix]
    holding: Sparse[Matrix]
    """It gives, from (1, y), the control that holds the plant where it is measured."""
    settling: Sparse[Matrix]
    """It gives, from (1, y, u), the steady state (s, x) in which the error is 0."""

    def start(self, design: Design) -> FilterState:
        return FilterState(np.zeros(len(self.B_s)), np.zeros(len(self.B_s)), np.zeros(len(self.A)))

    def restart(self, state: FilterState, sample: Sample) -> tuple[FilterState, Sample]:
        """Begin as if the set-points had always been where the signals are now."""
        y = sample.measurements
        u_holding = np.clip(self.holding @ np.hstack([1.0, y]), sample.low, sample.high)
        taken_over = replace(sample, u_star=u_holding, is_bumpless=np.True_)
        return self._settled_at(y, u_holding), taken_over

    def settled(self, design: Design, at: Settled) -> FilterState:
        return self._settled_at(at.measurements, at.u)

    def step(self, state: FilterState, sample: Sample) -> tuple[FilterState, Sample]:
        error = sample.r - sample.measurements[list(self.regulated)]
        errors = dict(zip(self.regulated, error, strict=True))
        w = gathered([1.0, *sample.r, *(errors.get(*y) for y in enumerate(sample.measurements))])
        v = self.D @ w + self.C @ state.x + self.C_s @ state.s
        u_law = np.clip(v, sample.low, sample.high)
        s_next, s_lost = compensated_sum(state.s, self.B_s @ w, state.s_lost)
        x_next = self.B @ w + self.A @ state.x
        return FilterState(s_next, s_lost, x_next), replace(sample, u=u_law, u_unlimited=v)

    def anti_windup(self, before: FilterState, after: FilterState, sample: Sample) -> FilterState:
        """Feed back how far the limits have moved the control."""
        u_minus_v = sample.u - sample.u_unlimited
        s_kept, x_kept = after.s + self.L_s @ u_minus_v, after.x + self.L @ u_minus_v
        return replace(after, s=s_kept, x=x_kept)

    def _settled_at(self, y: Vector, u: Vector) -> FilterState:
        s, x = np.split(self.settling @ np.hstack([1.0, y, u]), [len(self.B_s)])
        return FilterState(s, np.zeros(len(s)), x)


@dataclass(frozen=True)
class LinearLimiterState:
    drift: Vector
    """The observer's state, for its estimate of the control that holds each current constant."""


@dataclass(frozen=True)
class LinearLimiter(Block[LinearLimiterState]):
    """Keep each control in the band within which its current stays below the limit.

    The band is centre ± width · i_max, and a linear observer gives its centre:

        centre = C_centre (y, drift, the controls that have yet to act)
        drift⁺ = A_drift (y, drift, the control that acts now)
    """

    name, logs = "limiter", ("limiting",)

    limit: Setting[Vector]
    """i_max for each state, in A. It is 0 where there is no limit."""
    limited: tuple[int, ...]
    """The states that have a limit."""
    controls: tuple[int, ...]
    """The control that drives each of those."""
    delay: int
    width: Vector
    C_centre: Sparse[Matrix]
    A_drift: Sparse[Matrix]
    first_drift: Sparse[Matrix]
    """It gives the drift at a start, from (1, y)."""

    def start(self, design: Design) -> LinearLimiterState:
        return LinearLimiterState(np.zeros(len(self.limited)))

    def restart(
        self, state: LinearLimiterState, sample: Sample
    ) -> tuple[LinearLimiterState, Sample]:
        """Begin with the drift that the nominal model has."""
        drift = self.first_drift @ np.hstack([1.0, sample.measurements])
        return LinearLimiterState(drift), sample

    def step(self, state: LinearLimiterState, sample: Sample) -> tuple[LinearLimiterState, Sample]:
        waiting = [sample.past[age] for age in range(self.delay)]
        centre = self.C_centre @ np.hstack([sample.measurements, state.drift, *waiting])
        i_max = self.limit[list(self.limited)]
        half_band = np.where(i_max != 0, self.width * i_max, np.inf)
        u_least, u_most = centre - half_band, centre + half_band
        in_the_bands = list(sample.u)
        for j, least, most in zip(self.controls, u_least, u_most, strict=True):
            in_the_bands[j] = np.clip(in_the_bands[j], least, most)
        u_limited = gathered(in_the_bands)
        is_limiting = np.any(u_limited != sample.u)
        u = np.where(is_limiting, np.clip(u_limited, sample.low, sample.high), sample.u)
        acting = waiting[-1] if waiting else u
        drift = self.A_drift @ np.hstack([sample.measurements, state.drift, acting])
        wanted = sample.u if sample.u_unlimited is None else sample.u_unlimited
        limited = replace(sample, u=u, u_unlimited=wanted)
        return LinearLimiterState(drift), limited.logging(limiting=is_limiting)
