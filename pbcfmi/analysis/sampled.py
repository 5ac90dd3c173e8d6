"""Stability of the loop as it is run: sampled, held and delayed."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.law import Point

STABLE_BELOW = 1 + 1e-11  # rounding leaves a pole at exactly 1 a little to either side


def spectral_radius(loop: ClosedLoop, at: Equilibrium, h: float) -> float:
    """Of one step of the linearised loop."""
    model, delay, (M_1, M_2) = loop.model, loop.setup.delay, at.slopes(loop.law)
    n, m = len(at.z), len(at.u)
    # In units of √energy the plant's matrix is well scaled.
    root, generator = np.sqrt(model.M), np.zeros((n + m, n + m))
    generator[:n] = np.hstack([model.F(at.u) / root, model.g(at.z)]) / root[:, None]
    size = np.abs(generator[:n, n:]).max() * h or 1.0
    generator[:n, n:] /= size
    held = expm(h * generator)[:n] / root[:, None] * np.append(root, np.full(m, size))

    parts = []
    for law, belief in zip(loop.setup.laws, loop.beliefs, strict=True):
        i, j = belief.station.states, belief.station.controls
        parts.append((i, j, law.linearised(belief, Point(at.z[i], M_1[j], M_2[j]), h, delay)))
    total = n + delay * m + sum(len(matrix) - len(j) for _, j, matrix in parts)
    step, u, first = np.zeros((total, total)), np.zeros((m, total)), n + delay * m
    for i, j, matrix in parts:
        own = list(range(first, first := first + len(matrix) - len(j)))
        u[np.ix_(j, i + own)], step[np.ix_(own, i + own)] = matrix[: len(j)], matrix[len(j) :]
    queue = np.vstack([np.eye(delay * m, total, n), u])
    step[:n], step[n : n + delay * m] = held @ np.vstack([np.eye(n, total), queue[:m]]), queue[m:]
    return float(np.abs(np.linalg.eigvals(step)).max()) if np.isfinite(step).all() else np.inf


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
