"""The voltage loop."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing.trees import Setting
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class VoltageLoop(Block[None]):
    """Have the operating point supply a virtual load of G_v (v* − v), with G_v = 2π f_v C.

    That is a conductance across the regulated capacitor, which draws nothing at the set-point.
    """

    name = "voltage loop"

    voltage_loop: Setting[float]
    """Its bandwidth f_v, in Hz."""
    capacitors: tuple[int, ...]
    """The states that it regulates."""
    rows: tuple[int, ...]
    """Where each of those is among the set-points."""

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        z_ahead = sample.state_after_the_delay()
        virtual_load = self.load(sample.model, z_ahead, sample.r - sample.r_offset)
        return None, replace(sample, virtual_load=virtual_load)

    def load(self, model: Model, z: Vector, r: Vector) -> Vector:
        """Return the virtual load in each equation."""
        error = r[list(self.rows)] - z[list(self.capacitors)]
        return 2 * np.pi * self.voltage_loop * (model.mass[:, list(self.capacitors)] @ error)
