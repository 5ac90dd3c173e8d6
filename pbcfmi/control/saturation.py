"""The functions w that keep a control within its limits: u = w(v)."""

from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array, Vector

FLAT = 5.0
"""Beyond λ|v − u*| of this size, w is flat to e⁻¹⁰, so an integrator gains nothing there."""
_CAP = 100.0


class Saturation:
    """w(v) = v, for a control that has no limits. Subclasses bend it."""

    is_smooth_limit = False
    steepness: Any = 0.0
    inflection: Any = 0.0
    """The v at which w is steepest."""
    near_its_inflection: Any = 0.0
    """The same nearly, where a logarithm would cost too much."""

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        """Return w(v). It takes less work for a v that `bounded` has given."""
        return v

    def within_limits(self, u: Vector) -> Vector:
        return u

    def bounded(self, s: Vector) -> Vector:
        """Return an integrator's state, kept to where it can still move w."""
        return s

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

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        return np.clip(v, self._low, self._high)


class Tanh(Saturation):
    """w(v) = (u_max + u_min)/2 + (u_max − u_min)/2 · tanh(λv − u_0), with w(u*) = u*."""

    is_smooth_limit = True

    def __init__(self, low: Vector, high: Vector, u_star: Vector, steepness: float) -> None:
        self._low, self._high, self._u_star, self.steepness = low, high, u_star, steepness

    @cached_property
    def inflection(self) -> Vector:
        return self._u_star + np.log(self._room_ratio) * (0.5 / self.steepness)

    @cached_property
    def near_its_inflection(self) -> Vector:
        """Borchardt's formula for the logarithm is near enough, even with u* next to a limit."""
        room_ratio = self._room_ratio
        logarithm = 6 * (room_ratio - 1) / (room_ratio + 1 + 4 * np.sqrt(room_ratio))
        return self._u_star + logarithm * (0.5 / self.steepness)

    def within_limits(self, u: Vector) -> Vector:
        return np.clip(u, self._low, self._high)

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        """This is tanh by way of a power of 2, which is quicker, and with no logarithm for u_0.

        The divisor is at least 1, so no rounding takes the result below the lower limit.
        """
        steepness_in_base_2, span = 2 / np.log(2) * self.steepness, self._high - self._low
        exponent = capped = steepness_in_base_2 * (self._u_star - v)
        if not is_bounded:  # then the power and its derivative could overflow
            capped = np.where(np.abs(exponent) > _CAP, np.copysign(_CAP, exponent), exponent)
        return self._low + span / (1 + self._room_ratio * np.exp2(capped))

    @property
    def _room_ratio(self) -> Vector:
        room_above, room_below = self._high - self._u_star, self._u_star - self._low
        return room_above / room_below

    def bounded(self, s: Vector) -> Vector:
        integrator_bound, below_u_star = FLAT / self.steepness, self._u_star - s
        is_wound_up = np.abs(below_u_star) > integrator_bound
        return np.where(is_wound_up, self._u_star - np.copysign(integrator_bound, below_u_star), s)

    def slope_at(self, u: Vector) -> Vector:
        slope_factor = 2 * self.steepness / (self._high - self._low)
        return slope_factor * (self._high - u) * (u - self._low)

    def inverse(self, u: Vector) -> Vector | None:
        if not ((self._low < u) & (u < self._high)).all():
            return None
        return self.inflection + np.log((u - self._low) / (self._high - u)) / (2 * self.steepness)

    def area(self, start: Vector, v: Array) -> Array:
        a, b = self.steepness * (start - self.inflection), self.steepness * (v - self.inflection)
        log_cosh = np.logaddexp(b, -b) - np.logaddexp(a, -a)
        return (self._high - self._low) / 2 / self.steepness * (log_cosh - np.tanh(a) * (b - a))
