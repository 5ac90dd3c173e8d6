"""The pure-Python averaged model under the continuous law, solved by SciPy's LSODA."""

import itertools
import warnings
from dataclasses import fields
from functools import reduce

import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from pbcfmi.analysis import rosenbrock
from pbcfmi.analysis import vector_field as field
from pbcfmi.analysis.closed_loop import Setup, jacobian
from pbcfmi.control.continuous import Continuous
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Array, Clock, Curve, Values
from pbcfmi.plants.form import (
    generators,
    mass,
)

_TOLERANCE, _ONE_STEP_TOLERANCE = 1e-9, 1e-7
_MOST_KNOTS = 1000


def solve(setup: Setup, clock: Clock, start: Array, times: Array) -> tuple[Array, Array]:
    """The states and the controls at `times`, one row each, from the state `start`."""
    system = _System(setup, clock)
    solver = system.by_lsoda if len(system.curve.times) <= _MOST_KNOTS else system.by_rosenbrock
    states = solver(np.append(start, system.law.start), times)
    return states[:, : len(start)], system.controls(times, states)


class _System:
    def __init__(self, setup: Setup, clock: Clock) -> None:
        loop = setup.at(clock.start)
        model, law = loop.model, loop.law
        models = (setup.plant.matrices(setup.actual.at(t)) for t in setup.actual.probes())
        self._entries = np.nonzero(reduce(np.logical_or, (generators(m)[1:] for m in models)))
        n, m, q = len(model.M), len(law.u), len(law.start)

        def plant(p: Values) -> Array:
            now = setup.plant.matrices(p)
            A = generators(now)
            power = now.P / mass(now).diagonal()
            return np.concatenate([*A[0, :, :n], A[0, :, n], power, A[1:][self._entries]])

        own, own_places, own_curve = setup.actual.map_varying(plant)
        its, its_places, its_curve = setup.believed.map_varying(
            lambda p: setup.continuous(setup.beliefs(p)).flat()
        )
        self.curve = curve = Curve.join([own_curve, its_curve], clock)
        results = len(own) + len(its)
        work = np.concatenate([own, its, np.zeros(n + q + 2 * m + field.scratch_size(n, m))])
        header = [n, m, q, len(self._entries[0]), results, law.D.any(), 0, 0]
        places = [np.transpose(self._entries).ravel(), own_places, len(own) + its_places]
        self._layout = np.concatenate([header, *places]).astype(np.int64)
        table = np.column_stack([curve.times, curve.values, curve.slopes])
        self._arrays = (work, self._layout, np.ascontiguousarray(table), np.zeros((2, m, m)))

        # Views into `work`, so that the Jacobian sees the coefficients of the last evaluation.
        shapes: list[tuple[int, ...]] = [(n, n), (n,), (n,), self._entries[0].shape]
        shapes += [*(getattr(law, f.name).shape for f in fields(law)), (n + q,), (m,), (m,)]
        parts = np.split(work, np.cumsum([np.prod(shape) for shape in shapes]))
        views = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
        self._drift, _, self._power, self._bilinear, *rest = views
        *coefficients, self._rates, self._u, self._v = rest
        self.law, self._current = law, Continuous(*coefficients)
        self._g = work[-n * m :].reshape(n, m)

        # An error counts by the energy that it stands for, or by its effect on the control.
        energy = float(loop.reference @ mass(model) @ loop.reference) or 1e-300
        reach = np.maximum(np.abs(law.C).max(axis=0), 1e-30)
        self._atol = _TOLERANCE * np.append(
            0.01 * np.sqrt(energy / mass(model).diagonal()), 1 / reach
        )
        self._evaluate, self._origin = field.rates(), 0.0

    def by_lsoda(self, x: Array, times: Array) -> Array:
        """It restarts at each jump, and is kept from stepping over a bend."""
        states, bounds = np.empty((len(times), len(x))), np.append(self.curve.times, times[-1])
        edges = [0, *(1 + np.flatnonzero(self.curve.jumps())).tolist(), len(bounds) - 1]
        firsts = np.searchsorted(times, bounds[edges]).tolist()
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            for (row, beyond), (a, b) in zip(
                *map(itertools.pairwise, (edges, firsts)), strict=True
            ):
                if bounds[row] < bounds[beyond]:
                    states[a:b], x = self._integrate(x, row, bounds[row : beyond + 1], times[a:b])
        states[firsts[-1] :] = x
        return states

    def by_rosenbrock(self, x: Array, times: Array) -> Array:
        stops = np.union1d(self.curve.times, times)
        path = np.tile(x, (len(stops), 1))
        scale = self._atol / _TOLERANCE
        if (
            reached := rosenbrock.march()(stops, path, scale, _ONE_STEP_TOLERANCE, *self._arrays)
        ) < len(stops):
            self._origin = stops[reached - 1]
            raise self._failure("it diverges")
        return path[np.searchsorted(stops, times)]

    def _integrate(self, x: Array, row: int, knots: Array, times: Array) -> tuple[Array, Array]:
        """Over smooth stretches between `knots`. Gives the states at `times`, and the last."""
        self._layout[field.FIRST_ROW], self._layout[field.LAST_ROW] = row, row + len(knots) - 2
        # Counting from the jump leaves the digits to resolve its nanosecond transient.
        self._origin = float(knots[0])
        stops, wanted = knots - self._origin, times - self._origin
        picked: slice | Array
        if len(knots) == 2:
            grid, picked = np.concatenate([[0.0], wanted, stops[1:]]), slice(1, -1)
        else:
            grid = np.union1d(stops, wanted)
            grid = grid[np.append(np.diff(grid) > 1e-14 * grid[1:], True)]
            grid[0], picked = 0.0, np.minimum(np.searchsorted(grid, wanted), len(grid) - 1)
            stops = grid[np.searchsorted(grid, stops)]
        options = {"rtol": _TOLERANCE, "atol": self._atol}
        try:
            path = odeint(
                self._f,
                x,
                grid,
                Dfun=self._df,
                tcrit=stops[1:],
                mxstep=200_000,
                tfirst=True,
                **options,
            )
        except ODEintWarning:
            path = self._by_radau(x, grid, options)
        if not np.isfinite(path[-1]).all():
            raise self._failure("it diverges")
        return path[picked], path[-1]

    def controls(self, times: Array, states: Array) -> Array:
        self._layout[field.FIRST_ROW], self._layout[field.LAST_ROW] = 0, len(self.curve.times) - 1
        u = np.empty((len(times), len(self._u)))
        field.controls()(np.ascontiguousarray(times), states, u, *self._arrays)
        return u

    def _by_radau(self, x: Array, grid: Array, options: dict) -> Array:
        """Slower, for where LSODA gives up."""
        budget = iter(range(500_000))

        def rates(t: float, x: Array) -> Array:
            if next(budget, None) is None or not np.isfinite(self._f(t, x)).all():
                raise self._failure("it diverges or chatters")
            return self._rates.copy()

        found = solve_ivp(
            rates, grid[[0, -1]], x, "Radau", jac=self._df, dense_output=True, **options
        )
        if not found.success:
            raise self._failure(found.message.rstrip("."))
        return found.sol(grid).T

    def _failure(self, cause: str) -> RunError:
        return RunError(
            f"the reference model cannot be solved after t = {self._origin:g} s: {cause}."
        )

    def _f(self, t: float, x: Array) -> Array:
        self._evaluate(self._origin + t, x, *self._arrays)
        return self._rates

    def _df(self, t: float, x: Array) -> Array:
        self._f(t, x)
        law, (control, row, column), A_z = (
            self._current,
            self._entries,
            np.pad(self._drift, ((0, 0), (0, 1))),
        )
        np.add.at(A_z, (row, column), self._bilinear * self._u[control])
        A_z, loaded = A_z[:, :-1], np.flatnonzero(self._power)
        A_z[loaded, loaded] += self._power[loaded] / x[loaded] ** 2
        M_1, M_2 = law.shape(np.array([self._v, law.C_s @ x[len(A_z) :]]))[1]
        return jacobian(A_z, self._g, law, M_1, M_2)
