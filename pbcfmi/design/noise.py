"""How much of the sensors' noise a loop passes on to its controls."""

import numpy as np

from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.loop.period_map import Opened

SENSOR_NOISE = 2e-4
"""A design takes each measurement to have this fraction of its size as noise, in RMS."""
MOST_NOISE = 0.03
"""A control is too noisy to use beyond this fraction of its range."""


def control_noise(loop: Opened, sensor_noise: Vector) -> Vector:
    """Return each control's RMS in a stable loop, for white noise of this RMS on each sensor."""
    B, D = (loop.B_n + loop.B @ loop.D_n) * sensor_noise, loop.D_n * sensor_noise
    through_the_states = loop.C @ gramian_root(np.eye(len(B)) + loop.closed, B)
    return np.linalg.norm(np.hstack([through_the_states, D]), axis=1)


def gramian_root(A: Matrix, B: Matrix) -> Matrix:
    """Return a square root of Σ Aᵏ B Bᵀ Aᵀᵏ, which is the covariance of x⁺ = A x + B n.

    Each pass doubles the number of terms. Unlike the sum itself, its root keeps small directions.
    """
    root = B
    for _ in range(32):
        root, A = np.linalg.qr(np.hstack([root, A @ root]).T).R.T, A @ A
    return root
