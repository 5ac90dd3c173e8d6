"""The stability margins of a sampled loop, at the plant's input."""

from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np
import scipy

from pbcfmi.core.arrays import Array, Vector, balanced
from pbcfmi.loop.period_map import STABLE_BELOW, Opened

MOST_STATES = 300
_NEAR = np.array([0.1, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0])  # to a resonance, in half-widths
_MOST_HALVINGS, _MOST_ADDED = 24, 400


class Margins(TypedDict):
    """Each is None where there is no limit."""

    gain: float | None
    """The factor by which the loop gain may rise."""
    gain_low: float | None
    """The factor to which it may fall."""
    phase: float | None
    """In degrees."""
    delay: float | None
    """In s."""
    crossover: float | None
    """In Hz."""
    disk: float | None
    """The disk margin, where there are several controls."""


def transfer(A: Array, B: Array, C: Array, h: float) -> Callable[[Array], Array]:
    """Return the function ω ↦ C ((e^(jωh) − 1) I − A)⁻¹ B, for a system in the delta form."""
    A, scale = balanced(A)
    B, C = B / scale[:, None], C * scale

    def at(omega: Array) -> Array:
        shifts = np.expm1(1j * h * np.asarray(omega))[..., None, None] * np.eye(len(A))
        return C @ np.linalg.solve(shifts - A, B)

    return at


def frequencies(loop: Opened, zeros: Sequence[Array] = ()) -> Array:
    """Return angular frequencies up to Nyquist's, closer together around each pole and zero."""
    poles = np.concatenate(
        [np.linalg.eigvals(scipy.linalg.matrix_balance(A)[0]) for A in (loop.A, loop.closed)]
    )
    roots = _continuous(np.concatenate([poles, *zeros]), loop.h)
    return around(roots, np.abs(_continuous(poles, loop.h)), np.pi / loop.h)


def around(roots: Array, sizes: Array, top: float) -> Array:
    """Return angular frequencies from well below all `sizes`, closer together around each root."""
    bottom = min([1e-2 * top, *sizes[sizes > 1e-10 * top]]) / 100
    roots = roots[roots.imag > 0]
    widths = np.maximum(np.abs(roots.real), 1e-8 * np.abs(roots))
    near = roots.imag[:, None] + np.outer(widths, [*_NEAR, *-_NEAR])
    spread = np.geomspace(bottom, top, int(40 * np.log10(top / bottom)))
    return np.union1d(spread, near[(bottom < near) & (near < top)])


def zeros_of(A: Array, B: Array, C: Array, D: float = 0.0) -> Array:
    """Return each λ at which [A − λI, B; C, D] is singular, for a square system."""
    n, m = B.shape
    system = np.block([[A, B], [C, D * np.eye(m)]])
    zeros = scipy.linalg.eigvals(
        scipy.linalg.matrix_balance(system, permute=False)[0], np.diag(np.arange(n + m) < n) * 1.0
    )
    return zeros[np.isfinite(zeros)]


def refined(function: Callable[[Array], Array], omega: Array, step: float) -> tuple[Array, Array]:
    """Add frequencies until the function changes by at most the fraction `step` between two.

    Returns the frequencies and its values. The flanks of a sharp peak or notch need this.
    """
    values = function(omega)
    for _ in range(_MOST_HALVINGS):
        flat = values.reshape(len(omega), -1)
        sizes, changes = np.linalg.norm(flat, axis=1), np.linalg.norm(np.diff(flat, axis=0), axis=1)
        is_coarse = changes > step * np.minimum(sizes[:-1], sizes[1:])
        (k,) = np.nonzero(is_coarse & (np.diff(omega) > 1e-8 * omega[1:]))
        if not 0 < len(k) <= _MOST_ADDED:  # more would be the noise of rounding
            break
        middles = np.sqrt(omega[k] * omega[k + 1])
        omega = np.insert(omega, k + 1, middles)
        values = np.insert(values, k + 1, function(middles), axis=0)
    return omega, values


def _continuous(roots: Array, h: float) -> Array:
    """Map roots of the delta form to the s-plane."""
    return np.log(1 + roots[np.abs(1 + roots) > 1e-3].astype(complex)) / h


def margins(loop: Opened) -> Margins | None:
    """Return the margins of a stable loop, or None if it is too large.

    With several controls they come from the disk margin, and hold for changes in all controls at
    once. The crossover is then the highest frequency at which the loop's largest gain passes 1.
    """
    if len(loop.A) > MOST_STATES:
        return None
    gain = transfer(loop.A, loop.B, -loop.C, loop.h)
    return margins_of(gain, frequencies(loop, [zeros_of(loop.A, loop.B, loop.C)]))


def margins_of(gain: Callable[[Array], Array], omega: Array) -> Margins:
    """Return those of the loop gain ω ↦ L, from a grid that ends at the Nyquist frequency."""
    if gain(omega[:1]).size == 1:
        return _classical(lambda w: gain(w)[..., 0, 0], omega)
    return _disk(gain, omega)


def sign_changes(function: Callable[[Array], Array], omega: Array, values: Array) -> Array:
    """Find where a real function, which has these values on the grid, changes its sign."""
    roots, sign = [], np.sign(values)
    for k in np.flatnonzero(sign[:-1] * sign[1:] < 0):
        try:
            roots.append(
                scipy.optimize.brentq(
                    lambda w: function(np.array([w]))[0], *omega[k : k + 2], rtol=1e-10
                )
            )
        except (ValueError, np.linalg.LinAlgError):  # a root within rounding of the grid
            roots.append(omega[k])
    return np.array(roots)


def _least(function: Callable[[Array], Array], omega: Array, values: Array) -> float:
    """Find the least value of a function, by a search around its lowest dips on the grid."""
    padded, least = np.pad(values, 1, constant_values=np.inf), float(values.min())
    (dips,) = np.nonzero((values <= padded[:-2]) & (values <= padded[2:]) & (values <= 1.1 * least))
    for k in dips[np.argsort(values[dips])][:3]:
        low, high = omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)]
        for _ in range(8):
            finer = np.linspace(low, high, 7)
            nearby = function(finer)
            best = int(np.argmin(nearby))
            low, high = finer[max(best - 1, 0)], finer[min(best + 1, 6)]
            least = min(least, nearby[best])
    return float(least)


def _classical(gain: Callable[[Array], Array], omega: Array) -> Margins:
    omega, L = refined(gain, omega, step=0.15)

    def roots(measure: Callable[[Array], Array]) -> Array:
        return sign_changes(lambda w: measure(gain(w)), omega, measure(L))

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


def _disk(gain: Callable[[Array], Array], omega: Array) -> Margins:
    """The disk margin at a frequency is α = 1/μ(S − I/2), with the sensitivity S = (I + L)⁻¹."""
    omega, L = refined(gain, omega, step=0.3)
    identity = np.eye(L.shape[-1])

    def alpha(L: Array) -> Array:
        return 1 / _structured_gain(np.linalg.inv(identity + L) - identity / 2)

    def delays(L: Array, omega: Array) -> Array:
        return 2 * np.arctan(alpha(L) / 2) / omega

    def harmful_delays(L: Array, omega: Array) -> Array:
        """Find the delays that do harm. There are none where the loop's gain is below 1."""
        return np.where(_structured_gain(L) >= 1, delays(L, omega), np.inf)

    disk = _least(lambda w: alpha(gain(w)), omega, alpha(L))
    factor = (2 + disk) / (2 - disk) if disk < 2 else None
    crossings = sign_changes(
        lambda w: _structured_gain(gain(w)) - 1, omega, _structured_gain(L) - 1
    )
    delay = _least(lambda w: harmful_delays(gain(w), w), omega, harmful_delays(L, omega))
    # The least is most often just where the gain falls through 1.
    delay = min([delay, *delays(gain(crossings), crossings).tolist()]) if len(crossings) else delay
    return {
        "gain": factor,
        "gain_low": factor and 1 / factor,
        "phase": float(np.degrees(2 * np.arctan(disk / 2))),
        "delay": delay if np.isfinite(delay) else None,
        "crossover": float(crossings[-1] / (2 * np.pi)) if len(crossings) else None,
        "disk": disk,
    }


def _structured_gain(stack: Array) -> Array:
    """Bound each matrix's structured singular value from above, by Osborne's balancing."""
    stack, apart = stack.copy(), 1 - np.eye(stack.shape[-1])
    for k in list(range(len(apart))) * 4:
        column, row = (np.linalg.norm(x * apart[k], axis=1) for x in (stack[:, :, k], stack[:, k]))
        factor = np.sqrt((column + 1e-150) / (row + 1e-150))[:, None]
        stack[:, k] *= factor
        stack[:, :, k] /= factor
    return np.linalg.norm(stack, 2, axis=(1, 2))


def largest_stable_step(radius: Callable[[float], float], h: float, longest: float) -> float | None:
    """Return the edge of stability nearest to h, to 0.1 %, or `longest` if there is none so far."""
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


def least_distance(loop: Opened) -> float:
    """Return the least |1 + loop gain| of a stable loop, which is 1 over the peak sensitivity.

    With several controls, it is the least singular value of I + L.
    """
    A, scale = balanced(loop.closed)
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
