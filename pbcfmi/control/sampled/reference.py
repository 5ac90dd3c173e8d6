"""A reference that moves: ramps of the set-points, and the equilibrium that meets them."""

from typing import Any

from pbcfmi.control.sampled.model import balance, lead
from pbcfmi.control.sampled.record import part
from pbcfmi.control.targets import FOLD_MARGIN, MARGIN, STRIDE
from pbcfmi.core.jit import portable
from pbcfmi.core.linear import invert, solve_in_place

FIRST_ITERATIONS = 40


@part
def ramp(c: Any, h: float) -> int:
    """Move towards the set-points at their slopes. A ramp starts from the first measurement."""
    for i in range(c.p):
        c.r[i] = c.r_target[i]
        if c.ramps and c.ramp[i]:
            if not c.started:
                c.r_ramped[i] = c.r_0[i]
                for k in range(c.n):
                    c.r_ramped[i] += c.S[i, k] * c.z[k]
            c.r[i] = _towards(c.r_ramped[i], c.r_target[i], c.ramp[i] * h * lead(c))
            c.r_ramped[i] = _towards(c.r_ramped[i], c.r_target[i], c.ramp[i] * h)
    return 0


@part
def follow(c: Any, h: float) -> int:
    """Move (z*, u*) to the model's equilibrium at r, or the nearest: one Newton step a sample."""
    for j in range(c.m):
        c.u_move[j] = 0.0
    size = 0.0
    for _ in range(1 if c.started else FIRST_ITERATIONS):
        _linearise(c)
        held_back = _choose_step(c)
        size = 0.0
        for j in range(c.m):
            c.u_star[j] += c.du[j]
            c.u_move[j] += c.du[j]
            size = max(size, abs(c.du[j]) / (c.high[j] - c.low[j]))
        for k in range(c.n):
            c.z_star[k] += c.dz[k]
            for j in range(c.m):
                c.z_star[k] += c.Z[k, j] * c.du[j]
        # A long step that meets a limit has only overshot.
        _conclude(c, held_back and size < MARGIN)
        if size < c.precision * c.precision:
            break
    if not c.started and size > c.precision:
        c.unreachable = 1.0
    c.started = 1.0
    return 0


@part
def dispatch(c: Any, h: float) -> int:
    """For a terminal of a grid, which is told its whole reference: the u* that holds it."""
    for k in range(c.n):
        c.z_star[k] = 0.0
        for i in range(c.p):
            c.z_star[k] += c.S_inv[k, i] * (c.r[i] - c.r_0[i])
    balance(c, c.z_star, c.u_star)
    for i in range(c.m):
        c.change[i] = 0.0
        for k in range(c.n):
            c.change[i] -= c.closed[k] * c.g[k, i] * c.f[k]
        for j in range(c.m):
            c.jacobian[i, j] = 0.0
            for k in range(c.n):
                c.jacobian[i, j] += c.closed[k] * c.g[k, i] * c.g[k, j]
    solve_in_place(c.jacobian, c.change, c.m)
    held_back = False
    for j in range(c.m):
        c.u_move[j] = _within_limits(c, j, c.change[j])
        c.u_star[j] += c.u_move[j]
        held_back = held_back or c.u_move[j] != c.change[j]
    _conclude(c, held_back)
    c.started = 1.0
    return 0


@portable
def _towards(start: float, end: float, most: float) -> float:
    """No farther from start than most."""
    return min(max(end, start - most), start + most)


@portable
def _within_limits(c: Any, j: int, step: float) -> float:
    """As much of a step of u* as keeps it inside its limits, where w still has a slope."""
    margin = MARGIN * (c.high[j] - c.low[j])
    return min(max(step, c.low[j] + margin - c.u_star[j]), c.high[j] - margin - c.u_star[j])


@portable
def _conclude(c: Any, held_back: bool) -> None:
    """A ramp may pass through values that cannot be held; only its end counts."""
    c.unreachable = 1.0 if held_back else 0.0
    for i in range(c.p):
        if c.ramps and c.r[i] != c.r_target[i]:
            c.unreachable = 0.0


@portable
def _linearise(c: Any) -> None:
    """The equilibrium is about z* + dz + Z du, and misses the set-points by miss - S_u du."""
    balance(c, c.z_star, c.u_star)
    for k in range(c.n):
        if c.estimates:
            c.f[k] += c.e_ahead[k]
        for i in range(c.n):
            c.F[k, i] = c.F_0[k, i]
            for j in range(c.m):
                c.F[k, i] += c.u_star[j] * c.J[j, k, i]
        if c.P[k]:
            c.F[k, k] += c.P[k] / (c.z_star[k] * c.z_star[k])
    invert(c.F, c.F_inv, c.n)
    for k in range(c.n):
        c.dz[k] = 0.0
        for i in range(c.n):
            c.dz[k] -= c.F_inv[k, i] * c.f[i]
        for j in range(c.m):
            c.Z[k, j] = 0.0
            for i in range(c.n):
                c.Z[k, j] -= c.F_inv[k, i] * c.g[i, j]
    for i in range(c.p):
        miss = c.r[i] - c.r_0[i]
        for k in range(c.n):
            c.S_now[i, k] = c.S[i, k]
            if c.rescales:
                for j in range(c.n):
                    c.S_now[i, k] += c.e_ahead[j] * c.S_e[j, i, k]
            miss -= c.S_now[i, k] * (c.z_star[k] + c.dz[k])
        c.miss[i] = c.weight[i] * miss
        for j in range(c.m):
            c.S_u[i, j] = 0.0
            for k in range(c.n):
                c.S_u[i, j] += c.weight[i] * c.S_now[i, k] * c.Z[k, j]


@portable
def _choose_step(c: Any) -> bool:
    """The du of least miss within the limits of u and of a stride. True if a limit holds it."""
    held_back = False
    for j in range(c.m):
        c.pinned[j] = 0.0
    for attempt in range(c.m):
        for i in range(c.m):
            c.change[i] = c.du[i] if c.pinned[i] else 0.0
            for j in range(c.m):
                c.jacobian[i, j] = 1.0 if c.pinned[i] and i == j else 0.0
            if not c.pinned[i]:
                for k in range(c.p):
                    c.change[i] += c.S_u[k, i] * c.miss[k]
                    for j in range(c.m):
                        c.jacobian[i, j] += c.S_u[k, i] * c.S_u[k, j]
        solve_in_place(c.jacobian, c.change, c.m)
        if c.may_fold and attempt == 0:
            held_back = _keep_from_the_fold(c)
        again = False
        for j in range(c.m):
            c.du[j] = _within_limits(c, j, c.change[j])
            if c.du[j] != c.change[j] and not c.pinned[j]:
                c.pinned[j], held_back, again = 1.0, True, True
        if not again:
            break
    strides = 1.0
    for j in range(c.m):
        strides = max(strides, abs(c.du[j]) / (STRIDE * (c.high[j] - c.low[j])))
    for j in range(c.m):
        c.du[j] /= strides
    return held_back


@portable
def _keep_from_the_fold(c: Any) -> bool:
    """Past its greatest output, more duty gives a converter less. True if that cuts the step."""
    slope = along = bend = 0.0
    for j in range(c.m):
        slope += c.S_u[0, j] * c.rising[j]
        along += c.change[j] * c.rising[j]
    for k in range(c.n):
        c.z_mid[k] = 0.0
        for j in range(c.m):
            c.z_mid[k] += c.Z[k, j] * c.rising[j]
    for k in range(c.n):
        second = 0.0
        if c.P[k]:
            second = -c.P[k] * c.z_mid[k] * c.z_mid[k] / (c.z_star[k] * c.z_star[k] * c.z_star[k])
        for j in range(c.m):
            for i in range(c.n):
                second += c.rising[j] * c.J[j, k, i] * c.z_mid[i]
        for i in range(c.n):
            bend -= 2.0 * c.weight[0] * c.S_now[0, i] * c.F_inv[i, k] * second
    if not bend:
        return False
    side = 1.0 if bend < 0.0 else -1.0
    room = slope / abs(bend) - FOLD_MARGIN
    if slope > 0.0 and side * along <= room:
        return False
    for j in range(c.m):
        c.change[j] += (side * room - along) * c.rising[j]
    return True
