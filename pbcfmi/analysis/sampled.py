"""The loop as it is run, sampled, held and delayed, near an equilibrium."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, matrix_balance

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.law import Point
from pbcfmi.control.sampled.linearised import linearised
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import slope, whitening

STABLE_BELOW = 1 + 1e-11  # rounding leaves a pole at exactly 1 a little to either side


@dataclass(frozen=True)
class Opened:
    """Opened at the plant's input u, in the delta form. With a force f on M dz/dt and set-points r:

    next x − x = A x + B u + B_f f + B_r r,      the control that reaches the plant = C x + D_r r

    x is z, the mean of dz/dt over the last step, the controls that wait out the delay, and each
    controller's own state. Keeping the rate, not the last z, leaves no 1/h to cancel.
    """

    h: float
    A: Array
    B: Array
    C: Array
    B_f: Array
    B_r: Array
    D_r: Array

    @property
    def closed(self) -> Array:
        return self.A + self.B @ self.C

    @property
    def spectral_radius(self) -> float:
        if not np.isfinite(change := self.closed).all():
            return np.inf
        # A short step puts the slow poles next to 1, and only their distance from it has digits.
        return float(np.abs(1 + np.linalg.eigvals(matrix_balance(change)[0])).max())


def opened(
    loop: ClosedLoop, at: Equilibrium, h: float, moves: Sequence[Sequence[Mapping[str, Array]]] = ()
) -> Opened:
    """`moves` has for each set-point, and in that for each station, the slopes of its design."""
    assert at.v is not None and at.xi is not None
    n, m, delay, parts, xi = len(at.z), len(at.u), loop.setup.delay, [], at.xi
    for k, (diagram, belief) in enumerate(zip(loop.setup.diagrams, loop.beliefs, strict=True)):
        i, j = belief.station.states, belief.station.controls
        own_xi, xi = np.split(xi, [len(diagram.law.continuous(belief).start)])
        point = Point(at.z[i], at.u[j], at.v[j], own_xi)
        parts.append((i, j, linearised(diagram, belief, point, h, [move[k] for move in moves])))
    first = 2 * n + delay * m
    total = first + sum(len(matrix) - len(j) for _, j, matrix in parts)
    width = total + len(moves)
    step, u = np.zeros((total, width)), np.zeros((m, width))
    for i, j, matrix in parts:
        own = list(range(first, first := first + len(matrix) - len(j)))
        reads = [*i, *(n + k for k in i), *own, *range(total, width)]
        u[np.ix_(j, reads)], step[np.ix_(own, reads)] = matrix[: len(j)], matrix[len(j) :]
    queue = np.vstack([np.eye(delay * m, width, 2 * n), u])
    step[2 * n : 2 * n + delay * m] = queue[m:]

    F, mean_rate = slope(loop.model, at.z, at.u), _mean_rate(loop, at, h)
    B_f = np.vstack([h * mean_rate, mean_rate, np.zeros((total - 2 * n, n))])
    A = step[:, :total] - np.diag(np.arange(total) >= n)
    A[:, :n] += B_f @ F
    B = B_f @ loop.model.g(at.z)
    return Opened(h, A, B, queue[:m, :total], B_f, step[:, total:], queue[:m, total:])


def _mean_rate(loop: ClosedLoop, at: Equilibrium, h: float) -> Array:
    """The matrix from M dz/dt at the start of a step to the mean of dz/dt over it."""
    n, W = len(at.z), whitening(loop.model)
    generator = np.zeros((2 * n, 2 * n))
    generator[:n] = np.hstack([h * W @ slope(loop.model, at.z, at.u) @ W.T, np.eye(n)])
    return W.T @ expm(generator)[:n, n:] @ W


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
