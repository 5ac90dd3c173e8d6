"""A compensator for the type `linear`, from the sampled plant at each operating point.

    K(z) = k (1 − z₁z⁻¹)(1 − z₂z⁻¹) / ((1 − z⁻¹)(1 − p z⁻¹))

That is a PI if z₂ = p = 0, and else a PID. Of a grid of them it takes the one with the most
integral gain, which leaves the least integral of the error after a step of the load.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pbcfmi.core.arrays import Array, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.design.noise import MOST_NOISE, SENSOR_NOISE
from pbcfmi.loop.flow import Flow
from pbcfmi.loop.margins import transfer
from pbcfmi.loop.period_map import multipliers

DISTANCE = 0.7
"""The least |1 + loop gain|. It gives at least 41° and 10 dB of margin."""
_ZEROS = [0.0, *np.exp(-np.geomspace(3e-4, 1.0, 19))]
_POLES = (0.0, 0.5, 0.8)


def designed(
    points: Sequence[tuple[Flow, Vector, Vector]], sensor: str, h: float, delay: int
) -> dict[str, list[float]]:
    """Return `num_z` and `den_z`. Each point is a flow, with its steady state w and its control."""
    motions = [flow.over(w, u, h) for flow, w, u in points]
    poles = np.concatenate([multipliers(motion.by_state) for motion in motions])
    if np.abs(poles).max() > 1 + 1e-6:
        raise InputError(
            "no compensator is designed for a plant that is unstable under a constant control. "
            "Give the coefficients."
        )
    ringing = np.log(poles[poles.imag > 0])
    near = ringing.imag[:, None] + np.outer(ringing.real, np.linspace(-4, 4, 17))
    angles = np.union1d(np.geomspace(1e-7, np.pi, 400), near[(near > 0) & (near < np.pi)])
    (flow, w, _), late = points[0], np.exp(-1j * angles)
    C = np.eye(flow.size)[[flow.place_of(sensor)]]
    each = (transfer(m.by_state, m.by_control, C, 1.0)(angles)[:, 0].sum(axis=1) for m in motions)
    plants = np.array(list(each)) * late**delay
    signs = np.sign(plants[:, 0].real)
    if np.ptp(signs):
        raise InputError(
            "no one compensator fits, since more of u raises the output at one operating point "
            "and lowers it at another. Narrow plant.controls or the range."
        )
    span = min(high - low for low, high in flow.plant.controls.values())
    loudest = MOST_NOISE * span / (SENSOR_NOISE * abs((C @ w).item()) + 1e-300)

    best, coefficients = 0.0, {}
    for zeros, p in itertools.product(itertools.combinations_with_replacement(_ZEROS, 2), _POLES):
        num, den = signs[0] * np.poly(zeros), np.poly([1.0, p])
        by_k = abs(num.sum()) / (1 - p)
        if by_k * loudest > best:
            shape = np.polyval(num[::-1], late) / np.polyval(den[::-1], late)
            if (k := _largest_gain(shape * plants, loudest)) * by_k > best:
                best, coefficients = k * by_k, {"num_z": k * num, "den_z": den}
    if not coefficients:
        raise InputError("no compensator was found that is stable throughout. Narrow the range.")
    return {
        key: [float(f"{a:.12g}") for a in np.trim_zeros(x, "b")] for key, x in coefficients.items()
    }


def _largest_gain(L: Array, most: float) -> float:
    """Return the largest k with which each row of k L is stable, and keeps its distance from −1."""
    # At one frequency, the gains between the two roots of |1 + k L| = DISTANCE are too near.
    square = np.abs(L) ** 2
    discriminant = L.real**2 - square * (1 - DISTANCE**2)
    passes = (L.real < 0) & (discriminant > 0)
    lows, highs = (
        (-L.real[passes] + s * np.sqrt(discriminant[passes])) / square[passes] for s in (-1, 1)
    )
    order = np.argsort(lows := np.append(lows, most))
    lows, highs = lows[order], np.maximum.accumulate(np.append(highs, np.inf)[order])
    for k in lows[np.append(True, lows[1:] > highs[:-1])][::-1]:
        # By Nyquist's criterion, the phase of 1 + k L must come back to 0.
        if (np.abs(np.unwrap(np.angle(1 + k * L))[:, -1]) < 1).all():
            return float(k)
    return 0.0
