"""The search for the operating point: f(z, u) = 0 and h(z, u) = r, with u within its limits.

It solves for z and u together. A search in u alone loses its way in a lightly damped plant, whose
equilibrium moves far for a small change of u.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import scipy

from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import Model, central_differences, state_scales, whitening
from pbcfmi.plants.phases import sharing_conditions
from pbcfmi.plants.port_hamiltonian import loss_matrix, lossless_state

MARGIN = 0.002
"""A u* that is free to do so keeps this fraction of its range from each limit.

The controller's saturation then still has a slope there.
"""

_STARTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # as fractions of each control's range
_MORE_STARTS = 8

Outputs = Callable[[Matrix, Matrix], Matrix]
"""The regulated signals h(z, u), with a column for each column of z and of u."""


def search(
    model: Model,
    units: Sequence[str],
    limits: Matrix,
    outputs: Outputs,
    wanted: Vector,
    phases_share: bool = True,
    near: Sequence[float] = (),
) -> Vector:
    """Return the equilibrium with the least loss among those at which the outputs are as wanted.

    If `phases_share`, those carry equal currents instead, since the hottest limits the converter.
    `units` are those of the states. `limits` has a row (lowest, highest) for each control.
    A solution that is found from the point (z, u) in `near` comes before all others.
    """
    problem = _Problem(model, units, limits, outputs, wanted)
    for first_state, fractions in _rounds(problem, near):
        solutions = []
        for fraction in fractions:
            with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
                u = problem.low + fraction * (problem.high - problem.low)
                solutions += _Scaled(problem, first_state(u), u).solutions()
        if solutions:
            least = min(solutions, key=lambda point: problem.loss(*point))
            return next(iter(problem.with_equal_phases(*least) if phases_share else ()), least)[0]
    raise InputError("no control within its limits holds it")


def _rounds(
    problem: "_Problem", near: Sequence[float]
) -> Iterator[tuple[Callable[[Vector], Vector], Matrix]]:
    """Yield ways to guess z from u, each with the guesses of u. The likeliest come first."""
    m = len(problem.low)
    if near:
        z, u = np.split(np.array(near), [-m])
        yield lambda _: z, ((u - problem.low) / (problem.high - problem.low))[None]
    diagonal = np.outer(_STARTS, np.ones(m))
    yield problem.state_at_the_setpoints, diagonal
    yield problem.model.equilibrium, diagonal
    if m > 1:
        yield problem.state_at_the_setpoints, np.random.default_rng(0).random((_MORE_STARTS, m))


class _Problem:
    def __init__(
        self, model: Model, units: Sequence[str], limits: Matrix, outputs: Outputs, wanted: Vector
    ) -> None:
        self.model, self.units, (self.low, self.high) = model, units, limits.T
        self._outputs, self._wanted = outputs, wanted
        self.spare_controls = len(limits) - len(wanted)

    def loss(self, z: Vector, u: Vector) -> float:
        away = z - lossless_state(self.model, z, u, self.units)
        return float(away @ loss_matrix(self.model, z, u) @ away)

    def with_equal_phases(self, z: Vector, u: Vector) -> list[tuple[Vector, Vector]]:
        """Return the solution near (z, u) at which the phases share, if that is left to choose."""
        S = sharing_conditions(self.model, z, u, self.units) if self.spare_controls else ()
        if not 0 < len(S) == self.spare_controls:
            return []

        def outputs(z: Matrix, u: Matrix) -> Matrix:
            return np.vstack([self._outputs(z, u), S @ z])

        limits, wanted = np.column_stack([self.low, self.high]), np.pad(self._wanted, (0, len(S)))
        return _Scaled(_Problem(self.model, self.units, limits, outputs, wanted), z, u).solutions()

    def residual(self, z: Vector, u: Vector) -> Vector:
        miss = self._outputs(z[:, None], u[:, None])[:, 0] - self._wanted
        return np.append(self.model.f(z, u), miss)

    def jacobian(self, z: Vector, u: Vector) -> Matrix:
        of_outputs = central_differences(self._outputs, self.model, z, u)
        jacobian = np.block([list(self.model.jacobians(z, u)), list(of_outputs)])
        if not np.isfinite(jacobian).all():  # LAPACK would print to the terminal
            raise np.linalg.LinAlgError
        return jacobian

    def state_at_the_setpoints(self, u: Vector) -> Vector:
        """Return a state that meets the set-points, and is as near to an equilibrium as it can."""
        W, n = whitening(self.model), len(self.model.M)
        z = np.ones(n)
        for _ in range(2):
            F, S = np.vsplit(self.jacobian(z, u)[:, :n] @ W.T, [n])
            f, miss = np.split(self.residual(z, u), [n])
            if not np.isfinite([*f, *miss]).all():
                raise np.linalg.LinAlgError
            step, free = np.linalg.lstsq(S, -miss)[0], scipy.linalg.null_space(S)
            step += free @ np.linalg.lstsq(W @ F @ free, -W @ (f + F @ step))[0]
            z = z + W.T @ step
        return z


class _Scaled:
    """The problem in x = (z, u)/sizes, with rows that are of size 1 at a first guess."""

    def __init__(self, problem: _Problem, z: Vector, u: Vector) -> None:
        self._problem, self._n = problem, len(z)
        self._sizes = np.append(state_scales(problem.model, z), problem.high - problem.low)
        self._first = np.append(z, u) / self._sizes
        norms = np.linalg.norm(problem.jacobian(z, u) * self._sizes, axis=1)
        self._weights = 1 / np.where(norms > 0, norms, 1.0)

    def solutions(self) -> list[tuple[Vector, Vector]]:
        """Return the (z, u) to which the guess leads, if that is within the limits."""
        problem = self._problem
        if problem.spare_controls:
            x = self._with_the_least_loss()
        else:
            x = scipy.optimize.root(self._residual, self._first, jac=self._jacobian, tol=1e-13).x
        z, u = self._point(x)
        # The rows are weighed anew, since the solution may be of another size than the guess.
        residual = _Scaled(problem, z, u)._residual_at_the_guess()
        is_within = (problem.low <= u) & (u <= problem.high)
        return [(z, u)] if np.abs(residual).max() < 1e-10 and is_within.all() else []

    def _with_the_least_loss(self) -> Vector:
        n, problem = self._n, self._problem
        low, high = (np.full(len(self._first), side * np.inf) for side in (-1, 1))
        low[n:] = problem.low / self._sizes[n:] + MARGIN
        high[n:] = problem.high / self._sizes[n:] - MARGIN
        R, x_0 = self._loss_matrix(self._first), self._lossless(self._first)
        x = scipy.optimize.minimize(
            lambda x: ((x - x_0) @ R @ (x - x_0), 2 * R @ (x - x_0)),
            self._first,
            method="SLSQP",
            jac=True,
            bounds=scipy.optimize.Bounds(low, high),
            constraints={"type": "eq", "fun": self._residual, "jac": self._jacobian},
            options={"ftol": 1e-14, "maxiter": 200},
        ).x
        x = np.where(x < low + 1e-7, low, np.where(x > high - 1e-7, high, x))
        return self._polished(x, is_free=(low < x) & (x < high))

    def _polished(self, x: Vector, is_free: Vector) -> Vector:
        """A minimum has only half of the digits. Solving for a gradient of 0 gives the rest."""
        directions, x_0 = scipy.linalg.null_space(self._jacobian(x)[:, is_free]), self._lossless(x)

        def whole(free: Vector) -> Vector:
            point = x.copy()
            point[is_free] = free
            return point

        def conditions(free: Vector) -> Vector:
            point = whole(free)
            along = scipy.linalg.null_space(self._jacobian(point)[:, is_free])
            gradient = along @ along.T @ (self._loss_matrix(point) @ (point - x_0))[is_free]
            return np.append(self._residual(point), directions.T @ gradient)

        return whole(scipy.optimize.root(conditions, x[is_free], method="lm", tol=1e-14).x)

    def _loss_matrix(self, x: Vector) -> Matrix:
        sizes, R = self._sizes[: self._n], np.zeros((len(x), len(x)))
        R[: self._n, : self._n] = np.outer(sizes, sizes) * loss_matrix(
            self._problem.model, *self._point(x)
        )
        return R / np.abs(R).max()

    def _lossless(self, x: Vector) -> Vector:
        z, u = self._point(x)
        z_0 = lossless_state(self._problem.model, z, u, self._problem.units)
        return np.append(z_0, 0 * u) / self._sizes

    def _point(self, x: Vector) -> tuple[Vector, Vector]:
        z, u = np.split(x * self._sizes, [self._n])
        return z, u

    def _residual(self, x: Vector) -> Vector:
        return self._weights * self._problem.residual(*self._point(x))

    def _residual_at_the_guess(self) -> Vector:
        return self._residual(self._first)

    def _jacobian(self, x: Vector) -> Matrix:
        return self._weights[:, None] * self._problem.jacobian(*self._point(x)) * self._sizes
