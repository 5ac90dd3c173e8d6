"""The stability margins of a sampled loop, at the plant's input."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance
from scipy.optimize import brentq

from pbcfmi.analysis.sampled import Opened
from pbcfmi.timing import Array

MOST_STATES = 300
_NEAR = np.array([0.1, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0])  # to a resonance, in half-widths


def transfer(A: Array, B: Array, C: Array, h: float) -> Callable[[Array], Array]:
    """From angular frequencies to a matrix for each, for a system in the delta form."""
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale

    def at(omega: Array) -> Array:
        shifts = np.expm1(1j * h * np.asarray(omega))[..., None, None] * np.eye(len(A))
        return C @ np.linalg.solve(shifts - A, B)

    return at


def frequencies(loop: Opened) -> Array:
    """Angular ones up to Nyquist's, closer together around each resonance."""
    poles = np.concatenate([np.linalg.eigvals(matrix_balance(A)[0]) for A in (loop.A, loop.closed)])
    poles = np.log(1 + poles[np.abs(1 + poles) > 1e-3].astype(complex)) / loop.h
    top = np.pi / loop.h
    bottom = min([1e-2 * top, *np.abs(poles[np.abs(poles) > 1e-10 * top])]) / 100
    widths = np.maximum(np.abs(poles.real), 1e-8 * np.abs(poles))
    near = poles.imag[:, None] + np.outer(widths, [*_NEAR, *-_NEAR])
    spread = np.geomspace(bottom, top, int(40 * np.log10(top / bottom)))
    return np.union1d(spread, near[(poles.imag > 0)[:, None] & (bottom < near) & (near < top)])


def margins(loop: Opened) -> dict[str, Any] | None:
    """Of a stable loop. Each is None where there is no limit.

    `gain` and `gain_low` are the factors between which it stays stable, `phase` is in degrees,
    `delay` in seconds and `crossover` in Hz. With several controls they come from the disk margin
    `disk`, and hold for changes in all controls at once.
    """
    if len(loop.A) > MOST_STATES:
        return None
    gain, omega = transfer(loop.A, loop.B, -loop.C, loop.h), frequencies(loop)
    if len(loop.C) == 1:
        return _classical(lambda w: gain(w)[..., 0, 0], omega)
    return _disk(gain(omega), omega)


def _classical(gain: Callable[[Array], Array], omega: Array) -> dict[str, Any]:
    L = gain(omega)

    def roots(measure: Callable[[Array], Array]) -> Array:
        sign = np.sign(measure(L))
        found = []
        for k in np.flatnonzero(sign[:-1] * sign[1:] < 0):
            try:
                found.append(brentq(lambda w: measure(gain(w)), *omega[k : k + 2], rtol=1e-7))
            except (ValueError, np.linalg.LinAlgError):  # a root within rounding of the grid
                found.append(omega[k])
        return np.array(found)

    ends = gain(omega[[0, -1]] * [1e-3, 1])
    real = np.append(gain(roots(np.imag)), ends[np.abs(ends.imag) < 0.01 * np.abs(ends)]).real
    factors = -1 / real[real < -1e-9]
    crossings = roots(lambda L: np.abs(L) - 1)
    lags = np.angle(-gain(crossings))
    phase, crossover = min(zip(np.abs(lags), crossings, strict=True), default=(None, None))
    return {
        "gain": min(factors[factors > 1].tolist(), default=None),
        "gain_low": max(factors[(factors > 1e-4) & (factors < 1)].tolist(), default=None),
        "phase": phase and float(np.degrees(phase)),
        "delay": min((lags % (2 * np.pi) / crossings).tolist(), default=None),
        "crossover": crossover and float(crossover / (2 * np.pi)),
        "disk": None,
    }


def _disk(L: Array, omega: Array) -> dict[str, Any]:
    identity = np.eye(L.shape[-1])
    sizes = 1 / _structured_gain(np.linalg.inv(identity + L) - identity / 2)
    phases, disk = 2 * np.arctan(sizes / 2), float(sizes.min())
    gain = (2 + disk) / (2 - disk) if disk < 2 else None
    # Where the loop's gain is below 1, no phase can do harm.
    delays = (phases / omega)[_structured_gain(L) >= 1]
    return {
        "gain": gain,
        "gain_low": gain and 1 / gain,
        "phase": float(np.degrees(phases.min())),
        "delay": min(delays.tolist(), default=None),
        "crossover": float(omega[sizes.argmin()] / (2 * np.pi)),
        "disk": disk,
    }


def _structured_gain(stack: Array) -> Array:
    """An upper bound of each matrix's structured singular value, by Osborne's balancing."""
    stack, apart = stack.copy(), 1 - np.eye(stack.shape[-1])
    for k in list(range(len(apart))) * 4:
        column, row = (np.linalg.norm(x * apart[k], axis=1) for x in (stack[:, :, k], stack[:, k]))
        factor = np.sqrt((column + 1e-150) / (row + 1e-150))[:, None]
        stack[:, k] *= factor
        stack[:, :, k] /= factor
    return np.linalg.norm(stack, 2, axis=(1, 2))
