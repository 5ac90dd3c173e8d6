"""Measuring the small-signal response of anything that can be simulated, by a sum of sines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.errors import RunError

Experiment = Callable[[Matrix], Matrix]
"""From a row of additions to the inputs for each step, to a row of outputs for each step."""

AMPLITUDE = 2e-3
"""The RMS of the sines, as a fraction of their input's scale."""
_SETTLED = 1e-3  # of the answer to a step
_WAITS = 2 ** np.arange(10, 19, 2)  # in steps
_TONES_IN_A_DECADE = 50
_MOST_DISTORTION = 0.05


class NotSettledError(RunError):
    """An experiment gives no linear response. The message says why, as a clause."""


class Measured(NamedTuple):
    angles: Vector
    """The frequencies, in radians for each step."""
    values: Array
    """A complex matrix from the inputs to the outputs, for each frequency."""
    steady: Vector
    """Where each output settles. It is NaN for one that never does, such as a meter of energy."""


def measured(experiment: Experiment, scales: Vector, needed: Sequence[int], steps: int) -> Measured:
    """Wait for the steady state, and then add sines to each input in turn.

    The outputs at the places `needed` must settle, and must answer in proportion.
    They are given a few times as long for that as the run has `steps`.
    """
    wait, settling, steady = _settled(experiment, AMPLITUDE * scales, needed, steps)
    # The window is so long that its frequencies resolve the least damped mode.
    window, lead = 2 ** int(np.ceil(np.log2(6 * settling + 256))), 2 * settling + 16
    count = int(_TONES_IN_A_DECADE * np.log10(window / 2))
    tones = np.unique(np.geomspace(1, window / 2 - 1, count).round().astype(int))
    spectrum = np.zeros(window // 2 + 1, complex)
    spectrum[tones] = np.exp(2j * np.pi * np.random.default_rng(0).random(len(tones)))
    period = np.fft.irfft(spectrum)
    period *= AMPLITUDE / period.std()
    wave = np.concatenate([np.zeros(wait), period[-lead:], period])

    columns = []
    for direction in np.diag(scales):
        # Two runs, with the sines and with their negative, leave only what is linear in them.
        above, below = (experiment(np.outer(s * wave, direction))[-window:] for s in (1, -1))
        odd, even = (above - below) / 2, (above + below) / 2
        allowed = _MOST_DISTORTION * odd.std(axis=0) + 1e-6 * np.abs(steady)
        if (even.std(axis=0) > allowed)[needed].any():
            raise NotSettledError("does not answer small sines in proportion")
        given = direction.sum() * np.fft.rfft(period)[tones, None]
        columns.append(np.fft.rfft(odd, axis=0)[tones] / given)
    return Measured(2 * np.pi * tones / window, np.stack(columns, axis=-1), steady)


def _settled(
    experiment: Experiment, step: Vector, needed: Sequence[int], steps: int
) -> tuple[int, int, Vector]:
    """Return the steps that the start and a small step take to die away, and the steady outputs."""
    # Unequal steps cannot cancel each other, as equal ones of a line and a reference might.
    step, has_waited = step * np.geomspace(1, 0.6, len(step)), False
    waits = _WAITS[: max(3, np.searchsorted(_WAITS, 4 * steps) + 1)].tolist()
    for wait in waits:
        before, after = np.split(experiment(np.outer(np.arange(2 * wait) >= wait, step)), 2)
        band = _SETTLED * np.abs(after - before[-1]).max(axis=0) + 1e-9 * np.abs(before[-1])
        is_out = [np.abs(part - part[-1]) > band for part in (before, after)]
        settles = ~np.any([out[wait // 2 :].any(axis=0) for out in is_out], axis=0)
        # The other outputs may be slower, and get one longer wait.
        is_last = has_waited or wait == waits[-1]
        if (has_waited := bool(settles[needed].all())) and (settles.all() or is_last):
            (unsettled,) = np.nonzero(is_out[1][:, settles].any(axis=1))
            return wait, int(unsettled.max(initial=0)), np.where(settles, before[-1], np.nan)
    raise NotSettledError(f"does not settle within {wait // 2:,} steps")
