"""Margins, confirmed by the eigenvalues of the loop with that much more gain or delay."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.signal import zpk2ss

from pbcfmi.bench.designing import prepare
from pbcfmi.loop.margins import margins, refined, transfer
from pbcfmi.loop.period_map import Opened
from random_converters import KINDS, converter


def loop_of(tables):
    (_, assessed), *_ = prepare(tables | {"stop_time": 1.0}).assessed
    return assessed.opened


def is_stable(loop, gain=1.0):
    return replace(loop, C=loop.C * np.reshape(gain, (-1, 1))).spectral_radius < 1


def delayed(loop, samples):
    """Each control waits for its own number of samples."""
    A, B, C = loop.A, loop.B, loop.C.copy()
    for k, count in enumerate(samples):
        for _ in range(count):
            A = np.block([[A, np.zeros((len(A), 1))], [C[k], -1]])
            B, C = np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1)))
            C[k] = np.arange(len(A)) == len(A) - 1
    return replace(loop, A=A, B=B, C=C)


def two_phase_boost(seed):
    tables = converter(len(KINDS) * seed + KINDS.index("interleaved_boost"))
    tables["plant"]["phases"] = 2
    return tables


@pytest.mark.parametrize(
    "tables", [*map(converter, range(18)), *map(two_phase_boost, range(3, 28))]
)
def test_a_loop_is_stable_inside_its_margins(tables):
    found = margins(loop := loop_of(tables))
    controls, samples = len(loop.C), min(found["delay"] / loop.h, 150)
    corners = [np.ones(controls), *np.eye(controls)]
    for corner in corners:
        assert is_stable(delayed(loop, (corner * int(samples)).astype(int)))
        high, low = (found["gain"] or 1e3) * 0.999, (found["gain_low"] or 1e-3) * 1.001
        assert is_stable(loop, np.where(corner, high, low))
        assert is_stable(loop, np.where(corner, low, high))
    if controls == 1:  # these are exact, and no bounds
        assert not is_stable(loop, found["gain"] * 1.001)
        assert samples == 150 or not is_stable(delayed(loop, [int(samples) + 1]))


@pytest.mark.parametrize("seed", range(3, 28))
def test_with_several_controls_the_margins_are_read_at_the_crossover_itself(seed):
    found = margins(loop := loop_of(two_phase_boost(seed)))
    gain = transfer(loop.A, loop.B, -loop.C, loop.h)
    at_crossover = np.linalg.eigvals(gain(np.array([2 * np.pi * found["crossover"]]))[0])
    assert np.abs(at_crossover).max() == approx(1, rel=1e-4)
    # Equal phases have a common and a differential mode, each a loop with one control.
    for mode in np.array([[[1, 1]], [[1, -1]]]) / np.sqrt(2):
        own = margins(replace(loop, B=loop.B @ mode.T, C=mode @ loop.C))
        assert found["delay"] <= (own["delay"] or np.inf) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_a_lightly_damped_zero_hides_no_gain_margin(seed):
    """The phase passes −180° just below the zero, and comes back at it."""
    rng, h = np.random.default_rng(seed), 1e-4
    pole = rng.uniform(30, 100)
    zero = pole * rng.uniform(1.005, 1.03) * (1j - rng.uniform(1e-6, 1e-5))
    spread = rng.uniform(1, 3, 2)
    zeros = np.expm1(h * np.array([zero, zero.conjugate()]))
    poles = np.expm1(-h * pole * np.array([*spread, *1 / spread]))
    A, B, C, _ = zpk2ss(zeros, poles, (h * pole) ** 2)
    found = margins(loop := Opened(h, A, B, -C, *[np.empty(0)] * 6))
    assert all(is_stable(loop, gain) for gain in np.geomspace(1, 0.999 * found["gain"], 2000))
    assert not is_stable(loop, 1.001 * found["gain"])


def test_a_drawn_curve_follows_a_notch():
    def notch(omega):
        s = 1j * omega
        return (s**2 + 2e-3 * s + 1.07**2) / (s + 1) ** 2

    omega, values = refined(notch, np.geomspace(0.1, 10, 81), step=0.15)
    dense = np.linspace(1, 1.2, 20001)
    drawn = np.interp(dense, omega, 20 * np.log10(np.abs(values)))
    assert drawn == approx(20 * np.log10(np.abs(notch(dense))), abs=0.1)
