"""Newton's method for the implicit forms of the passivity-based law."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import iterate
from pbcfmi.control.saturation import Saturation
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Matrix, Vector

ITERATIONS = 40


class Solution(NamedTuple):
    v_beyond_s: Vector
    ds: Vector
    u: Vector
    has_converged: Any


class _Linearised(NamedTuple):
    """The implicit law as a linear function of u, with w(s + ds) replaced by its tangent.

    ds    = ds_0 − ds_slope u
    v − s = v_0 − v_slope u
    """

    ds_0: Vector
    ds_slope: Matrix
    v_0: Vector
    v_slope: Matrix


@dataclass(frozen=True)
class ImplicitEquations:
    """These hold for the control v before saturation, and for the integrator's step ds:

        u     = w(v)
        v − s = ds − (action_known + action_by_u u)
        ds    = ds_known − ds_by_u u − leakage w(s + ds)

    Counting v from s keeps the digits of a slow integrator's step.
    """

    action_known: Vector
    action_by_u: Matrix
    ds_known: Vector
    ds_by_u: Matrix
    leakage: Matrix
    s: Vector
    w: Saturation
    is_bounded: bool
    """Whether s is known to be where w is not flat."""

    def solved(self, v_beyond_s: Any, precision: float) -> Solution:
        """Iterate from the last sample's v until the steps are shorter than `precision`."""
        return self._iterated(v_beyond_s, precision, ITERATIONS)

    def after(self, iterations: int, design: Design) -> Solution:
        """Take no more than so many steps, from the solution with w as its tangent at u*.

        That guess is exact for small signals, and does not depend on the last sample.
        """
        w, u_star = self.w, design.u_star
        ds_0, ds_slope, v_0, v_slope = self._linearised(0 * self.s, self.is_bounded)
        slope = w.slope(u_star, u_star)
        v_shift = np.linalg.solve(
            self._jacobian(v_slope, slope), v_0 - (u_star - self.s) - v_slope @ u_star
        )
        u_guess = w.within_limits(u_star + slope * v_shift)
        v_guess = v_0 - v_slope @ u_guess
        if iterations == 1 and len(u_star) == 1:
            # This step gives a weighted mean of two controls, which is within their limits.
            w_v = w(self.s + v_guess)
            slope_at_v = w.slope(self.s + v_guess, w_v)
            weight = np.abs(v_slope[0] * slope_at_v)
            u_newton = w_v + weight / (1 + weight) * (u_guess - w_v)
            return Solution(v_guess, ds_0 - ds_slope @ u_newton, u_newton, np.True_)
        v_beyond_s, ds, u_newton, _ = self._iterated(v_guess, 1e-3, iterations)
        return Solution(v_beyond_s, ds, w.within_limits(u_newton), np.True_)

    def _iterated(self, v_guess: Vector, precision: float, most: int) -> Solution:
        """No step crosses a point of inflection of w.

        Between two of those, the equation curves one way only. So the iterates close in, and
        cannot swing between the flat ends of w.
        """
        w, turns = self.w, [turn - self.s for turn in self.w.turns()]

        def improve(v: Vector, ds: Vector, u: Vector) -> tuple[tuple[Vector, ...], Any]:
            v_newton, ds_newton, u_newton = self._newton(v, ds)
            before, newton = np.stack([v, ds]), np.stack([v_newton, ds_newton])
            allowed = precision + precision**2 * np.abs(before)
            is_close = (np.abs(newton - before) * w.steepness <= allowed) | (not w.is_smooth_limit)
            v_next, ds_next = stopped(before, newton, turns, is_close)
            return (v_next, ds_next, u_newton), np.all(is_close)

        zeros = np.zeros(len(self.s))
        (v, ds, u), has_converged = iterate(improve, (v_guess, zeros, zeros), most)
        return Solution(v, ds, u, has_converged)

    def _newton(self, v_beyond_s: Vector, ds: Vector) -> tuple[Vector, Vector, Vector]:
        """Return v − s, ds and u after one step."""
        ds_0, ds_slope, v_0, v_slope = self._linearised(ds)
        w_v = self.w(self.s + v_beyond_s)
        slope_at_v = self.w.slope(self.s + v_beyond_s, w_v)
        dv = np.linalg.solve(self._jacobian(v_slope, slope_at_v), v_0 - v_beyond_s - v_slope @ w_v)
        u_next = w_v + slope_at_v * dv
        return v_beyond_s + dv, ds_0 - ds_slope @ u_next, u_next

    def _linearised(self, ds: Vector, is_bounded: bool = False) -> _Linearised:
        w_s = self.w(self.s + ds, is_bounded)
        slope_at_s = self.w.slope(self.s + ds, w_s)
        relief = np.linalg.inv(self._jacobian(self.leakage, slope_at_s))
        ds_0 = relief @ (self.ds_known - self.leakage @ (w_s - slope_at_s * ds))
        ds_slope = relief @ self.ds_by_u
        v_0, v_slope = ds_0 - self.action_known, ds_slope + self.action_by_u
        return _Linearised(ds_0, ds_slope, v_0, v_slope)

    @staticmethod
    def _jacobian(gain: Matrix, slope: Vector) -> Matrix:
        return np.eye(len(slope)) + gain * slope


def stopped(before: Any, after: Any, turns: list[Any], is_close: Any) -> Any:
    """Return where a step ends that stops at the first turn of w, unless it is the last step."""
    for turn in turns:
        crosses = (after - turn) * (before - turn) < 0
        after = np.where(~is_close & crosses, turn, after)
    return after
