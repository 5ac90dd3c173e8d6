"""The reference generator: ramps of the set-points, and the operating point that meets them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.operating_point import newton_step
from pbcfmi.control.sample import Sample
from pbcfmi.control.setpoints import Conditions
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import iterate
from pbcfmi.core.tracing.trees import Setting, Sparse
from pbcfmi.plants.operating_point import MARGIN

FIRST_ITERATIONS = 40


@dataclass(frozen=True)
class RampState:
    r_ramped: Vector


@dataclass(frozen=True)
class Ramp(Block[RampState]):
    """Move towards the set-points r with |dr/dt| ≤ ramp, from the first measurement S z + r_0."""

    name = "ramp"

    ramp: Setting[Vector]
    """The greatest slope of each set-point, in its unit per second. With 0, it jumps."""
    S: Sparse[Matrix | None]
    r_0: Sparse[Vector | None]
    """Both are None if the readings are the regulated signals themselves."""

    def start(self, design: Design) -> RampState:
        return RampState(np.zeros(len(self.ramp)))

    def step(self, state: RampState, sample: Sample) -> tuple[RampState, Sample]:
        measured = sample.readings if self.S is None else self.S @ sample.z + self.r_0
        r_now = np.where(sample.is_first, measured, state.r_ramped)

        def after(steps: Any) -> Vector:
            reach = self.ramp * sample.h * steps
            return np.where(
                self.ramp != 0, np.clip(sample.r, r_now - reach, r_now + reach), sample.r
            )

        r = after(sample.lead)
        return RampState(after(1)), replace(sample, r=r, is_ramping=np.any(r != sample.r))


@dataclass(frozen=True)
class OperatingPoint:
    z_star: Vector
    u_star: Vector


@dataclass(frozen=True)
class ReferenceGenerator(Block[OperatingPoint]):
    """Follow the operating point, f(z*, u*) + e = 0 and S z* + r_0 = r, by a Newton step a sample.

    In the first sample, it iterates to the end.
    """

    name, logs = "reference", ("unreachable",)

    conditions: Conditions

    def start(self, design: Design) -> OperatingPoint:
        return OperatingPoint(design.z_star, design.u_star)

    def step(self, state: OperatingPoint, sample: Sample) -> tuple[OperatingPoint, Sample]:
        conditions = self.conditions.given(sample.e, sample.input_change)
        r, e = sample.r - sample.r_offset, sample.e - sample.virtual_load

        def improve(z_star: Vector, u_star: Vector, *_: Any) -> tuple[tuple[Any, ...], Any]:
            at = replace(sample, z_star=z_star, u_star=u_star)
            dz, du, is_held_back = newton_step(at, conditions, r, e)
            z_star_next, u_star_next = z_star + dz, u_star + du
            size = np.max(np.abs(du) / (sample.high - sample.low))
            is_done = ~sample.is_first | (size < sample.precision**2)
            return (z_star_next, u_star_next, size, is_held_back), is_done

        first = (state.z_star, state.u_star, 0.0, np.False_)
        (z_star, u_star, size, is_held_back), _ = iterate(improve, first, FIRST_ITERATIONS)
        # A long step that meets a limit has only overshot, and of a ramp only the end counts.
        is_at_a_limit = is_held_back & (size < MARGIN) & ~sample.is_ramping
        unreachable = is_at_a_limit | (sample.is_first & (size > sample.precision))
        moved = replace(sample, z_star=z_star, u_star=u_star, u_star_shift=u_star - state.u_star)
        return OperatingPoint(z_star, u_star), moved.logging(unreachable=unreachable)
