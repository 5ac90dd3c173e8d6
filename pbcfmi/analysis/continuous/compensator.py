"""A transfer function as the controller, in continuous time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pbcfmi.analysis.continuous.sensing import AT_ONCE, SensorFunction
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.blocks.sampling import TransferFunction
from pbcfmi.control.controller import ControllerState
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.signals import Design
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Vector
from pbcfmi.plants.plant import signal_jacobians

NO_RAMP = 1e300
"""The slope of a set-point that has no ramp."""


@dataclass(frozen=True)
class CompensatorState:
    x: Vector
    y: Vector
    """The measurements. They lag by a trace, since one may change at once with u."""
    r: Vector
    """The set-points, as far as their ramps have come."""


@dataclass(frozen=True)
class AveragedCompensator:
    law: TransferFunction
    design: Design
    setpoints: Vector
    slopes: Vector
    by_z: Vector
    """The size of each measurement's derivative by each state."""
    lag: float
    regulated: tuple[int, ...]
    """The places of the measurements that have set-points. It has no current limit."""

    @classmethod
    def of(cls, structure: Structure, nominal: Nominal) -> Self:
        law, first = structure.law.continuous(nominal), structure.first
        assert isinstance(law, TransferFunction)
        at_first = first.values, first.z_star, first.u_star
        regulated = structure.sensors.regulated
        names = [structure.sensors.names[k] for k in regulated]
        by_z = np.abs(signal_jacobians(first.plant, names, *at_first)[0])
        setpoints, slopes = structure.setpoints.values(nominal), structure.slopes
        return cls(
            law,
            nominal.design,
            setpoints,
            np.where(slopes, slopes, NO_RAMP),
            by_z,
            AT_ONCE * structure.step,
            regulated,
        )

    @property
    def at_once(self) -> int:
        return 2 * len(self.setpoints)

    def start(self, measurements: Vector, z_rate: Vector) -> CompensatorState:
        y = measurements[list(self.regulated)]
        r = np.where(self.slopes < NO_RAMP, y, self.setpoints)
        return CompensatorState(self.law.start(self.design), y, r)

    def settled(self, state: ControllerState, sample: Sample, x: Vector) -> CompensatorState:
        return CompensatorState(x, sample.measurements[list(self.regulated)], self.setpoints)

    def scales(self, z_scale: Vector) -> CompensatorState:
        y_scale = np.where(self.by_z.any(axis=1), self.by_z @ z_scale, 1.0)
        return CompensatorState(np.full(len(self.law.start(self.design)), 1.0), y_scale, y_scale)

    def __call__(
        self, state: CompensatorState, measure: SensorFunction, is_limited: bool = True
    ) -> tuple[Vector, CompensatorState]:
        (A, B_e, B_w, C, D), design = self.law.state_space(), self.design
        x, error = state.x.reshape(len(A), len(state.r)), state.r - state.y
        v = C @ x + D * error
        w = self.law.limited(v, design)
        u = self.law.offset + w
        rates = CompensatorState(
            x=(A @ x + B_e[:, None] * error + B_w[:, None] * w).ravel(),
            y=(measure(u)[0][list(self.regulated)] - state.y) / self.lag,
            r=np.clip((self.setpoints - state.r) / self.lag, -self.slopes, self.slopes),
        )
        return u, rates
