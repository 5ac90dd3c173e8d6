"""The functions w that keep a control within its limits: u = w(v)."""

from typing import Any

import numpy as np

from pbcfmi.core.timing import Array, Vector


class Saturation:
    """w(v) = v, for a control that has no limits. Subclasses bend it."""

    is_smooth_limit = False
    steepness: Any = 0.0
    inflection: Any = 0.0
    """The v at which w is steepest."""

    def __call__(self, v: Vector) -> Vector:
        return v

    def slope_at(self, u: Vector) -> Vector:
        """Return dw/dv where w gives u."""
        return np.ones(len(u))

    def inverse(self, u: Vector) -> Vector | None:
        """Return the v at which w gives u, or None if there is none."""
        return u

    def area(self, start: Vector, v: Array) -> Array:
        """Return the integral of w − w(start) from `start` to each row of v."""
        return (v - start) ** 2 / 2


class Clipping(Saturation):
    """w(v) = min(max(v, u_min), u_max). No certificate covers it, so it only gives u."""

    def __init__(self, low: Vector, high: Vector) -> None:
        self._low, self._high = low, high

    def __call__(self, v: Vector) -> Vector:
        return np.clip(v, self._low, self._high)


class Tanh(Saturation):
    """w(v) = (u_max + u_min)/2 + (u_max − u_min)/2 · tanh(λv − u_0), with w(u*) = u*."""

    is_smooth_limit = True

    def __init__(self, low: Vector, high: Vector, u_star: Vector, steepness: float) -> None:
        self._low, self._high, self.steepness = low, high, steepness
        u_0 = steepness * u_star + 0.5 * np.log((high - u_star) / (u_star - low))
        self.inflection = u_0 / steepness

    def __call__(self, v: Vector) -> Vector:
        # This is tanh by way of exp, which is quicker. The cap keeps its derivative finite.
        exponent = np.minimum(2 * self.steepness * (v - self.inflection), 80.0)
        return self._high - (self._high - self._low) / (1 + np.exp(exponent))

    def slope_at(self, u: Vector) -> Vector:
        return 2 * self.steepness / (self._high - self._low) * (self._high - u) * (u - self._low)

    def inverse(self, u: Vector) -> Vector | None:
        if not ((self._low < u) & (u < self._high)).all():
            return None
        return self.inflection + np.log((u - self._low) / (self._high - u)) / (2 * self.steepness)

    def area(self, start: Vector, v: Array) -> Array:
        a, b = self.steepness * (start - self.inflection), self.steepness * (v - self.inflection)
        log_cosh = np.logaddexp(b, -b) - np.logaddexp(a, -a)
        return (self._high - self._low) / 2 / self.steepness * (log_cosh - np.tanh(a) * (b - a))
