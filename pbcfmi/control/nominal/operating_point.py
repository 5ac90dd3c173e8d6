"""Newton's method for the operating point: f(z*, u*) + e = 0 and S z* + r_0 = r.

A controller takes one step of it in each sample, and the analysis iterates it to the end.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import iterate
from pbcfmi.control.nominal.setpoints import Conditions
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.model import curvature, energy_norm, typical_norm
from pbcfmi.plants.operating_point import MARGIN
from pbcfmi.plants.port_hamiltonian import under

ITERATIONS = 40
LONGEST_STEP = 0.2
"""The fraction of its range by which one step may move u*."""
FOLD_MARGIN = 0.01
"""u* keeps this far from where the converter's output is greatest."""


class Step(NamedTuple):
    dz: Vector
    du: Vector
    is_held_back: Any
    """Whether a limit of u, or the peak of the output, has cut it short."""


def newton_step(at: Design, conditions: Conditions, r: Vector, e: Vector) -> Step:
    """Return the step from the design's (z*, u*) towards the set-points r, or as near as it can."""
    margin = MARGIN * (at.high - at.low)
    least, most = at.low + margin - at.u_star, at.high - margin - at.u_star
    if not all(conditions.closed):
        return _dispatched(at, conditions, r, least, most)

    # After a step du, the equilibrium is at about z* + drift + dz_du du.
    F, g = at.model.jacobians(at.z_star, at.u_star)
    f = under(at.model, at.u_star, e)(at.z_star)
    if (anchor := conditions.anchor) is not None:
        F = F - anchor @ conditions.S
        f = f + anchor @ (r - conditions.r_0 - conditions.S @ at.z_star)
    dz_df = -np.linalg.inv(F)
    drift = dz_df @ f
    dz_du = dz_df @ g
    # There it misses the set-points by miss − S_u du.
    weight = conditions.weight if len(r) > 1 else np.ones(1)
    S = weight[:, None] * conditions.S
    miss = weight * (r - conditions.r_0 - conditions.S @ (at.z_star + drift))
    S_u = S @ dz_du

    du_full = du_to_the_setpoints = np.linalg.solve(S_u, miss)
    is_at_the_peak = np.False_
    if (rising := conditions.rising) is not None:
        bend = S[0] @ dz_df @ curvature(at.model, at.z_star, at.u_star, dz_du @ rising, rising)
        du_full, is_at_the_peak = _short_of_the_peak(
            du_to_the_setpoints, rising, S_u[0] @ rising, bend
        )
    if conditions.setpoints < len(du_full):
        du_allowed, falls_short = _setpoints_first(
            du_full, S_u[: conditions.setpoints], least, most
        )
    else:
        du_allowed, falls_short = _clip_and_refit(du_full, S_u, miss, least, most)
    longest_step = LONGEST_STEP * (at.high - at.low)
    du = _shortened(du_allowed, longest_step)
    return Step(drift + dz_du @ du, du, is_at_the_peak | falls_short)


def _shortened(du: Vector, longest: Vector) -> Vector:
    """Return the step in the same direction that moves no control by more than `longest`."""
    if len(du) == 1:  # this spares a microcontroller two divisions
        return np.where(np.abs(du) > longest, np.copysign(longest, du), du)
    return du / np.maximum(1.0, np.max(np.abs(du) / longest))


class Reached(NamedTuple):
    z_star: Vector
    u_star: Vector
    is_reached: Any
    """If not, it is only the nearest to the set-points."""


def converged(
    at: Design, conditions: Conditions, r: Vector, e: Vector, precision: float
) -> Reached:
    """Repeat the step until it moves u* by less than `precision`, in a loop that is bounded."""

    def improve(z_star: Vector, u_star: Vector, size: Any, is_held_back: Any) -> tuple[Any, Any]:
        dz, du, is_cut = newton_step(replace(at, z_star=z_star, u_star=u_star), conditions, r, e)
        z_star_next, u_star_next = z_star + dz, u_star + du
        size_next = np.max(np.abs(du) / (at.high - at.low))
        return (z_star_next, u_star_next, size_next, is_cut), size_next < precision

    first = (at.z_star, at.u_star, 0.0, np.False_)
    (z_star, u_star, size, is_held_back), _ = iterate(improve, first, ITERATIONS)
    is_near = size <= np.maximum(precision, 1e-6)  # rounding may keep it from a finer one
    return Reached(z_star, u_star, np.logical_not(is_held_back) & is_near)


@dataclass(frozen=True)
class OperatingPoints:
    """The nominal model's operating point for any set-points."""

    conditions: Conditions
    spare_values: Vector
    """What follows the set-points in r."""

    def find(self, at: Design, setpoints: Vector, precision: float) -> Reached:
        r = np.concatenate([setpoints, self.spare_values])
        return converged(at, self.conditions, r, np.zeros(len(at.z_star)), precision)


def nearest(at: Design, conditions: Conditions, r: Vector, e: Vector) -> tuple[Design, bool] | None:
    """Return the operating point nearest to the set-points, and whether it meets them."""
    size, scale = np.inf, typical_norm(at.model, at.z_star) or 1.0
    for _ in range(100):
        try:
            with np.errstate(all="ignore"):
                dz, du, is_held_back = newton_step(at, conditions, r, e)
        except np.linalg.LinAlgError:
            return None
        at, was_small = replace(at, z_star=at.z_star + dz, u_star=at.u_star + du), size < 1e-9
        size = max(np.abs(du).max(), energy_norm(at.model, dz) / scale)
        if was_small and size < 1e-9:
            return at, not is_held_back
    return None


def _dispatched(at: Design, conditions: Conditions, r: Vector, least: Vector, most: Vector) -> Step:
    """Return the step for a terminal of a grid, which is given its whole z* and finds only u*."""
    z_star = np.linalg.inv(conditions.S) @ (r - conditions.r_0)
    closed = np.array(conditions.closed)
    f, g = at.model.f(z_star, at.u_star)[closed], at.model.jacobians(z_star, at.u_star)[1][closed]
    du_full = np.linalg.solve(g.T @ g, -g.T @ f)
    du = np.clip(du_full, least, most)
    return Step(z_star - at.z_star, du, np.any(du != du_full))


def _short_of_the_peak(du: Vector, rising: Vector, slope: Any, bend: Any) -> tuple[Vector, Any]:
    """Cut a step that would pass the greatest output, beyond which more duty gives less.

    `slope` and `bend` are the output's first and second derivatives along `rising`.
    """
    along = du @ rising
    is_safe = (slope > 0) & (slope + bend * along >= FOLD_MARGIN * np.abs(bend))
    is_cut = ~is_safe & (bend != 0)
    with np.errstate(all="ignore"):  # without a bend, the room is not used
        room = (FOLD_MARGIN * np.abs(bend) - slope) / bend
    return np.where(is_cut, du - along * rising + room * rising, du), is_cut


def _clip_and_refit(
    du_full: Vector, S_u: Matrix, miss: Vector, least: Vector, most: Vector
) -> tuple[Vector, Any]:
    """Pin the controls that pass a limit, and let the others make up for it by least squares."""

    def refit(du: Vector, is_pinned: Vector) -> tuple[tuple[Vector, Vector], Any]:
        A = np.where(is_pinned[:, None], np.eye(len(du)), S_u.T @ S_u)
        wanted = np.linalg.solve(A, np.where(is_pinned, du, S_u.T @ miss))
        wanted = np.where(np.any(is_pinned) & ~is_pinned, wanted, du)
        clipped = np.clip(wanted, least, most)
        is_new = clipped != wanted
        return (clipped, is_pinned | is_new), ~np.any(is_new)

    du = np.clip(du_full, least, most)
    (du, is_pinned), _ = iterate(refit, (du, du != du_full), len(du) - 1)
    return du, np.any(is_pinned)


def _setpoints_first(
    du_full: Vector, S_u: Matrix, least: Vector, most: Vector
) -> tuple[Vector, Any]:
    """Meet the set-points by the least step, and then go towards the least loss up to a limit.

    `du_full` is the step that would do both. A four-switch buck-boost changes its mode in this way.
    """
    # This keeps the equation regular once too few controls are left to meet the set-points.
    regular = 1e-9 * np.sum(S_u * S_u) * np.eye(len(S_u))

    def refit(du: Vector, is_pinned: Vector) -> tuple[tuple[Vector, Vector], Any]:
        held, S_left = np.where(is_pinned, du, 0.0), np.where(is_pinned, 0.0, S_u)
        wanted = held + S_left.T @ np.linalg.solve(
            S_left @ S_left.T + regular, S_u @ (du_full - held)
        )
        clipped = np.clip(wanted, least, most)
        is_new = clipped != wanted
        return (clipped, np.logical_or(is_pinned, is_new)), ~np.any(is_new)

    first = np.zeros(len(du_full)), np.zeros(len(du_full), dtype=bool)
    (du, is_pinned), _ = iterate(refit, first, len(du_full))
    further = du_full - du
    room = np.where(further != 0, (np.where(further > 0, most, least) - du) / further, 1.0)
    controls_left = np.sum(np.where(is_pinned, 0.0, 1.0))
    return du + np.minimum(1.0, np.min(room)) * further, controls_left < len(S_u)
