"""Where a loop of one station settles, with all that its controller has beside the law."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.analysis.averaged.controller import AveragedController, AveragedState, ReferenceState
from pbcfmi.analysis.averaged.sensing import measurements
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.operating_point import LONGEST_STEP, nearest
from pbcfmi.control.signals import Design, SteadyState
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
    controller: AveragedController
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
    problem = _Problem(loop, step, held or {}, overruled)
    with np.errstate(all="ignore"):
        first = problem.guess()
        return problem.solved(first, np.inf) or problem.solved(first, step)


class _Problem:
    """Its unknowns are z, the controller's state, and the overruled controls."""

    def __init__(
        self, loop: ClosedLoop, step: float, held: Mapping[int, float], overruled: tuple[int, ...]
    ) -> None:
        (nominal,), (diagram,), plant = loop.nominal_models, loop.setup.diagrams, loop.setup.plant
        self._loop, self._held, self._overruled, self._step = loop, held, list(overruled), step
        self._readout = Readout.of(plant, diagram.sensors.names, loop.actual)
        self._controller = replace(AveragedController.of(diagram, nominal, step), limiter=None)
        sensed = tuple(nominal.station.states) if diagram.sensors.are_the_states else self._readout
        self._template = Template(
            _Parts(Dynamics.of(loop.model), sensed, self._controller, overruled)
        )

        design = self._design = nominal.design
        z_scale, self._range = state_scales(loop.model, design.z_star), design.high - design.low
        self._shape = self._controller.scales(z_scale)
        self._scale = np.concatenate([z_scale, flat(self._shape), self._range[self._overruled]])
        self._n, self._states = len(z_scale), len(self._scale) - len(overruled)

        # Anti-windup stops the integrators of the overruled controls wherever they are.
        self._is_moving = np.ones(len(self._scale))
        if overruled:
            law = self._controller.law
            gains = law.integrator_gains(law.start(design), design.at_rest())
            self._is_moving[self._n + np.flatnonzero(gains[self._overruled].any(axis=0))] = 0

    def guess(self) -> Vector:
        """With an estimator, the plant should be where it meets the set-points."""
        controller, design, at = self._controller, self._design, self._design
        reference, estimates = controller.reference, len(controller.sensing.Gamma)
        if reference and estimates:
            actual = replace(design, model=self._loop.model)
            found = nearest(actual, reference.conditions, reference.setpoints, 0 * design.z_star)
            at = found[0] if found else design
        z, u = at.z_star, at.u_star
        readings = self._readout(z, u)
        first = controller.sensing.start(design, readings, 0 * z)
        model = controller.sensing.estimate(first, design, readings).model
        sensing = controller.sensing.start(replace(design, z_star=z), readings, -model.f(z, u))
        state = replace(self._controller.zero_state, sensing=sensing)
        if reference:
            own = ReferenceState(np.zeros(reference.offsets), reference.setpoints, z, u)
            state = replace(state, reference=own)
        else:
            state = replace(state, x=controller.law.start(design))
        return np.concatenate([z, flat(state), u[self._overruled]])

    def solved(self, unknowns: Vector, time_step: float) -> Settled | None:
        """Take ever longer steps of the backward Euler method. With no end, they are Newton's."""
        scale, is_state = self._scale, np.arange(len(unknowns)) < self._states
        for _ in range(_NEWTON_ITERATIONS if time_step == np.inf else _TRANSIENT_ITERATIONS):
            (rates, u, *signals), (by_unknowns, u_by_unknowns) = self._linearised(unknowns)
            held = np.eye(len(unknowns))[list(self._held)]
            residual = (
                np.append(rates, held @ unknowns - list(self._held.values())) * self._is_moving
            )
            jacobian = np.vstack([by_unknowns, held]) * self._is_moving[:, None]
            A = (jacobian - np.diag(is_state / time_step)) * scale
            sizes = np.abs(A).max(axis=1)
            sizes[sizes == 0] = np.inf
            if not (np.isfinite(A).all() and np.isfinite(residual).all()):
                return None
            step = scale * np.linalg.lstsq(A / sizes[:, None], -residual / sizes, rcond=1e-14)[0]
            is_small = np.abs(step / scale).max() < 1e-10 and np.abs(residual / sizes).max() < 1e-9
            if is_small and time_step == np.inf:
                return self._settled(
                    unknowns + step, u + u_by_unknowns @ step, signals, by_unknowns
                )
            move = max(
                np.abs(u_by_unknowns @ step / self._range).max(), np.abs(step / scale).max() / 5
            )
            unknowns = unknowns + step / max(1.0, move / LONGEST_STEP)
            time_step *= 2 if move < LONGEST_STEP / 4 else 1
            time_step = np.inf if time_step > 1e8 * self._step else time_step
        return None

    def _linearised(self, unknowns: Vector) -> tuple[list[Any], list[Matrix]]:
        equations = _equations(self._template)
        values, jacobians = equations.linearised(self._template.values, unknowns, fixed=1)
        return values, [jacobians[0][0], jacobians[1][0]]

    def _settled(self, unknowns: Vector, u: Vector, signals: list[Any], J: Matrix) -> Settled:
        v, x, z_hat, e, is_held_back = signals
        loop, z = self._loop, unknowns[: self._n]
        reference = filled(self._shape, unknowns[self._n : self._states]).reference
        if self._controller.reference:
            moved = {"z_star": reference.z_star, "u_star": reference.u_star}
            loop = replace(loop, settled=replace(loop.nominal_models[0], **moved))
        steady = SteadyState(self._readout(z, u), z_hat, u, v, x, e, reference.offset)
        at_once = len(flat(reference)) - len(reference.offset)
        matrix = _eliminated(J[:, : self._states], self._scale[: self._states], at_once)
        return Settled(loop, Equilibrium(z, u, None, v, x, steady), not is_held_back, matrix)


def _eliminated(J: Matrix, scale: Vector, count: int) -> Matrix:
    """Return the system matrix without the last states, which follow the others at once."""
    J, kept = J * scale / scale[:, None], len(J) - count
    return J[:kept, :kept] - J[:kept, kept:] @ np.linalg.solve(J[kept:, kept:], J[kept:, :kept])


@lru_cache(maxsize=32)
def _equations(template: Template[_Parts]) -> Function:
    design: Design = template.tree.controller.design
    shape: AveragedState = template.tree.controller.zero_state
    n, m, overruled = len(design.z_star), len(design.u_star), template.tree.overruled
    states = n + len(flat(shape))

    def equations(values: Vector, unknowns: Vector) -> list[Array]:
        parts, (z, state, forced) = template.with_values(values), np.split(unknowns, [n, states])

        def applied(wanted: Vector) -> Vector:
            own = dict(zip(overruled, forced, strict=True))
            return np.stack([own.get(j, wanted[j]) for j in range(m)])

        (measure,) = measurements(parts.plant, z, [parts.sensed], [m])
        now = parts.controller(filled(shape, state), measure, applied)
        rates = np.concatenate([parts.plant.rate(z, now.u), flat(now.rates)])
        return [rates, now.u, now.v, now.x, now.estimate.z, now.estimate.e, now.is_held_back]

    return Function(equations, len(template.values), states + len(overruled))
