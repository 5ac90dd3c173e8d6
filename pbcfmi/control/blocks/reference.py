"""The reference generator: ramps, the voltage loop, and the operating point for the set-points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Guess, Setting, Sparse
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.nominal.operating_point import converged, newton_step
from pbcfmi.control.nominal.setpoints import Conditions
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.model import Model
from pbcfmi.plants.operating_point import MARGIN


@dataclass(frozen=True)
class RampState:
    r_ramped: Vector
    r_lost: Guess[Vector]


@dataclass(frozen=True)
class Ramp(Block[RampState]):
    """Move towards the set-points r with |dr/dt| ≤ ramp, from the first measurement S z + r_0."""

    name = "ramp"

    ramp: Setting[Vector]
    """The greatest slope of each set-point, in its unit per second. With 0, it jumps."""
    S: Sparse[Matrix | None]
    r_0: Sparse[Vector | None]
    regulated: tuple[int, ...] = ()
    """Without S and r_0, these are the places of the measurements that have the set-points."""

    def start(self, design: Design) -> RampState:
        return RampState(np.zeros(len(self.ramp)), np.zeros(len(self.ramp)))

    def restart(self, state: RampState, sample: Sample) -> tuple[RampState, Sample]:
        """Begin at the measured value."""
        r_measured = sample.measurements[list(self.regulated)]
        if self.S is not None:
            r_measured = self.S @ sample.z + self.r_0
        first = replace(self.start(sample), r_ramped=r_measured)
        return first, self.step(first, sample)[1]

    def step(self, state: RampState, sample: Sample) -> tuple[RampState, Sample]:
        jumps, reach, gap = self.ramp == 0, self.ramp * sample.h, sample.r - state.r_ramped
        stride = np.where(gap > 0, reach, -reach)

        def arrives_within(steps: Any) -> Any:
            reach_in_that_time = reach * steps
            return jumps | (np.abs(gap) <= reach_in_that_time)

        has_arrived = arrives_within(sample.timing.lead)
        r = np.where(has_arrived, sample.r, state.r_ramped + stride * sample.timing.lead)
        r_further, r_lost = compensated_sum(state.r_ramped, stride, state.r_lost)
        r_ramped = np.where(arrives_within(1), sample.r, r_further)
        return RampState(r_ramped, r_lost), replace(sample, r=r, is_ramping=~np.all(has_arrived))


@dataclass(frozen=True)
class VoltageLoop:
    """Have the operating point supply a virtual load of G_v (v* − v), with G_v = 2π f_v C.

    That is a conductance across the regulated capacitor, which draws nothing at the set-point.
    """

    voltage_loop: Setting[float]
    """Its bandwidth f_v, in Hz."""
    capacitors: tuple[int, ...]
    """The states that it regulates."""
    rows: tuple[int, ...]
    """Where each of those is among the set-points."""

    def load(self, model: Model, z: Vector, r: Vector, droop: "Droop | None") -> Vector:
        """Return the virtual load in each equation."""
        error = r[list(self.rows)] - z[list(self.capacitors)]
        conductance = 2 * np.pi * self.voltage_loop * model.mass[:, list(self.capacitors)]
        if droop:  # whose resistance is in series
            error = error / (1 + droop.droop * conductance[list(self.capacitors)].diagonal())
        return conductance @ error


@dataclass(frozen=True)
class Droop:
    """Lower a voltage's set-point by R_d i, where i is the current that the converter must feed.

    That is all else in the capacitor's equation, by the model and the estimate e.
    """

    droop: Setting[float]
    """The resistance R_d, in Ω."""
    capacitors: tuple[int, ...]
    rows: tuple[int, ...]
    feeding: tuple[int, ...]
    """The states that carry the converter's own current."""

    def lowered(self, r: Vector, model: Model, z: Vector, u: Vector, e: Vector) -> Vector:
        unfed = gathered([0.0 if k in self.feeding else x for k, x in enumerate(z)])
        i_load = dict(zip(self.rows, -(model.f(unfed, u) + e)[list(self.capacitors)], strict=True))
        return gathered([x - self.droop * i_load.get(k, 0.0) for k, x in enumerate(r)])


@dataclass(frozen=True)
class OperatingPoint:
    z_star: Vector
    u_star: Vector


@dataclass(frozen=True)
class ReferenceGenerator(Block[OperatingPoint]):
    """Follow the operating point, f(z*, u*) + e = 0 and S z* + r_0 = r, by a Newton step a sample.

    At a start, it iterates to the end.
    """

    name, logs = "reference", ("unreachable",)

    voltage_loop: VoltageLoop | None
    conditions: Conditions
    droop: Droop | None

    def start(self, design: Design) -> OperatingPoint:
        return OperatingPoint(design.z_star, design.u_star)

    def restart(self, state: OperatingPoint, sample: Sample) -> tuple[OperatingPoint, Sample]:
        """Find the operating point by Newton's method."""
        z_star, u_star, _ = converged(sample, *self._problem(sample), sample.precision)
        return OperatingPoint(z_star, u_star), replace(sample, z_star=z_star, u_star=u_star)

    def step(self, state: OperatingPoint, sample: Sample) -> tuple[OperatingPoint, Sample]:
        last = replace(sample, z_star=state.z_star, u_star=state.u_star)
        dz, du, is_held_back = newton_step(last, *self._problem(sample))
        z_star, u_star = state.z_star + dz, state.u_star + du
        # A long step that meets a limit has only overshot, and of a ramp only the end counts.
        is_short = np.all(np.abs(du) < MARGIN * (sample.high - sample.low))
        is_unreachable = is_held_back & is_short & ~sample.is_ramping
        moved = replace(sample, z_star=z_star, u_star=u_star, u_star_shift=du)
        return OperatingPoint(z_star, u_star), moved.logging(unreachable=is_unreachable)

    def _problem(self, sample: Sample) -> tuple[Conditions, Vector, Vector]:
        """Return the conditions, with the set-points r and the sources e."""
        conditions = self.conditions.given(sample.e, sample.input_change)
        r = sample.r
        if self.droop:
            r = self.droop.lowered(r, sample.model, sample.z, sample.u_star, sample.e)
        if not self.voltage_loop:
            return conditions, r, sample.e
        z_ahead = sample.state_after_the_delay()
        virtual_load = self.voltage_loop.load(sample.model, z_ahead, r, self.droop)
        return conditions, r, sample.e - virtual_load
