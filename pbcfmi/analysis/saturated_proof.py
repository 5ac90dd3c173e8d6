"""The global certificate for a control that saturates, and for a controller that is misinformed.

With ȳ the passive output at the equilibrium, and ψ(s) = w(s − K_P ȳ) − ū:

    V = ½ z̃ᵀM z̃ + ∫ ψᵀ K_I⁻¹ ds, from s̄

Each chord of w has a slope κ between 0 and w's greatest. A chord from s̄ − K_P ȳ is at most ρ times
as steep as that of the same length from s̄. So V falls everywhere if, at both ends of κ and at both
limits of u:

    S = R(u) + sym(ḡ κ K_P Gᵀ) > 0
    K_L / ρ > ¼ (G − ḡ)ᵀ S⁻¹ (G − ḡ)

Where the plant takes φ(u) in place of u, φ(w) stands for w.
"""

import itertools
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.core.arrays import Array, Matrix, is_definite, symmetric_part
from pbcfmi.plants.dissipation import Dissipation, phi_change

_MOST_CORNERS = 1024


class SaturatedProof:
    def __init__(self, passive: PassiveControllers, at: Equilibrium, plant: Dissipation) -> None:
        self._model, self._passive, self._at, self._plant = at.loop.model, passive, at, plant
        self._g = self._model.jacobians(at.z, at.u)[1]
        self._steepest_chord = passive.steepest * plant.steepest
        self._mismatch = passive.G - self._g
        self._is_matched = bool(
            (np.abs(self._mismatch) <= 1e-9 * np.abs(self._g).max(axis=0)).all()
        )

    @classmethod
    def of(cls, passive: PassiveControllers, at: Equilibrium, plant: Dissipation) -> Self | None:
        """Return None unless each control saturates, has gains of its own, and has no K_D."""
        gains = (passive.K_P, passive.K_I, passive.K_L)
        is_decoupled = all(np.array_equal(K, np.diag(K.diagonal())) for K in gains)
        saturates = all(law.steepness is not None for law in passive.laws)
        if not (is_decoupled and saturates) or passive.K_D.any():
            return None
        proof = cls(passive, at, plant)
        is_small = proof._is_matched or len(plant.R) * 2 ** len(at.u) <= _MOST_CORNERS
        return proof if is_small else None

    @cached_property
    def least_leakage(self) -> float | None:
        """The number that a K_L common to all controls must exceed, or None if none would do."""
        if self._needs is None:
            return None
        return max((float(np.linalg.eigvalsh(need)[-1]) for need in self._needs), default=0.0)

    @cached_property
    def holds(self) -> bool:
        needs, K_L = self._needs, self._passive.K_L
        return needs is not None and all(is_definite(K_L - need) for need in needs)

    def lyapunov(self, z: Array, s: Array) -> Array:
        """Return V for rows of z and s."""
        z_bar, v_bar, s_bar = self._at.point
        stored = 0.5 * (((z - z_bar) @ self._model.mass) * (z - z_bar)).sum(axis=1)
        v = s - s_bar + v_bar
        area = self._passive.area(v_bar, v) if self._plant.is_affine else self._area_of_phi(v)
        return stored + area @ (1 / self._passive.K_I.diagonal())

    @cached_property
    def _needs(self) -> list[Matrix] | None:
        """The matrices that K_L must exceed, one for each corner. It is None if an S fails."""
        if self._is_matched:  # then K_P can only add to R
            return [] if all(map(is_definite, self._plant.R)) else None
        passive, (_, v, s), needs = self._passive, self._at.point, []
        cross = self._mismatch * np.sqrt(passive.chord_ratio(v, s) * self._plant.steepest)
        chords = itertools.product(*((0.0, kappa) for kappa in self._steepest_chord))
        for R, kappa in itertools.product(self._plant.R, chords):
            S = R + symmetric_part((self._g * kappa) @ passive.K_P @ passive.G.T)
            if not is_definite(S):
                return None
            needs.append(symmetric_part(cross.T @ np.linalg.solve(S, cross) / 4))
        return needs

    def _area_of_phi(self, v: Matrix) -> Matrix:
        """Integrate ψ from the equilibrium by the trapezoidal rule, with a point at each row."""
        z_bar, v_bar, _ = self._at.point
        spread = np.linspace(
            np.minimum(v.min(axis=0), v_bar), np.maximum(v.max(axis=0), v_bar), 4001
        )
        points = np.sort(np.vstack([v, v_bar, spread]), axis=0)
        psi = phi_change(self._model, z_bar, self._at.u, self._passive.saturated(points))
        areas = scipy.integrate.cumulative_trapezoid(psi, points, axis=0, initial=0)
        each = zip(v.T, v_bar, points.T, areas.T, strict=True)
        return np.column_stack(
            [np.interp(x, *table) - np.interp(x_bar, *table) for x, x_bar, *table in each]
        )
