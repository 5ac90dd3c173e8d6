"""The continuous reference under laws with an estimator, ramps or a current limit.

It is in plain NumPy, and shares no code with the slaves. What the continuous law has at once,
its reference and the end of a ramp, follows here with a time constant far below the step.
"""

import itertools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.control.belief import Belief
from pbcfmi.control.continuous import Continuous
from pbcfmi.control.sampled.diagram import Diagram
from pbcfmi.control.sampled.limiter import APPROACH
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Array, Clock, Curve
from pbcfmi.plants.form import balance, mass

MOST_KNOTS = 400
_TOLERANCE, _AT_ONCE = 1e-8, 1e-4
_FADE = 1e-4  # of u's range: an integrator stops over this much of the limiter's correction


def knots(setup: Setup, clock: Clock) -> Array:
    return Curve.join([setup.actual.curve, setup.believed.curve], clock).times


def solve(setup: Setup, clock: Clock, start: Array, times: Array) -> tuple[Array, Array]:
    """The states and the controls at `times`, one row each, from the state `start`."""
    system = _System(setup, clock, start)
    x, edges = system.start, np.union1d(knots(setup, clock), times[-1])
    rows = np.empty((len(times), len(x)))
    for begin, end in itertools.pairwise(edges):
        inside = slice(*np.searchsorted(times, [begin, end]))
        path = system.integrate(x, begin, end, times[inside])
        rows[inside], x = path[:-1], path[-1]
    rows[times >= edges[-1]] = x
    return rows[:, : len(start)], rows[:, -len(setup.plant.controls) :]


@dataclass(frozen=True)
class _Aim:
    """What a controller is told at one instant."""

    belief: Belief
    law: Continuous
    conditions: tuple[Array, ...]
    """S, r_0, r and the slope of S by e; none for a reference that stays."""


class _Controller:
    """Its state is ξ, and if its reference moves, then e, r, z* and u*."""

    def __init__(self, diagram: Diagram, step: float, z: Array, sizes: Array) -> None:
        self._diagram, law, first = diagram, diagram.law, diagram.first
        self._limits, self._relief = law.current_limits(first), law.relief(first)
        self._barrier, self._tau = -math.log(1 - APPROACH) / step, _AT_ONCE * step
        form = law.continuous(first)
        state, scales = [form.start], [1 / np.maximum(np.abs(form.C).max(axis=0), 1e-30)]
        if law.tracks:
            self._slopes = law.slopes(first, diagram.targets)
            S, r_0, r = diagram.targets.conditions(first)
            r = np.where(self._slopes > 0, S @ z + r_0, r)
            at = (diagram.targets.nearest(first, S, r - r_0) or [first])[0]
            state = [0 * form.start, 0 * z, r, at.z, at.u]
            sources = np.abs(first.model.F(first.u)) @ sizes
            scales += [sources, np.abs(S) @ sizes, sizes, first.high - first.low]
        self.start, self.scales = np.concatenate(state), np.concatenate(scales)
        ends = np.cumsum([0, *map(len, state)]).tolist()
        self._places = list(itertools.starmap(slice, itertools.pairwise(ends)))

    def aim(self, belief: Belief) -> _Aim:
        law = self._diagram.law
        if not law.tracks:
            return _Aim(belief, law.continuous(belief), ())
        targets = self._diagram.targets
        conditions = (*targets.conditions(belief), targets.rescaling(belief))
        return _Aim(belief, law.continuous(belief), conditions)

    def __call__(
        self, aim: _Aim, x: Array, z: Array, drift: Array, gain: Array
    ) -> tuple[Array, Array]:
        """u and the rate of its state, where dz/dt = drift + gain u."""
        if not aim.conditions:
            return self._control(aim.law, x, z, drift, gain)
        xi, e, r, z_star, u_star = (x[place] for place in self._places)
        (S, r_0, target, S_e), model = aim.conditions, aim.belief.model
        at, S = replace(aim.belief.with_estimate(e), z=z_star, u=u_star), S + (S_e.T @ e).T
        # A solver's trial step may leave the limits, where w is not defined.
        inside = np.clip(u_star, *(at.low + np.outer([1e-6, 1 - 1e-6], at.high - at.low)))
        law = self._diagram.law.continuous(replace(at, u=inside))
        u, dxi = self._control(law, xi + law.start, z, drift, gain)

        gap = mass(model) @ (drift + gain @ u) - balance(model, z, u)
        de = self._diagram.law.estimator_rate * (gap - e)
        most = np.where(self._slopes > 0, self._slopes, np.inf)
        dr = np.clip((target - r) / self._tau, -most, most)
        dz, du, _ = self._diagram.targets.newton_step(at, S, r - r_0)
        return u, np.concatenate([dxi, de, dr, dz / self._tau, du / self._tau])

    def _control(
        self, law: Continuous, xi: Array, z: Array, drift: Array, gain: Array
    ) -> tuple[Array, Array]:
        v = law.v_0 + law.K @ (z - law.z) + law.C @ xi
        if law.D.any():
            v = _close_loop(law, v - law.D @ drift, law.D @ gain)
        asked = law.shape(v)[0]
        u = self._limited(asked, z, drift, gain)
        dxi = law.A @ xi + law.B @ (z - law.z) + law.H @ (drift + gain @ u) + law.W @ (asked - v)
        dxi -= law.Lambda @ (law.shape(law.C_s @ xi)[0] - law.u)
        if u is not asked:
            held = (asked - u) / (_FADE * (law.w[:, 2] - law.w[:, 1]))
            integrators = np.sign(law.C * ~law.H.any(axis=1))
            dxi *= 1 - np.clip(np.sign(dxi) * (held @ integrators), 0, 1)
        return u, dxi

    def _limited(self, asked: Array, z: Array, drift: Array, gain: Array) -> Array:
        """A current may near its limit no faster than a barrier allows, as in one step."""
        u, first = asked, self._diagram.first
        for k in np.flatnonzero(self._limits).tolist() * 3:
            rate, room = drift[k] + gain[k] @ u, self._barrier * self._limits[k]
            excess = rate - min(
                max(rate, -room - self._barrier * z[k]), room - self._barrier * z[k]
            )
            if excess and (authority := gain[k] @ self._relief[k]):
                u = u - self._relief[k] * excess / authority
                u = np.clip(u, np.minimum(first.low, asked), np.maximum(first.high, asked))
        return u


def _close_loop(law: Continuous, wanted: Array, gain: Array) -> Array:
    """Solve v + gain w(v) = wanted. Newton's steps start at w's inflection, and stop at it."""
    v = centre = law.w[:, 4] / law.w[:, 3]
    for _ in range(200):
        u, slope = law.shape(v)
        change = np.linalg.solve(np.eye(len(v)) + gain * slope, wanted - v - gain @ u)
        v = np.where((v - centre) * (v + change - centre) < 0, centre, v + change)
        if (np.abs(change) < 1e-7 * (1 / law.w[:, 3] + np.abs(v))).all():
            return v
    return v * np.nan


class _System:
    """Its state is z, each controller's, and a fast copy of u, by which the solver logs that."""

    def __init__(self, setup: Setup, clock: Clock, z: Array) -> None:
        self._setup, self._tau = setup, _AT_ONCE * clock.step
        loop = setup.at(clock.start)
        M = mass(loop.model)
        # An error counts by the energy that it stands for.
        sizes = 0.1 * np.sqrt((float(loop.reference @ M @ loop.reference) or 1e-30) / M.diagonal())
        self._stations = [diagram.first.station for diagram in setup.diagrams]
        self._controllers = [
            _Controller(diagram, clock.step, z[station.states], sizes[station.states])
            for diagram, station in zip(setup.diagrams, self._stations, strict=True)
        ]
        self._m = m = len(setup.plant.controls)
        self.start = np.concatenate([z, *(c.start for c in self._controllers), np.zeros(m)])
        scales = [sizes, *(c.scales for c in self._controllers), np.full(m, 1e3)]
        self._atol = _TOLERANCE * np.concatenate(scales)

    def integrate(self, x: Array, begin: float, end: float, times: Array) -> Array:
        """Between two knots: a row for each of `times`, and one for the end."""
        curves = (self._setup.actual.curve, self._setup.believed.curve)
        moving = [curve.slopes[curve.row((begin + end) / 2)].any() for curve in curves]
        budget = iter(range(300_000))

        def rates(t: float, x: Array) -> Array:
            if next(budget, None) is None:
                raise ODEintWarning
            now = min(begin + t, np.nextafter(end, begin))
            if moving[0]:
                self._set_plant(now)
            if moving[1]:
                self._set_aims(now)
            return self._rates(x)

        # A knot may have been moved onto a sample, so its own time is no safe place to look.
        self._set_plant(begin if moving[0] else (begin + end) / 2)
        self._set_aims(begin if moving[1] else (begin + end) / 2)
        grid, x = np.concatenate([[0.0], times - begin, [end - begin]]), x.copy()
        options = {"rtol": _TOLERANCE, "atol": self._atol, "mxstep": 100_000, "tfirst": True}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                x[-self._m :] += self._tau * rates(0.0, x)[-self._m :]
                path = odeint(rates, x, grid, **options)
                if np.isfinite(path[-1]).all():
                    return path[1:]
            except (ODEintWarning, np.linalg.LinAlgError):
                pass
        raise RunError(
            f"the reference model cannot be solved after t = {begin:g} s: it diverges or chatters."
        )

    def _set_plant(self, t: float) -> None:
        self._model = self._setup.plant.matrices(self._setup.actual.at(t))
        self._M_inv = np.linalg.inv(mass(self._model))

    def _set_aims(self, t: float) -> None:
        beliefs = self._setup.beliefs(self._setup.believed.at(t))
        self._aims = [c.aim(belief) for c, belief in zip(self._controllers, beliefs, strict=True)]

    def _rates(self, x: Array) -> Array:
        first, u, own = len(self._M_inv), np.zeros(self._m), []
        z = x[:first]
        drift, gain = self._M_inv @ balance(self._model, z, u), self._M_inv @ self._model.g(z)
        for controller, aim, station in zip(
            self._controllers, self._aims, self._stations, strict=True
        ):
            i, j = station.states, station.controls
            state = x[first : (first := first + len(controller.start))]
            u[j], rate = controller(aim, state, z[i], drift[i], gain[i][:, j])
            own.append(rate)
        return np.concatenate([drift + gain @ u, *own, (u - x[first:]) / self._tau])
