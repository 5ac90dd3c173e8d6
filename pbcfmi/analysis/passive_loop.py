"""The passivity-based laws of all stations as one, in the terms of the paper."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.saturation import Saturation
from pbcfmi.core.timing import Array, Matrix, Vector


class PassiveControllers:
    """y = Gᵀ(z − z*),   u = w(s − K_P y − K_D dy/dt),   ds/dt = −K_I (y + K_L (w(s) − u*))."""

    def __init__(self, laws: Sequence[PassiveLaw], nominal_models: Sequence[Nominal]) -> None:
        self.laws, self._nominal_models = laws, nominal_models
        self.K_P, self.K_I, self.K_D, self.K_L = (
            _joined([getattr(law, name) for law in laws]) for name in ("K_P", "K_I", "K_D", "K_L")
        )
        self.G = np.zeros((len(nominal_models[0].plant.states), len(self.K_P)))
        self._saturations = []
        for law, own in zip(laws, nominal_models, strict=True):
            self.G[np.ix_(own.station.states, own.station.controls)] = law.output_matrix(own.design)
            self._saturations.append(law.saturation(own.design))
        self.saturates = any(w.is_smooth_limit for w in self._saturations)

    @classmethod
    def of(cls, laws: Sequence[ControlLaw], nominal_models: Sequence[Nominal]) -> Self | None:
        forms = [law.passive_form(own) for law, own in zip(laws, nominal_models, strict=True)]
        passive = [form for form in forms if form]
        return cls(passive, nominal_models) if len(passive) == len(forms) else None

    def integrators(self, x: Vector) -> Vector:
        """Return s, from the laws' states, which also hold those of their filters."""
        return x[self._is_integrator()]

    def states(self, s: Vector) -> Vector:
        """Return the laws' states in a steady state, in which their filters are at 0."""
        x = np.zeros(len(is_integrator := self._is_integrator()))
        x[is_integrator] = s
        return x

    @property
    def inflection(self) -> Vector:
        """The v at which w is steepest."""
        return np.concatenate([np.broadcast_to(w.inflection, len(j)) for w, j in self._each()])

    def saturated(self, v: Matrix) -> Matrix:
        """Return w for each row."""
        return np.hstack([w(v[:, j]) for w, j in self._each()])

    def slope(self, v: Vector) -> Vector:
        """Return dw/dv."""
        return np.concatenate([w.slope_at(w(v[j])) for w, j in self._each()])

    def inverse(self, u: Vector) -> Vector | None:
        """Return the v at which w gives u, or None if there is none."""
        parts = [w.inverse(u[j]) for w, j in self._each()]
        known = [part for part in parts if part is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    def area(self, start: Vector, s: Array) -> Array:
        """Return the integral of w − w(start) from `start` to each row of s."""
        return np.hstack([w.area(start[j], s[:, j]) for w, j in self._each()])

    def _each(self) -> Iterator[tuple[Saturation, list[int]]]:
        controls = (own.station.controls for own in self._nominal_models)
        return zip(self._saturations, controls, strict=True)

    def _is_integrator(self) -> Array:
        parts = ([True, False] if law.is_filtered else [True] for law in self.laws)
        return np.repeat(np.concatenate(list(parts)), len(self.laws[0].K_P))


def _joined(blocks: Sequence[Matrix]) -> Matrix:
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)
