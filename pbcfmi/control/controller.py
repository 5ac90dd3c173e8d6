"""A sampled controller: a list of blocks, and the memory that they share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pbcfmi.codegen import Function, all_finite
from pbcfmi.codegen.trees import COUNT, FLAG, GUESS, Flag, Template, filled, flat, leaves
from pbcfmi.control.blocks.block import Block, History, Previous, Sample, Timing
from pbcfmi.control.blocks.pll import PhaseLockedLoop
from pbcfmi.control.blocks.supervisor import Supervisor
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Vector

LOGS = (
    "y",
    "s",
    "of_the_law",
    "E",
    "z_hat",
    "theta",
    "unreachable",
    "limiting",
    "stuck_sensor",
    *Supervisor.logs,
)
"""The signals that blocks may log, in the order of a result's columns."""

Entering = Callable[[str, object], None]
"""It is called before each part of a step, with a title and with what has a docstring for it."""


def _unheard(title: str, documented: object) -> None:
    pass


@dataclass(frozen=True)
class ControllerState:
    has_started: Flag
    """Whether it is in control, with the gates on."""
    is_restart: Flag
    """Whether its next start will follow a time with the gates off."""
    has_previous: Flag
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
    """The number of its measurements. They are the state, unless a block finds that from them."""
    delay: Any
    """Whole samples from a measurement until its control acts."""
    predicts_delay: bool
    is_centred: bool
    precision: float = 1e-6
    monitors: int = 0
    """How many more measurements follow those, which only the supervisor looks at."""

    @property
    def supervisor(self) -> Supervisor | None:
        return self.blocks.get(Supervisor.name)  # type: ignore[return-value]

    def start(self) -> ControllerState:
        blocks = {name: block.start(self.design) for name, block in self.blocks.items()}
        past = History(np.tile(self.design.u_star, (self.delay + 2, 1)))
        no, z = np.False_, np.zeros(len(self.design.z_star))
        return ControllerState(no, no, no, 0.0, z, past, blocks)

    def settled(self, design: Design, at: Settled) -> ControllerState:
        """Return its state if the loop had settled there, with the operating point of `design`."""
        blocks = {name: block.settled(design, at) for name, block in self.blocks.items()}
        past = History(np.tile(at.u, (self.delay + 2, 1)))
        return ControllerState(np.True_, np.False_, np.True_, 0.0, at.z, past, blocks)

    def take(
        self, state: ControllerState, measurements: Vector, h: float
    ) -> tuple[ControllerState, Sample]:
        """Take one sample. Compiled code has these lines in C, and traces the methods they call."""
        if self.admits(state, measurements):
            if not state.has_started:
                state = self.restarted(state, measurements, h)
            following, sample = self.step(state, measurements, h)
            if not (self.supervisor and sample.has_failed):
                return following, sample
        return self.standing_by(state, measurements, h)

    def admits(self, state: ControllerState, measurements: Vector) -> Any:
        """Return whether the law may run on these measurements."""
        if not self.supervisor:
            return np.True_
        return self.supervisor.admits(
            state.blocks[Supervisor.name], measurements, state.has_started
        )

    def restarted(
        self, state: ControllerState, measurements: Vector, h: float, entering: Entering = _unheard
    ) -> ControllerState:
        """Return the state from which the blocks take their first step."""
        first = replace(state, has_previous=np.False_)
        sample, states = self.sample(first, measurements, h), {}
        for name, block in self.blocks.items():
            entering(name, block.restart if "restart" in vars(type(block)) else block)
            states[name], sample = block.restart(state.blocks[name], sample)
        entering("history", History.holding)
        u_before = np.where(sample.is_bumpless, sample.u_star, state.past[0])
        return replace(first, z_previous=sample.z, past=state.past.holding(u_before), blocks=states)

    def step(
        self, state: ControllerState, measurements: Vector, h: float, entering: Entering = _unheard
    ) -> tuple[ControllerState, Sample]:
        """Take the measurements through the blocks."""
        sample, states = self.sample(state, measurements, h), {}
        for name, block in self.blocks.items():
            entering(name, block)
            states[name], sample = block.step(state.blocks[name], sample)
        if sample.u_unlimited is not None:
            entering("anti-windup", self.blocks["law"].anti_windup)
            for name, block in self.blocks.items():
                states[name] = block.anti_windup(state.blocks[name], states[name], sample)
        if isinstance(pll := self.blocks.get(PhaseLockedLoop.name), PhaseLockedLoop):
            entering("frame", pll.in_the_models_frame)
            sample = replace(sample, u=pll.in_the_models_frame(state.blocks[pll.name], sample.u))
        if self.supervisor:
            entering("result", _is_sound)
            is_sound = _is_sound(sample, states)
            sample = replace(sample, has_failed=~is_sound)
        past, yes = state.past.with_newest(sample.u), np.True_
        return ControllerState(yes, state.is_restart, yes, h, sample.z, past, states), sample

    def standing_by(
        self, state: ControllerState, measurements: Vector, h: float
    ) -> tuple[ControllerState, Sample]:
        """Hold the last control or switch the gates off, since the law has given no control.

        No other block's state moves, so none can wind up.
        """
        assert self.supervisor
        supervising, sample = self.supervisor.stand_by(
            state.blocks[Supervisor.name], self.sample(state, measurements, h), state.has_started
        )
        gates_on = sample.logs["gates_on"]
        following = replace(
            state,
            has_started=gates_on,
            is_restart=~gates_on,
            has_previous=np.False_,
            past=state.past.with_newest(sample.u),
            blocks=state.blocks | {Supervisor.name: supervising},
        )
        return following, sample

    def commanded(self, state: ControllerState, is_enabled: Any) -> ControllerState:
        """Return the state once the controller has been enabled or disabled."""
        assert self.supervisor
        supervising = self.supervisor.commanded(state.blocks[Supervisor.name], is_enabled)
        return replace(
            state,
            has_started=state.has_started & is_enabled,
            is_restart=np.True_,
            blocks=state.blocks | {Supervisor.name: supervising},
        )

    def sample(self, state: ControllerState, raw_measurements: Vector, h: float) -> Sample:
        """Return what the first block gets."""
        predicted_delay = self.delay if self.predicts_delay else 0
        n, m = len(self.design.z_star), len(self.design.u_star)
        measurements = raw_measurements[: self.sensors]
        z = measurements if len(measurements) == n else self.design.z_star
        return Sample(
            **self.design.values(),
            z=z,
            z_rate=np.zeros(n),
            measurements=measurements,
            raw_measurements=raw_measurements,
            h=h,
            timing=Timing(
                self.delay, predicted_delay, predicted_delay + 0.5 if self.is_centred else 0.0
            ),
            previous=Previous(state.has_previous, state.h_previous, state.z_previous),
            past=state.past,
            precision=self.precision,
            is_bumpless=state.is_restart if self.supervisor else np.False_,
            r=self.r,
            input_change=np.empty(0),
            e=np.zeros(n),
            u_star_shift=np.zeros(m),
            u=self.design.u_star,
        ).measuring(z)


def _is_sound(sample: Sample, states: dict[str, Any]) -> Any:
    """The law must have converged, and all that it gives and keeps must be finite."""
    kept = (x.value for x in leaves(states) if x.role not in (FLAG, COUNT, GUESS))
    values = np.hstack([sample.u, sample.z, *map(np.ravel, kept)])
    return np.logical_not(sample.has_failed) & all_finite(values)


def outputs(sample: Sample, count: int = 0) -> Vector:
    """Return the controls, followed by the logged signals.

    On stand-by only the supervisor logs, so zeros stand for the others, to make `count` in all.
    """
    logged = np.hstack([np.empty(0), *(sample.logs[name] for name in LOGS if name in sample.logs)])
    return np.hstack([sample.u, np.zeros(max(count - len(sample.u) - len(logged), 0)), logged])


@lru_cache(maxsize=32)
def traced_step(template: Template[Controller]) -> Function:
    """Return (values, h, state, measurements) ↦ (outputs, next state, whether it has failed)."""
    start, measurements = template.tree.start(), template.tree.sensors + template.tree.monitors

    def step(values: Vector, h: float, state: Vector, measurements: Vector) -> tuple[Any, ...]:
        following, sample = template.with_values(values).step(filled(start, state), measurements, h)
        return outputs(sample), flat(following), sample.has_failed

    return Function(step, len(template.values), (), len(flat(start)), measurements)
