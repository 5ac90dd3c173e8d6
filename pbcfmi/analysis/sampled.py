"""Stability of the loop as it is run: sampled, held and delayed."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm, matrix_balance

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.law import Point
from pbcfmi.control.sampled.linearised import linearised
from pbcfmi.plants.form import slope, whitening
from pbcfmi.timing import Array

STABLE_BELOW = 1 + 1e-11  # rounding leaves a pole at exactly 1 a little to either side


def spectral_radius(loop: ClosedLoop, at: Equilibrium, h: float) -> float:
    """Of one step of the linearised loop."""
    change = _change_in_a_step(loop, at, h)
    if not np.isfinite(change).all():
        return np.inf
    # A short step puts the slow poles next to 1, and only their distance from it has digits.
    return float(np.abs(1 + np.linalg.eigvals(matrix_balance(change)[0])).max())


def _change_in_a_step(loop: ClosedLoop, at: Equilibrium, h: float) -> Array:
    """The delta form: the next state less this one.

    The state is z, the mean of dz/dt over the last step, the controls that wait out the delay,
    and each controller's own. Keeping the rate, not the last z, leaves no 1/h to cancel.
    """
    assert at.v is not None and at.xi is not None
    n, m, delay, parts, xi = len(at.z), len(at.u), loop.setup.delay, [], at.xi
    for law, belief in zip(loop.setup.laws, loop.beliefs, strict=True):
        i, j = belief.station.states, belief.station.controls
        own_xi, xi = np.split(xi, [len(law.continuous(belief).start)])
        point = Point(at.z[i], at.u[j], at.v[j], own_xi)
        parts.append((i, j, linearised(law, belief, point, h, delay)))
    first = 2 * n + delay * m
    total = first + sum(len(matrix) - len(j) for _, j, matrix in parts)
    step, u = np.zeros((total, total)), np.zeros((m, total))
    for i, j, matrix in parts:
        own = list(range(first, first := first + len(matrix) - len(j)))
        reads = [*i, *(n + k for k in i), *own]
        u[np.ix_(j, reads)], step[np.ix_(own, reads)] = matrix[: len(j)], matrix[len(j) :]
    queue = np.vstack([np.eye(delay * m, total, 2 * n), u])
    step[n : 2 * n] = _mean_rate(loop, at, h) @ np.vstack([np.eye(n, total), queue[:m]])
    step[2 * n : 2 * n + delay * m] = queue[m:]
    change = step - np.eye(total)
    change[:n] = h * step[n : 2 * n]
    return change


def _mean_rate(loop: ClosedLoop, at: Equilibrium, h: float) -> Array:
    """The matrix from (δz, δu) to the mean of dz/dt over a step in which u is held."""
    model, n = loop.model, len(at.z)
    W, F = whitening(model), slope(model, at.z, at.u)
    generator = np.block([[h * W @ F @ W.T, np.eye(n)], [np.zeros((n, 2 * n))]])
    return W.T @ expm(generator)[:n, n:] @ W @ np.hstack([F, model.g(at.z)])


def largest_stable_step(radius: Callable[[float], float], h: float, longest: float) -> float | None:
    """The edge of stability nearest to h, to 0.1 %; `longest` if there is none up to that."""
    stable, unstable = h, h
    if radius(h) < STABLE_BELOW:
        while radius(unstable := min(1.5 * stable, longest)) < STABLE_BELOW:
            if (stable := unstable) >= longest:
                return longest
    else:
        while radius(stable := unstable / 3) >= STABLE_BELOW:
            if (unstable := stable) < 1e-13:
                return None
    while unstable > 1.001 * stable:
        middle = (stable * unstable) ** 0.5
        stable, unstable = (middle, unstable) if radius(middle) < STABLE_BELOW else (stable, middle)
    return stable
