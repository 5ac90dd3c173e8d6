"""A loop whose controllers sample at several rates, near its steady state.

Its equations repeat with the common period, so a sine comes back with other frequencies beside its
own. A response here is the part at its own frequency, which is what a network analyser measures.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import TypedDict

import numpy as np
import scipy

from pbcfmi.core.arrays import Array, Matrix, Vector, balanced
from pbcfmi.loop.margins import Margins, around, margins_of
from pbcfmi.loop.period_map import STABLE_BELOW, Loop, Opened

MOST_STATES = 1000
_LEAST_PART = 0.05


class Mode(TypedDict):
    frequency: float
    """In Hz."""
    damping: float
    """The damping ratio, which is negative if the mode grows."""
    participation: dict[str, float]
    """The share of each state, and of each controller, that has 5 % or more."""


class Harmonics:
    def __init__(self, loop: Loop, x: Vector) -> None:
        self.loop, self.x = loop, x
        self.point = loop.plant_state(x), loop.control(x)
        self.steps, self._kept = loop.stepwise(x)
        self._whole = reduce(Opened.followed_by, self.steps)
        self._A, self._scale = balanced(self._whole.closed)

    @cached_property
    def least_damped(self) -> Mode:
        """Of growing modes it is the quickest, and of equally damped ones the slowest."""
        poles, left, right = self._modes
        damping = -poles.real / np.maximum(np.abs(poles), 1e-300)
        grows = poles.real.max() * self._whole.h > STABLE_BELOW - 1
        k = poles.real.argmax() if grows else np.lexsort((-poles.real, damping.round(9)))[0]
        shares, owners, parts = np.abs(left[:, k] * right[:, k]), self.loop.owners(), Counter[str]()
        for place, share in zip(self._kept, shares / shares.sum(), strict=True):
            parts[owners[place]] += share
        return {
            "frequency": float(abs(poles[k].imag) / (2 * np.pi)),
            "damping": float(damping[k]),
            "participation": {
                name: float(x) for name, x in parts.most_common() if x >= _LEAST_PART
            },
        }

    def frequencies(self, converter: int) -> Array:
        """Return angular frequencies up to that converter's Nyquist frequency."""
        poles = self._modes[0]
        # Converters that are alike have poles that are alike, and one of each is enough.
        _, distinct = np.unique(np.log(poles + 1e-300).round(2), return_index=True)
        return around(poles[distinct], np.abs(poles), np.pi / self.loop.tasks[converter].period)

    def margins(self, converter: int) -> Margins:
        """Return those of one converter's loop, with all others closed."""
        controls = self.loop.tasks[converter].nominal.converter.controls
        return margins_of(self.loop_gain(converter, controls), self.frequencies(converter))

    def loop_gain(self, converter: int, controls: Sequence[int]) -> Callable[[Array], Array]:
        """Return ω ↦ L at these controls of a converter.

        A signal w that is added to them comes back as T w = −(I + L)⁻¹ L w.
        """
        B, C = zip(*((step.B[:, controls], step.C[controls]) for step in self.steps), strict=True)
        D, identity = [np.zeros((len(controls),) * 2)] * len(B), np.eye(len(controls))
        returned = self.response(B, C, D, self.loop.multiples[converter])

        def gain(omega: Array) -> Array:
            T = returned(omega, identity)
            return -T @ np.linalg.inv(identity + T)

        return gain

    def response(
        self, B: Sequence[Matrix], C: Sequence[Matrix], D: Sequence[Matrix], every: int = 1
    ) -> Callable[[Array, Array], Array]:
        """Return (ω, w) ↦ y, where the step j adds B[j] w to x, and has y = C[j] x + D[j] w.

        The sine w is held for `every` so many steps, and y is sampled as each hold begins.
        """
        count, (n, inputs) = len(self.steps) // every, B[0].shape
        x_by_w, y_by_x, y_by_w = np.zeros((n, count * inputs)), [], []
        for j, step in enumerate(self.steps):
            held = slice(j // every * inputs, (j // every + 1) * inputs)
            if j % every == 0:
                y_by_x.append(C[j] @ self._transitions[j])
                y_by_w.append(C[j] @ x_by_w)
                y_by_w[-1][:, held] += D[j]
            x_by_w = x_by_w + step.closed @ x_by_w
            x_by_w[:, held] += B[j]
        triangle, basis = self._schur
        into = basis.conj().T @ (x_by_w / self._scale[:, None])
        out_of, direct = np.vstack(y_by_x) * self._scale @ basis, np.vstack(y_by_w)
        times = np.arange(count) * self._whole.h / count

        def at(omega: Array, w: Array) -> Array:
            turns = np.exp(1j * np.outer(omega, times))[:, :, None, None]
            held = (turns * w[..., None, :, :]).reshape(len(omega), count * inputs, w.shape[-1])
            x, shifted = into @ held, np.asfortranarray(-triangle)
            for k, shift in enumerate(np.expm1(1j * omega * self._whole.h)):
                np.fill_diagonal(shifted, shift - triangle.diagonal())
                x[k] = scipy.linalg.lapack.ztrtrs(shifted, x[k])[0]
            y = (out_of @ x + direct @ held).reshape(len(omega), count, len(C[0]), w.shape[-1])
            return (y / turns).mean(axis=1)

        return at

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        """With a triangular matrix, each frequency takes only one substitution."""
        return scipy.linalg.schur(self._A, output="complex")

    @cached_property
    def _transitions(self) -> list[Matrix]:
        """Each takes x from the start of the period to the start of a step."""
        return list(
            itertools.accumulate(
                self.steps[:-1],
                lambda Phi, step: Phi + step.closed @ Phi,
                initial=np.eye(len(self._A)),
            )
        )

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The poles in s, with their left and right eigenvectors."""
        changes, left, right = scipy.linalg.eig(self._A, left=True)
        sizes = np.abs(1 + changes)
        lasts = sizes >= 1e-3 * min(sizes.max(), 1.0)  # the others are delays
        turn, left, right = np.log1p(changes[lasts]), left[:, lasts], right[:, lasts]
        # One period cannot tell a frequency from its aliases, but the plant's motion within it can.
        n, count = len(self.loop.plant.states), len(self.steps)
        weights = np.sqrt(self.loop.model.mass.diagonal())[:, None]
        motion = np.array([weights * (Phi[:n] * self._scale @ right) for Phi in self._transitions])
        envelope = np.exp(np.outer(np.arange(count) / count, turn))[:, None]
        strongest = np.linalg.norm(np.fft.fft(motion / envelope, axis=0), axis=1).argmax(axis=0)
        harmonic = np.fft.fftfreq(count, 1 / count)[strongest]
        return (turn + 2j * np.pi * harmonic) / self._whole.h, left, right


def worst_of(each: Sequence[Margins]) -> Margins:
    """Return the least of each margin, with the crossover of the loop that has least phase."""
    worst = min(each, key=lambda margins: margins["phase"] or 180.0).copy()
    worst["gain"] = min(filter(None, (margins["gain"] for margins in each)), default=None)
    worst["gain_low"] = max(filter(None, (margins["gain_low"] for margins in each)), default=None)
    worst["delay"] = min(filter(None, (margins["delay"] for margins in each)), default=None)
    return worst
