"""The passivity-based laws of all converters as one, in the terms of the paper."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import scipy

from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.saturation import Saturation
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.loop.period_map import Loop
from pbcfmi.plants.model import Model, per_mass


class PassiveControllers:
    """y = Gᵀ(z − z*),   u = w(s − K_P y − K_D dy/dt),   ds/dt = −K_I (y + K_L (w(s) − u*))."""

    def __init__(self, laws: Sequence[PassiveLaw], nominal_models: Sequence[Nominal]) -> None:
        self.laws, self._nominal_models = laws, nominal_models
        self.K_P, self.K_I, self.K_D, self.K_L = (
            _joined([getattr(law, name) for law in laws]) for name in ("K_P", "K_I", "K_D", "K_L")
        )
        self.G = np.zeros((len(nominal_models[0].whole.states), len(self.K_P)))
        self._saturations = []
        for law, nominal in zip(laws, nominal_models, strict=True):
            self.G[np.ix_(nominal.converter.states, nominal.converter.controls)] = (
                law.output_matrix(nominal.design)
            )
            self._saturations.append(law.saturation(nominal.design))
        self.saturates = any(w.is_smooth_limit for w in self._saturations)

    @classmethod
    def of(cls, loop: Loop) -> Self | None:
        """Return None unless all of the loop's laws are passivity-based."""
        laws = [
            law.continuous(task.nominal) for task in loop.tasks if (law := task.structure.passive)
        ]
        return (
            cls(laws, [task.nominal for task in loop.tasks])
            if len(laws) == len(loop.tasks)
            else None
        )

    @property
    def steepest(self) -> Vector:
        """The greatest slope of each w."""
        return np.hstack([w.steepest() for w in self._saturations])

    def chord_ratio(self, v: Vector, s: Vector) -> Vector:
        """Return the greatest (w(v + d) − w(v)) / (w(s + d) − w(s)) for any d."""
        return np.hstack([w.chord_ratio(v[j], s[j]) for w, j in self._each()])

    def saturated(self, v: Matrix) -> Matrix:
        """Return w for each row."""
        return np.hstack([w(v[:, j]) for w, j in self._each()])

    def slope(self, v: Vector) -> Vector:
        """Return dw/dv."""
        return np.concatenate([w.slope(v[j], w(v[j])) for w, j in self._each()])

    def inverse(self, u: Vector) -> Vector | None:
        """Return the v at which w gives u, or None if there is none."""
        parts = [w.inverse(u[j]) for w, j in self._each()]
        known = [part for part in parts if part is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    def system_matrix(self, model: Model, z: Vector, v: Vector, s: Vector) -> Matrix:
        """Return the Jacobian of the plant under these laws, whose state is (z, s)."""
        A, B = (per_mass(model, X) for X in model.jacobians(z, self.saturated(v[None])[0]))
        B, Y = B * self.slope(v), self.G.T
        dz, ds = np.split(np.eye(len(z) + len(s)), [len(z)])
        # With derivative action, v depends on dz/dt, and so on itself.
        direct = ds - (self.K_P @ Y + self.K_D @ Y @ A) @ dz
        dv = np.linalg.solve(np.eye(len(s)) + self.K_D @ Y @ B, direct)
        return np.vstack([A @ dz + B @ dv, -self.K_I @ (Y @ dz + self.K_L * self.slope(s) @ ds)])

    def area(self, start: Vector, s: Array) -> Array:
        """Return the integral of w − w(start) from `start` to each row of s."""
        return np.hstack([w.area(start[j], s[:, j]) for w, j in self._each()])

    def _each(self) -> Iterator[tuple[Saturation, list[int]]]:
        controls = (nominal.converter.controls for nominal in self._nominal_models)
        return zip(self._saturations, controls, strict=True)


def _joined(blocks: Sequence[Matrix]) -> Matrix:
    return blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
