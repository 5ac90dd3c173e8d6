"""A transfer function as the controller, in continuous time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pbcfmi.analysis.averaged.interface import NO_RAMP, Instant, Overruling
from pbcfmi.analysis.averaged.sensing import AT_ONCE, Measurement
from pbcfmi.control.blocks.compensator import TransferFunction
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Vector
from pbcfmi.plants.dynamics import Readout
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import signal_jacobians


@dataclass(frozen=True)
class CompensatorState:
    x: Vector
    y: Vector
    """The readings. They lag by a trace, since one may change at once with u."""
    r: Vector
    """The set-points, as far as their ramps have come."""


@dataclass(frozen=True)
class AveragedCompensator:
    law: TransferFunction
    design: Design
    setpoints: Vector
    slopes: Vector
    by_z: Vector
    """The size of each reading's derivative by each state."""
    lag: float

    @classmethod
    def of(cls, diagram: Diagram, nominal: Nominal, step: float) -> Self:
        law, first = diagram.law.continuous(nominal), diagram.first
        assert isinstance(law, TransferFunction)
        at_first = first.values, first.z_star, first.u_star
        by_z = np.abs(signal_jacobians(first.plant, diagram.sensors.names, *at_first)[0])
        setpoints, slopes = diagram.setpoints.values(nominal), diagram.slopes
        return cls(
            law, nominal.design, setpoints, np.where(slopes, slopes, NO_RAMP), by_z, AT_ONCE * step
        )

    @property
    def at_once(self) -> int:
        return 2 * len(self.setpoints)

    def start(self, readings: Vector, z_rate: Vector) -> CompensatorState:
        r = np.where(self.slopes < NO_RAMP, readings, self.setpoints)
        return CompensatorState(self.law.start(self.design), readings, r)

    def guess(self, plant: Model, readout: Readout) -> tuple[Vector, Vector, CompensatorState]:
        design, x = self.design, self.law.holding(self.design.u_star)
        return design.z_star, design.u_star, CompensatorState(x, self.setpoints, self.setpoints)

    def scales(self, z_scale: Vector) -> CompensatorState:
        y_scale = np.where(self.by_z.any(axis=1), self.by_z @ z_scale, 1.0)
        return CompensatorState(np.full(len(self.law.start(self.design)), 1.0), y_scale, y_scale)

    def __call__(
        self, state: CompensatorState, measure: Measurement, overruled: Overruling | None = None
    ) -> Instant:
        (A, B_e, B_w, C, D), design = self.law.state_space(), self.design
        x, error = state.x.reshape(len(A), len(state.r)), state.r - state.y
        v = C @ x + D * error
        w = self.law.limited(v, design)
        u = self.law.offset + w
        rates = CompensatorState(
            x=(A @ x + B_e[:, None] * error + B_w[:, None] * w).ravel(),
            y=(measure(u)[0] - state.y) / self.lag,
            r=np.clip((self.setpoints - state.r) / self.lag, -self.slopes, self.slopes),
        )
        z, v_all, nothing = design.z_star, self.law.offset + v, np.empty(0)
        return Instant(u, rates, v_all, state.x, z, 0 * z, nothing, z, design.u_star, False)
