"""The current limit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import fold
from pbcfmi.core.tracing.trees import Setting, Sparse

APPROACH = 0.5
"""The fraction of its distance to the limit that a current may cover in one step."""
QUICK, SLOW = 0.25, 0.01
"""The fractions of a new residual that the two filters take in at once."""


@dataclass(frozen=True)
class LimiterState:
    """The nominal model's residual, through a quick filter and a slow one."""

    quick: Vector
    slow: Vector


@dataclass(frozen=True)
class CurrentLimiter(Block[LimiterState]):
    """Take the u nearest to the law's with which −(i_max + i)/2h ≤ di/dt ≤ (i_max − i)/2h.

    The current i is predicted past the delay, by the nominal model and its measured residual.
    """

    name, logs = "limiter", ("limiting",)

    limit: Setting[Vector]
    """i_max for each state, in A. It is 0 where there is no limit."""
    limited: tuple[int, ...]
    """The states that have a limit."""
    directions: Sparse[Matrix]
    """Row k is the change of u that moves current k, and if possible no other limited current."""

    @property
    def order_of_correction(self) -> tuple[int, ...]:
        """Correcting one current may disturb another, so several are gone over three times."""
        return self.limited if len(self.limited) == 1 else 3 * self.limited

    def start(self, design: Design) -> LimiterState:
        return LimiterState(np.zeros(len(self.limit)), np.zeros(len(self.limit)))

    def step(self, state: LimiterState, sample: Sample) -> tuple[LimiterState, Sample]:
        state, bias = self._filtered(state, sample)

        def mean_rate(z: Vector, u: Vector) -> tuple[Vector, Vector]:
            """Return dz/dt over a step by the midpoint rule, and the state in its middle."""
            z_middle = z + 0.5 * sample.h * (sample.M_inverse @ (sample.model.f(z, u) + bias))
            return sample.M_inverse @ (sample.model.f(z_middle, u) + bias), z_middle

        def one_step_on(k: Any, z: Vector) -> Vector:
            return z + sample.h * mean_rate(z, sample.past[sample.delay - 1 - k])[0]

        z_ahead = fold(one_step_on, sample.z, sample.delay)
        z_rate, z_middle = mean_rate(z_ahead, sample.u)
        gain = sample.M_inverse @ sample.model.jacobians(z_middle, sample.u)[1]
        least = APPROACH / sample.h * (-self.limit - z_ahead)
        most = APPROACH / sample.h * (self.limit - z_ahead)
        # A law without saturation may ask for more than the control's limits.
        low, high = np.minimum(sample.low, sample.u), np.maximum(sample.high, sample.u)

        u, limiting = sample.u, np.False_
        for k in self.order_of_correction:
            rate = z_rate[k] + gain[k] @ (u - sample.u)
            excess = rate - np.clip(rate, least[k], most[k])
            authority = gain[k] @ self.directions[k]
            acts = (self.limit[k] != 0) & (excess != 0) & (authority != 0)
            u = np.where(acts, np.clip(u - self.directions[k] * (excess / authority), low, high), u)
            limiting = limiting | acts
        return state, replace(sample, u=u, u_unlimited=sample.u).logging(limiting=limiting)

    def _filtered(self, state: LimiterState, sample: Sample) -> tuple[LimiterState, Vector]:
        """Filter the residual at two bandwidths, and use the one that predicts the larger current.

        In a transient, an error in L cannot be told from a voltage source.
        """
        is_limited = np.isin(np.arange(len(self.limit)), self.limited)
        residual, quick_gain = sample.residual(), np.where(is_limited, QUICK, 1.0)
        quick = state.quick + np.where(
            sample.has_previous, quick_gain * (residual - state.quick), 0
        )
        slow = state.slow + np.where(
            sample.has_previous & is_limited, SLOW * (residual - state.slow), 0
        )
        bias = np.where(is_limited & ((slow - quick) * sample.z > 0), slow, quick)
        return LimiterState(quick, slow), bias
