"""Where a closed loop settles, however wrong its controllers' estimates are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.codegen.trees import leaves
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.controller import ControllerState
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.nominal.operating_point import nearest
from pbcfmi.control.structure import UNREACHABLE
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.loop.period_map import Loop
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import converters
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, form_of


@dataclass(frozen=True)
class PowerFlow:
    """The converters' power balances at equilibrium, P_loss γ = P_net.

    Without leakage, each converter settles at a multiple γ of its operating point z*.
    The states that no control touches, such as a cable's currents, are eliminated.
    """

    P_net: Vector
    P_loss: Matrix
    directions: Matrix
    offset: Vector

    def state(self, gamma: Vector) -> Vector:
        return self.directions @ gamma + self.offset


def papers_form(model: Model) -> PortHamiltonian | None:
    """Return its form if that has no switched source and no constant power, as in the paper."""
    form = form_of(model)
    return form if form and not (form.E_u.any() or form.P.any()) else None


def power_flow(loop: Loop, model: Model) -> PowerFlow | None:
    """Return None unless y = 0 leaves each converter one degree of freedom, as in the paper."""
    form = papers_form(model)
    if loop.is_a_system or not (form and papers_form(loop.tasks[0].nominal.model)):
        return None
    parts, n = converters(loop.plant), len(form.M)
    switched = np.zeros((n, len(parts)))
    is_free = np.ones(n, dtype=bool)
    for k, converter in enumerate(parts):
        is_switched = form.J[1:][converter.controls].any(axis=(0, 1))
        if is_switched.sum() != len(converter.controls) + 1:
            return None
        switched[is_switched, k] = loop.z_star[is_switched]
        is_free &= ~is_switched

    F = form.J[0] - form.R
    try:
        inverse = np.linalg.inv(F[np.ix_(is_free, is_free)])
    except np.linalg.LinAlgError:
        return None
    directions, offset = switched.copy(), np.zeros(n)
    directions[is_free] = -inverse @ F[is_free] @ switched
    offset[is_free] = -inverse @ form.E[is_free]
    P_net, P_loss = switched.T @ (F @ offset + form.E), -switched.T @ F @ directions
    return PowerFlow(P_net, P_loss, directions, offset)


@dataclass(frozen=True)
class Equilibrium:
    loop: Loop
    """If its controller adapts, its nominal model has the operating point on which that settles."""
    z: Vector
    u: Vector
    state: Vector | None = None
    """The fixed point of the period map. It is None if the law cannot give u."""
    gamma: Vector | None = None
    """The factor γ of each converter, which settles at z = γ z*. It is None with leakage."""

    @cached_property
    def inside(self) -> list[tuple[ControllerState, Sample]]:
        """These are the states and signals of each controller's blocks."""
        assert self.state is not None
        return [
            task.inside(state, measurements)
            for task, state, measurements in self.loop.each_task(self.state)
        ]

    @property
    def is_reached(self) -> bool:
        """Whether the set-points are within reach. Only a loop that adapts can find otherwise."""
        adapts = self.state is not None and self.loop.adapts
        return not (adapts and any(sample.logs.get(UNREACHABLE) for _, sample in self.inside))

    @cached_property
    def law_states(self) -> list[Vector]:
        """These are the states of the continuous laws. That of a filter settles at 0."""
        states = []
        for task, (state, _) in zip(self.loop.tasks, self.inside, strict=True):
            order = len(task.structure.law.continuous(task.nominal).start(task.nominal.design))
            x = leaves(state.blocks["law"])[0].value
            states.append(np.pad(x, (0, order - len(x))))
        return states

    @cached_property
    def point(self) -> tuple[Vector, Vector, Vector]:
        """These are z, the controls v before saturation, and the laws' states."""
        each = zip(self.loop.tasks, self.law_states, self.inside, strict=True)
        v = [
            task.structure.law.continuous(task.nominal).output(
                x, replace(sample, z_rate=0 * sample.z)
            )
            for task, x, (_, sample) in each
        ]
        if self.gamma is not None:  # then y = 0, where a high K_P would amplify its rounding
            v = [x[: len(u)] for x, u in zip(self.law_states, v, strict=True)]
        return self.z, np.concatenate(v), np.concatenate(self.law_states)

    def with_laws(self, laws: Sequence[ControlLaw]) -> "Equilibrium":
        """Return it for other gains, which under an estimator do not move the steady state."""
        return replace(self, loop=self.loop.with_laws(laws))


def find_equilibrium(loop: Loop) -> Equilibrium | None:
    """Return the steady state of the period map, or None if none is found."""
    if without_leakage := _by_the_power_balance(loop):
        return without_leakage
    if (x := loop.steady_state(first_guess(loop))) is None:
        return None
    at = Equilibrium(loop, loop.plant_state(x), loop.control(x), x)
    if not loop.adapts:
        return at
    moved = (
        replace(task, nominal=replace(task.nominal, z_star=sample.z_star, u_star=sample.u_star))
        for task, (_, sample) in zip(loop.tasks, at.inside, strict=True)
    )
    return replace(at, loop=replace(loop, tasks=tuple(moved)))


def first_guess(loop: Loop) -> Vector:
    """An estimator removes the droop, so the guess is then the actual plant's operating point."""
    z, u = loop.z_star, loop.u_star
    structure, nominal = loop.tasks[0].structure, loop.tasks[0].nominal
    if structure.has_estimator and not loop.is_a_system:
        actual, r = replace(nominal.design, model=loop.model), structure.setpoints.values(nominal)
        if nearby := nearest(actual, structure.conditions(nominal), r, 0 * z):
            z, u = nearby[0].z_star, nearby[0].u_star
    return loop.state(z, u, u, z, u)


def _by_the_power_balance(loop: Loop) -> Equilibrium | None:
    """Return the equilibrium of a plain law with no leakage, or None for any other law.

    Its integrators force y = 0, and Proposition 3 gives the rest in closed form. That also shows
    what control it would need, where it has no steady state within the limits.
    """
    passive = PassiveControllers.of(loop) if loop.is_plain else None
    if not passive or any(law.G is not None for law in passive.laws):
        return None
    if (passive.K_I @ passive.K_L).any() or not (flow := power_flow(loop, loop.model)):
        return None
    try:
        gamma = np.linalg.solve(flow.P_loss, flow.P_net)
        u = loop.model.control(z := flow.state(gamma))
    except np.linalg.LinAlgError:
        return None
    v = passive.inverse(u)
    x = None if v is None else loop.state(z, u, v, loop.z_star, loop.u_star)
    return Equilibrium(loop, z, u, x, gamma)
