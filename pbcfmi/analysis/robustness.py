"""How near a sampled loop is to instability, quickly enough for a search."""

import itertools

import numpy as np
from scipy.linalg import matrix_balance

from pbcfmi.analysis.sampled import Opened
from pbcfmi.core.timing import Vector
from pbcfmi.core.units import amperes
from pbcfmi.plants.plant import Plant

DISTANCE = 0.6
"""The least |1 + loop gain| of a robust loop. It gives at least 35° and 8 dB of margin."""
TOLERANCE = 0.2
"""Each L and C may be off by this fraction."""


def tolerance_corners(plant: Plant, each_alone: bool = False) -> list[Vector]:
    """Return factors on the plant's inductances and capacitances.

    All inductors are off in one direction, and all capacitors, unless `each_alone`.
    """
    is_current = np.array([amperes(unit) > 0 for unit in plant.states.values()])
    groups = np.unique(is_current, return_inverse=True)[1]
    if each_alone or not is_current.any():
        groups = np.arange(len(is_current)) % 6
    ends = itertools.product((1 - TOLERANCE, 1 + TOLERANCE), repeat=groups.max() + 1)
    return [np.array(own)[groups] for own in ends]


def least_distance(loop: Opened) -> float:
    """Return the least |1 + loop gain| of a stable loop, which is 1 over the peak sensitivity.

    With several controls, it is the least singular value of I + L.
    """
    A, (scale, _) = matrix_balance(loop.closed, permute=False, separate=True)
    poles = np.linalg.eigvals(A)
    slowest = max(np.abs(poles).min(), 1e-8)
    angles = np.append(
        np.geomspace(slowest / 2, np.pi, 40), np.abs(np.angle(1 + poles[poles.imag > 0]))
    )
    B, C = loop.B / scale[:, None], loop.C * scale

    def sensitivity(angles: Vector) -> Vector:
        shifts = np.expm1(1j * angles)[:, None, None] * np.eye(len(A))
        S = np.eye(len(C)) + C @ np.linalg.solve(shifts - A, B)
        return np.abs(S[:, 0, 0]) if len(C) == 1 else np.linalg.norm(S, 2, axis=(1, 2))

    coarse = sensitivity(angles)
    around_the_peak = angles[coarse.argmax()] * np.geomspace(0.85, 1.18, 8)
    return float(1 / max(coarse.max(), sensitivity(np.minimum(around_the_peak, np.pi)).max()))
