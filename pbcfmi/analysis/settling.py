"""Where a loop of one station settles, with all that its controller has beside the law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pbcfmi.analysis.averaged.controller import averaged
from pbcfmi.analysis.averaged.interface import Averaged, Instant
from pbcfmi.analysis.averaged.sensing import measurements
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.operating_point import LONGEST_STEP
from pbcfmi.control.signals import SteadyState
from pbcfmi.core.timing import Array, Matrix, Vector
from pbcfmi.core.tracing import Function
from pbcfmi.core.tracing.trees import Template, filled, flat
from pbcfmi.plants.dynamics import Dynamics, Readout
from pbcfmi.plants.model import state_scales

_NEWTON_ITERATIONS, _TRANSIENT_ITERATIONS = 25, 120


class Settled(NamedTuple):
    loop: ClosedLoop
    """Its nominal model has the operating point at which the controller has come to rest."""
    at: Equilibrium
    is_reached: bool
    """Whether that operating point meets the set-points."""
    matrix: Matrix
    """The system matrix of the continuous loop there."""


@dataclass(frozen=True)
class _Parts:
    plant: Dynamics
    sensed: tuple[int, ...] | Readout
    controller: Averaged
    overruled: tuple[int, ...]
    """The controls that a current limit sets, in the law's place."""


def settle(
    loop: ClosedLoop,
    step: float,
    held: Mapping[int, float] | None = None,
    overruled: tuple[int, ...] = (),
) -> Settled | None:
    """Return the equilibrium, whether it is stable or not, or None if none is found.

    The states `held` are on their limits, where the `overruled` controls keep them.
    """
    with np.errstate(all="ignore"):
        problem = _Problem(loop, step, held or {}, overruled)
        return problem.solved(time_step=np.inf) or problem.solved(time_step=step)


class _Problem:
    """Its unknowns are z, the controller's state, and the overruled controls."""

    def __init__(
        self, loop: ClosedLoop, step: float, held: Mapping[int, float], overruled: tuple[int, ...]
    ) -> None:
        (nominal,), (diagram,), plant = loop.nominal_models, loop.setup.diagrams, loop.setup.plant
        self._loop, self._held, self._step, design = loop, held, step, nominal.design
        self._readout = Readout.of(plant, diagram.sensors.names, loop.actual)
        self._controller = controller = averaged(diagram, nominal, step)
        sensed = tuple(nominal.station.states) if diagram.sensors.are_the_states else self._readout
        self._template = Template(_Parts(Dynamics.of(loop.model), sensed, controller, overruled))

        z, u, state = controller.guess(loop.model, self._readout)
        self._guess, self._n = np.concatenate([z, flat(state), u[list(overruled)]]), len(z)
        z_scale, self._range = state_scales(loop.model, design.z_star), design.high - design.low
        own_scales = flat(controller.scales(z_scale))
        self._scale = np.concatenate([z_scale, own_scales, self._range[list(overruled)]])
        self._states = len(self._scale) - len(overruled)

        # Anti-windup stops the integrators of the overruled controls wherever they are.
        self._is_moving = np.ones(len(self._scale))
        if overruled:
            law = diagram.law.continuous(nominal)
            gains = law.integrator_gains(law.start(design), design.at_rest())
            self._is_moving[len(z) + np.flatnonzero(gains[list(overruled)].any(axis=0))] = 0

    def solved(self, time_step: float) -> Settled | None:
        """Take ever longer steps of the backward Euler method. With no end, they are Newton's."""
        unknowns, scale, equations = self._guess, self._scale, _equations(self._template)
        held, is_state = np.eye(len(scale))[list(self._held)], np.arange(len(scale)) < self._states
        for _ in range(_NEWTON_ITERATIONS if time_step == np.inf else _TRANSIENT_ITERATIONS):
            values, ((J,), (u_by_unknowns,), *_) = equations.linearised(
                self._template.values, unknowns, fixed=1
            )
            now = Instant(values[1], values[0], *values[2:])
            misses = held @ unknowns - list(self._held.values())
            residual = np.append(now.rates, misses) * self._is_moving
            A = (
                np.vstack([J, held]) * self._is_moving[:, None] - np.diag(is_state / time_step)
            ) * scale
            if not (np.isfinite(A).all() and np.isfinite(residual).all()):
                return None
            sizes = np.where(A.any(axis=1), np.abs(A).max(axis=1), np.inf)
            step = np.linalg.lstsq(A / sizes[:, None], -residual / sizes, rcond=1e-14)[0]
            if time_step == np.inf and np.abs([*step, *residual / sizes]).max() < 1e-10:
                return self._settled(unknowns[: self._n], now, J[:, : self._states])
            move = max(
                np.abs(u_by_unknowns @ (scale * step) / self._range).max(), np.abs(step).max() / 5
            )
            unknowns = unknowns + scale * step / max(1.0, move / LONGEST_STEP)
            time_step *= 2 if move < LONGEST_STEP / 4 else 1
            time_step = np.inf if time_step > 1e8 * self._step else time_step
        return None

    def _settled(self, z: Vector, now: Instant, J: Matrix) -> Settled | None:
        try:
            matrix = _eliminated(J, self._scale[: self._states], self._controller.at_once)
        except np.linalg.LinAlgError:  # the control has no effect there, as with no line voltage
            return None
        loop = self._loop
        if loop.setup.diagrams[0].moves_reference:
            moved = replace(loop.nominal_models[0], z_star=now.z_star, u_star=now.u_star)
            loop = replace(loop, settled=moved)
        inside = SteadyState(self._readout(z, now.u), now.z, now.u, now.v, now.x, now.e, now.offset)
        at = Equilibrium(z, now.u, None, now.v, now.x, inside)
        return Settled(loop, at, not now.is_held_back, matrix)


def _eliminated(J: Matrix, scale: Vector, count: int) -> Matrix:
    """Return the system matrix without the last states, which follow the others at once."""
    J, kept = J * scale / scale[:, None], len(J) - count
    return J[:kept, :kept] - J[:kept, kept:] @ np.linalg.solve(J[kept:, kept:], J[kept:, :kept])


@lru_cache(maxsize=32)
def _equations(template: Template[_Parts]) -> Function:
    """Return (its values, the unknowns) ↦ (all rates, u, and the rest of an `Instant`)."""
    controller, overruled = template.tree.controller, template.tree.overruled
    n, m = len(controller.design.z_star), len(controller.design.u_star)
    shape = controller.scales(np.ones(n))
    states = n + len(flat(shape))

    def equations(values: Vector, unknowns: Vector) -> list[Array]:
        parts, (z, state, forced) = template.with_values(values), np.split(unknowns, [n, states])

        def applied(wanted: Vector) -> Vector:
            own = dict(zip(overruled, forced, strict=True))
            return np.stack([own.get(j, wanted[j]) for j in range(m)])

        (measure,) = measurements(parts.plant, z, [parts.sensed], [m])
        u, rates, *rest = parts.controller(filled(shape, state), measure, applied)
        return [np.concatenate([parts.plant.rate(z, u), flat(rates)]), u, *rest]

    return Function(equations, len(template.values), states + len(overruled))
