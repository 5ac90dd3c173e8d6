"""Where a loop settles if its equilibrium is beyond a current limit."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from pbcfmi.analysis.equilibrium import Equilibrium, first_guess
from pbcfmi.codegen.symbols import gathered
from pbcfmi.control.blocks.block import Block, Sample
from pbcfmi.control.blocks.filter import LinearLimiter
from pbcfmi.control.blocks.sampling import LawState
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.controller import Controller
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.loop.period_map import Loop
from pbcfmi.loop.task import Task

Held = dict[int, float]
"""The limit of each state that is on it or beyond it, with the state's sign."""


def limits_passed(loop: Loop, z: Vector) -> Held:
    limits = np.full(len(z), np.inf)
    for task in loop.tasks:
        np.minimum.at(limits, task.nominal.converter.states, task.structure.limits)
    passed = np.flatnonzero(np.abs(z) > (1 + 1e-9) * limits).tolist()
    return {k: float(np.sign(z[k]) * limits[k]) for k in passed}


def on_the_limits(loop: Loop, passed: Held) -> tuple[Held, Equilibrium | None]:
    """Return the limits that hold their currents in a steady state, and that equilibrium.

    Holding one current may bring another back within its limit, so the fewest that do are taken.
    There is no equilibrium to name where it depends on the way there. That is so if the limiter
    stops more integrators than it holds currents.
    """
    (structure, nominal), *others = ((task.structure, task.nominal) for task in loop.tasks)
    if others or loop.is_a_system or not structure.limiter:
        return passed, None
    if isinstance(structure.limiter, LinearLimiter):
        return passed, _with_every_control_overruled(loop, passed)
    pending = [{k: limit} for k, limit in passed.items()]
    for held in pending:
        more = passed
        is_moved = (np.abs(structure.limiter.directions[list(held)]) > 1e-9).any(axis=0)
        if is_moved.sum() == len(held):
            task = _OverloadedTask(
                structure, nominal, (), held, tuple(np.flatnonzero(is_moved).tolist())
            )
            limited = replace(loop, tasks=(task,))
            if (x := limited.steady_state(first_guess(limited))) is None:
                continue
            if not (more := limits_passed(loop, z := limited.plant_state(x))):
                return held, Equilibrium(loop, z, limited.control(x))
        larger = (held | {k: limit} for k, limit in more.items() if k not in held)
        pending += [candidate for candidate in larger if candidate not in pending]
    return passed, None


def _with_every_control_overruled(loop: Loop, held: Held) -> Equilibrium | None:
    """Solve f(z, u) = 0 with these currents on their limits, if there is one for each control."""
    if len(held) != len(loop.u_star):
        return None
    n, states = len(loop.z_star), list(held)

    def residual(x: Vector) -> Vector:
        return np.append(loop.model.f(x[:n], x[n:]), x[states] - list(held.values()))

    solution = scipy.optimize.root(residual, np.append(loop.z_star, loop.u_star))
    return Equilibrium(loop, *np.split(solution.x, [n])) if solution.success else None


@dataclass(frozen=True)
class _OverruledLaw(Block[LawState]):
    """It stands for the law and its limiter, with no corner that Newton's method could catch on.

    A PI loop takes each overruled control, and holds a current on its limit. Its integrators follow
    the law's states in x.
    """

    name = "law"

    law: ContinuousLaw
    is_moving: Vector
    """Anti-windup stops the law's integrators of the overruled controls, and those have a 0."""
    states: tuple[int, ...]
    controls: tuple[int, ...]
    limits: Vector
    gain: Matrix

    def start(self, design: Design) -> LawState:
        return LawState.at(np.append(self.law.start(design), design.u_star[list(self.controls)]))

    def step(self, state: LawState, sample: Sample) -> tuple[LawState, Sample]:
        x, integrators = np.split(state.x, [len(self.is_moving)])
        v = self.law.output(x, sample)
        wanted = self.law.saturation(sample)(v)
        correction = self.gain @ (self.limits - sample.z[list(self.states)])
        overruling = dict(zip(self.controls, integrators + correction, strict=True))
        u = gathered([overruling.get(j, control) for j, control in enumerate(wanted)])
        x_rate = self.law.derivative(x, replace(sample, u_applied=u), wanted - v)
        dx = sample.h * self.is_moving * x_rate
        return state.plus(np.concatenate([dx, 0.1 * correction])), replace(sample, u=u)


@dataclass(frozen=True)
class _OverloadedTask(Task):
    held: Held = field(default_factory=dict)
    overruled: tuple[int, ...] = ()

    @cached_property
    def controller(self) -> Controller:
        usual = self.structure.controller(self.nominal, small_signal=True)
        design = self.nominal.design
        law = self.structure.law.continuous(self.nominal)
        states = list(self.held)
        controls = list(self.overruled)
        is_stopped = law.integrator_gains(law.start(design), design.at_the_operating_point())[
            controls
        ].any(axis=0)
        rate_by_u = design.M_inverse @ design.model.jacobians(design.z_star, design.u_star)[1]
        gain = 0.1 * np.linalg.pinv(self.period * rate_by_u[np.ix_(states, controls)])
        limits = np.array(list(self.held.values()))
        block = _OverruledLaw(
            law, np.where(is_stopped, 0.0, 1.0), tuple(states), self.overruled, limits, gain
        )
        return replace(usual, blocks=usual.blocks | {"law": block})
