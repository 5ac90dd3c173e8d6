"""A sampled controller: a list of blocks, and the memory that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import History, Sample
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing import Function
from pbcfmi.core.tracing.trees import Template, filled, flat

LOGS = ("y", "s", "E", "z_hat", "unreachable", "limiting")
"""The signals that blocks may log, in the order of a result's columns."""


@dataclass(frozen=True)
class ControllerState:
    has_started: float
    h_previous: float
    z_previous: Vector
    past: History
    blocks: dict[str, Any]
    """The state of each block, by its name."""


@dataclass(frozen=True)
class Controller:
    blocks: dict[str, Block[Any]]
    """They are run in this order."""
    design: Design
    r: Vector
    """The set-points, if it finds its own operating point."""
    sensors: int
    """The number of its readings. Unless a block finds the state from them, they are the state."""
    delay: Any
    """Whole samples from a measurement until its control acts."""
    predicts_delay: bool
    is_centred: bool
    precision: float = 1e-6

    def start(self) -> ControllerState:
        blocks = {name: block.start(self.design) for name, block in self.blocks.items()}
        past = History(np.tile(self.design.u_star, (self.delay + 2, 1)))
        return ControllerState(0.0, 0.0, np.zeros(len(self.design.z_star)), past, blocks)

    def settled(self, steady: SteadyState, h: float) -> ControllerState:
        blocks = {name: block.settled(self.design, steady) for name, block in self.blocks.items()}
        past = History(np.tile(steady.u, (self.delay + 2, 1)))
        return ControllerState(1.0, float(h), steady.z, past, blocks)

    def step(
        self,
        state: ControllerState,
        readings: Vector,
        h: float,
        entering: Callable[[Block[Any]], None] = lambda block: None,
    ) -> tuple[ControllerState, Sample]:
        """Take one measurement through the blocks. `entering` is called with each block first."""
        sample, states = self.sample(state, readings, h), {}
        for name, block in self.blocks.items():
            entering(block)
            states[name], sample = block.step(state.blocks[name], sample)
        if sample.u_unlimited is not None:
            for name, block in self.blocks.items():
                states[name] = block.anti_windup(state.blocks[name], states[name], sample)
        return ControllerState(1.0, h, sample.z, state.past.with_newest(sample.u), states), sample

    def sample(self, state: ControllerState, readings: Vector, h: float) -> Sample:
        """Return what the first block gets."""
        predicted_delay = self.delay if self.predicts_delay else 0
        n, m = len(self.design.z_star), len(self.design.u_star)
        z = readings if len(readings) == n else self.design.z_star
        return Sample(
            **self.design.values(),
            z=z,
            z_rate=np.zeros(n),
            readings=readings,
            h=h,
            h_previous=state.h_previous,
            z_previous=state.z_previous,
            past=state.past,
            is_first=np.equal(state.has_started, 0),
            delay=self.delay,
            predicted_delay=predicted_delay,
            lead=predicted_delay + 0.5 if self.is_centred else 0.0,
            precision=self.precision,
            r=self.r,
            r_offset=np.zeros(len(self.r)),
            is_ramping=np.False_,
            input_change=np.empty(0),
            e=np.zeros(n),
            virtual_load=np.zeros(n),
            u_star_shift=np.zeros(m),
            u=self.design.u_star,
        ).measuring(z)


def outputs(sample: Sample) -> Vector:
    """Return the controls, followed by the logged signals."""
    return np.hstack([sample.u, *(sample.logs[name] for name in LOGS if name in sample.logs)])


@lru_cache(maxsize=32)
def traced_step(template: Template[Controller]) -> Function:
    """Return (values, h, state, readings) ↦ (outputs, next state, whether it has failed)."""
    start = template.tree.start()

    def step(values: Vector, h: float, state: Vector, readings: Vector) -> tuple[Any, ...]:
        following, sample = template.with_values(values).step(filled(start, state), readings, h)
        return outputs(sample), flat(following), sample.has_failed

    return Function(step, len(template.values), (), len(flat(start)), template.tree.sensors)
