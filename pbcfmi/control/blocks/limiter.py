"""The current limit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen import fold
from pbcfmi.codegen.trees import Setting, Sparse
from pbcfmi.control.blocks.block import Block, Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Matrix, Vector

APPROACH = 0.5
"""The fraction of its distance to the limit that a current may cover in one step."""
_NO_LIMIT = 1e30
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
    law_saturates: bool
    """If not, it may ask for more than the control's limits."""

    @property
    def order_of_correction(self) -> tuple[int, ...]:
        """Correcting one current may disturb another, so several are gone over three times."""
        return self.limited if len(self.limited) == 1 else 3 * self.limited

    def start(self, design: Design) -> LimiterState:
        return LimiterState(np.zeros(len(self.limit)), np.zeros(len(self.limit)))

    def step(self, state: LimiterState, sample: Sample) -> tuple[LimiterState, Sample]:
        state, bias = self._filtered(state, sample)
        h_per_M = sample.h * sample.M_inverse
        half_h_per_M = 0.5 * h_per_M

        def change_over_a_step(z: Vector, u: Vector) -> tuple[Vector, Vector]:
            """Return that of the state by the midpoint rule, and the state in the step's middle."""
            euler = h_per_M @ (sample.model.f(z, u) + bias)
            half_h_A = half_h_per_M @ sample.model.jacobians(z, u)[0]
            return euler + half_h_A @ euler, z + 0.5 * euler

        def one_step_on(k: Any, z_ahead: Vector) -> Vector:
            return (
                z_ahead + change_over_a_step(z_ahead, sample.past[sample.timing.delay - 1 - k])[0]
            )

        z_ahead = fold(one_step_on, sample.z, sample.timing.delay)
        dz_ahead, z_acting = change_over_a_step(z_ahead, sample.u)
        dz_by_u = h_per_M @ sample.model.jacobians(z_acting, sample.u)[1]
        i_max = np.where(self.limit != 0, self.limit, _NO_LIMIT)
        reach = APPROACH * i_max
        low, high = sample.low, sample.high
        if not self.law_saturates:
            low, high = np.minimum(low, sample.u), np.maximum(high, sample.u)

        u, is_limiting = sample.u, np.False_
        for k in self.order_of_correction:
            # The current may change by as much as keeps this within its reach.
            heading = dz_ahead[k] + dz_by_u[k] @ (u - sample.u) + APPROACH * z_ahead[k]
            size = np.abs(heading)
            authority = dz_by_u[k] @ self.directions[k]
            acts = (size > reach[k]) & (authority != 0)
            correction = np.where(acts, heading * (size - reach[k]) / (size * authority), 0.0)
            u = np.clip(u - self.directions[k] * correction, low, high)
            is_limiting = is_limiting | acts
        return state, replace(sample, u=u, u_unlimited=sample.u).logging(limiting=is_limiting)

    def _filtered(self, state: LimiterState, sample: Sample) -> tuple[LimiterState, Vector]:
        """Filter the residual at two bandwidths, and use the one that predicts the larger current.

        In a transient, an error in L cannot be told from a voltage source.
        """
        is_limited = np.isin(np.arange(len(self.limit)), self.limited)
        # A sample with none before it has no residual, and leaves both filters as they are.
        residual = np.where(sample.previous.exists, sample.residual(), state.quick)
        quick = np.where(is_limited, state.quick + QUICK * (residual - state.quick), residual)
        slow_filtered = state.slow + np.where(is_limited, SLOW, 0.0) * (residual - state.slow)
        slow = np.where(sample.previous.exists, slow_filtered, state.slow)
        bias = np.where(is_limited & ((slow - quick) * sample.z > 0), slow, quick)
        return LimiterState(quick, slow), bias
