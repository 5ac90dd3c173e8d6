"""The functions w that keep a control within its limits: u = w(v)."""

from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.control.shapes import Shape
from pbcfmi.core.arrays import Array, Vector

FLAT = 5.0
"""Beyond λ|v − u*| of this size, tanh is flat to e⁻¹⁰, so an integrator gains nothing there."""
_CAP = 100.0


class Saturation:
    """w(v) = v, for a control that has no limits. Subclasses bend it."""

    is_smooth_limit = False
    steepness: Any = 0.0
    inflection: Any = 0.0
    """A v at which w begins to curve the other way."""

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        """Return w(v). It takes less work for a v that `bounded` has given."""
        return v

    def turns(self) -> list[Any]:
        """Return each v at which w begins to curve the other way, or one near it."""
        return [self.inflection]

    def within_limits(self, u: Vector) -> Vector:
        return u

    def bounded(self, s: Vector) -> Vector:
        """Return an integrator's state, kept to where it can still move w."""
        return s

    def slope(self, v: Vector, u: Vector) -> Vector:
        """Return dw/dv at v, where w gives u."""
        return np.ones(len(u))

    def inverse(self, u: Vector) -> Vector | None:
        """Return the v at which w gives u, or None if there is none."""
        return u

    def area(self, start: Vector, v: Array) -> Array:
        """Return the integral of w − w(start) from `start` to each row of v."""
        return (v - start) ** 2 / 2

    def steepest(self) -> Any:
        """Return the greatest slope of w."""
        return 1.0

    def chord_ratio(self, v: Vector, s: Vector) -> Any:
        """Return the greatest (w(v + d) − w(v)) / (w(s + d) − w(s)) for any d."""
        return 1.0


class Clipping(Saturation):
    """w(v) = min(max(v, u_min), u_max). No certificate covers it, so it only gives u."""

    def __init__(self, low: Vector, high: Vector) -> None:
        self._low, self._high = low, high

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        return np.clip(v, self._low, self._high)


class _SmoothLimit(Saturation):
    """It rises from u_min to u_max. At u* it has the value u*, and the slope

    w′(u*) = 2λ (u_max − u*) (u* − u_min) / (u_max − u_min)
    """

    is_smooth_limit = True

    def __init__(self, low: Vector, high: Vector, u_star: Vector, steepness: float) -> None:
        self._low, self._high, self._u_star, self.steepness = low, high, u_star, steepness

    def within_limits(self, u: Vector) -> Vector:
        return np.clip(u, self._low, self._high)

    def _slope_of_tanh(self, u: Vector) -> Vector:
        slope_factor = 2 * self.steepness / (self._high - self._low)
        return slope_factor * (self._high - u) * (u - self._low)


class Tanh(_SmoothLimit):
    """w(v) = (u_max + u_min)/2 + (u_max − u_min)/2 · tanh(λv − u_0), with w(u*) = u*."""

    @cached_property
    def inflection(self) -> Vector:
        return self._u_star + np.log(self._room_ratio) * (0.5 / self.steepness)

    def turns(self) -> list[Vector]:
        """Borchardt's formula for the logarithm is near enough, even with u* next to a limit."""
        room_ratio = self._room_ratio
        logarithm = 6 * (room_ratio - 1) / (room_ratio + 1 + 4 * np.sqrt(room_ratio))
        return [self._u_star + logarithm * (0.5 / self.steepness)]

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

    def slope(self, v: Vector, u: Vector) -> Vector:
        return self._slope_of_tanh(u)

    def inverse(self, u: Vector) -> Vector | None:
        if not ((self._low < u) & (u < self._high)).all():
            return None
        return self.inflection + np.log((u - self._low) / (self._high - u)) / (2 * self.steepness)

    def area(self, start: Vector, v: Array) -> Array:
        a, b = self.steepness * (start - self.inflection), self.steepness * (v - self.inflection)
        log_cosh = np.logaddexp(b, -b) - np.logaddexp(a, -a)
        return (self._high - self._low) / 2 / self.steepness * (log_cosh - np.tanh(a) * (b - a))

    def steepest(self) -> Vector:
        return self.steepness * (self._high - self._low) / 2

    def chord_ratio(self, v: Vector, s: Vector) -> Vector:
        return np.exp(2 * self.steepness * np.abs(s - v))


class Shaped(_SmoothLimit):
    """w(v) = u* + r σ(w′(u*) (v − u*) / r), where r is the room from u* to the limit on v's side.

    Its slope at u* is that of tanh, so a shape changes only the answer to large errors.
    """

    def __init__(
        self, low: Vector, high: Vector, u_star: Vector, steepness: float, shape: Shape
    ) -> None:
        super().__init__(low, high, u_star, steepness)
        self._shape, self.inflection = shape, u_star
        self._slope_at_u_star = self._slope_of_tanh(u_star)

    def __call__(self, v: Vector, is_bounded: bool = False) -> Vector:
        return self.within_limits(self._u_star + self._room(v) * self._shape(self._x(v)))

    def turns(self) -> list[Vector]:
        return list(map(self._v, self._shape.turns))

    def bounded(self, s: Vector) -> Vector:
        return np.clip(s, *map(self._v, self._shape.useful))

    def slope(self, v: Vector, u: Vector) -> Vector:
        return self._slope_at_u_star * self._shape.slope(self._x(v))

    def inverse(self, u: Vector) -> Vector | None:
        fractions = (u - self._u_star) / self._room(u)
        if (np.abs(fractions) >= 1 - 1e-8).any():
            return None
        x = np.array(list(map(self._shape.inverse, fractions)))
        return self._u_star + x * self._room(u) / self._slope_at_u_star

    def area(self, start: Vector, v: Array) -> Array:
        first, last = (self._room(a) ** 2 * self._shape.integral(self._x(a)) for a in (start, v))
        return (last - first) / self._slope_at_u_star - (self(start) - self._u_star) * (v - start)

    def steepest(self) -> Vector:
        return self._slope_at_u_star * self._shape.steepest

    def chord_ratio(self, v: Vector, s: Vector) -> Vector:
        """It is sought over all d at which either chord's end is on the shape's grid."""
        ends = np.array(list(map(self._v, self._shape.grid)))
        d = np.vstack([ends - v, ends - s])
        d = np.where(np.abs(d) * self.steepness < 1e-6, 1e-6 / self.steepness, d)
        with np.errstate(all="ignore"):
            ratios = np.abs((self(v + d) - self(v)) / (self(s + d) - self(s)))
        return 1.001 * np.nan_to_num(ratios, nan=1.0, posinf=1e100).max(axis=0)

    def _room(self, v: Array) -> Array:
        return np.where(v < self._u_star, self._u_star - self._low, self._high - self._u_star)

    def _x(self, v: Array) -> Array:
        return self._slope_at_u_star * (v - self._u_star) / self._room(v)

    def _v(self, x: float) -> Vector:
        room = self._u_star - self._low if x < 0 else self._high - self._u_star
        return self._u_star + x * room / self._slope_at_u_star
