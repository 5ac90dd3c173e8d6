"""A sampled law near an equilibrium, by running its own parts on numbers with derivatives."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from pbcfmi.control.law import Belief, Law, Point
from pbcfmi.control.sampled.record import FIELDS, WHOLE, sizes
from pbcfmi.timing import Array


def linearised(law: Law, belief: Belief, point: Point, h: float, delay: int) -> Array:
    """From (δz, δ(dz/dt), its state) to (δu, its next state)."""
    n, fields = len(point.z), {**law.fields(belief, delay), **law.design(belief)}
    lengths = sizes(n, len(point.u), delay)
    c = SimpleNamespace(**{name: int(fields.get(name, 0)) for name in WHOLE})
    for name, (axes, _) in FIELDS.items():
        value = np.broadcast_to(fields.get(name, 0.0), [lengths[axis] for axis in axes])
        setattr(c, name, value.astype(float).astype(object)[()])
    state = law.at_rest(point, delay)
    seeds = iter(np.eye(2 * n + sum(value.size for value in state.values())))

    c.z[:], c.v[:] = [_Dual(z, next(seeds)) for z in point.z.tolist()], point.v.tolist()
    c.z_before[:], c.h_before = [_Dual(z.value, z.slope - h * next(seeds)) for z in c.z], h
    places = [(name, index) for name, value in state.items() for index in np.ndindex(value.shape)]
    for name, index in places:
        getattr(c, name)[index] = _Dual(float(state[name][index]), next(seeds))
    try:
        with np.errstate(all="ignore"):
            failed = any(part.function(c, h) for part in law.parts())
    except (ZeroDivisionError, OverflowError):
        failed = True
    results = [*c.u, *(getattr(c, name)[index] for name, index in places)]
    zero = np.zeros(2 * n + len(places))
    slopes = np.array([getattr(result, "slope", zero) for result in results])
    return np.full_like(slopes, np.nan) if failed else slopes


class _Dual:
    """A number, and its derivative in several directions."""

    __slots__ = ("slope", "value")

    def __init__(self, value: float, slope: Array) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> "_Dual":
        if isinstance(other, _Dual):
            return _Dual(self.value + other.value, self.slope + other.slope)
        return _Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, _Dual):
            return _Dual(
                self.value * other.value, self.slope * other.value + other.slope * self.value
            )
        return _Dual(self.value * other, self.slope * other) if other else 0.0

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "_Dual":
        return _Dual(-self.value, -self.slope)

    def __sub__(self, other: Any) -> "_Dual":
        return self + -other

    def __rsub__(self, other: float) -> "_Dual":
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __rtruediv__(self, other: float) -> "_Dual":
        quotient = other / self.value
        return _Dual(quotient, self.slope * (-quotient / self.value))

    def __abs__(self) -> "_Dual":
        return -self if self.value < 0 else self

    def __lt__(self, other: Any) -> bool:
        return self.value < getattr(other, "value", other)

    def __gt__(self, other: Any) -> bool:
        return self.value > getattr(other, "value", other)

    def __le__(self, other: Any) -> bool:
        return self.value <= getattr(other, "value", other)

    def exp(self) -> "_Dual":
        """For NumPy's."""
        value = math.exp(min(self.value, 300.0))
        return _Dual(value, self.slope * value)
