"""A sampled law near an equilibrium, by running its own parts on numbers with derivatives."""

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.control.law import Point
from pbcfmi.control.sampled.diagram import Diagram
from pbcfmi.control.sampled.record import FIELDS, WHOLE, sizes
from pbcfmi.core.timing import Array


def linearised(
    diagram: Diagram, belief: Belief, point: Point, h: float, moves: Sequence[Mapping[str, Array]]
) -> Array:
    """From (δz, δ(dz/dt), its state, δr) to (δu, its next state).

    `moves` are the slopes of its design by each set-point r. Limits and ramps are not reached.
    """
    law, n = diagram.law, len(point.z)
    c = _record(diagram.fields | diagram.design(belief) | {"ramps": 0, "started": 1.0})
    state = law.at_rest(point, diagram.delay)
    if law.tracks:
        state |= {"z_star": belief.z, "u_star": belief.u}
    if law.estimator_rate:
        state |= {"e": np.zeros(n), "applied": np.tile(point.u, (diagram.delay + 1, 1))}
    places = [(name, index) for name, value in state.items() for index in np.ndindex(value.shape)]
    seeds = np.eye(2 * n + len(places) + len(moves))

    c.z[:], c.v[:] = list(map(_Dual, point.z.tolist(), seeds)), point.v.tolist()
    c.z_before[:] = [_Dual(z.value, z.slope - h * seeds[n + k]) for k, z in enumerate(c.z)]
    c.h_before = h
    for (name, index), seed in zip(places, seeds[2 * n :], strict=False):
        getattr(c, name)[index] = _Dual(float(state[name][index]), seed)
    for move, seed in zip(moves, seeds[2 * n + len(places) :], strict=True):
        for name, slopes in move.items():
            for index in map(tuple, np.argwhere(slopes)):
                getattr(c, name)[index] += _Dual(0.0, slopes[index] * seed)
    try:
        with np.errstate(all="ignore"):
            failed = any(part.function(c, h) for part in diagram.parts(with_limit=False))
    except (ArithmeticError, ValueError):
        failed = True
    results = [*c.u, *(getattr(c, name)[index] for name, index in places)]
    slopes = np.array([getattr(result, "slope", 0 * seeds[0]) for result in results])
    return np.full_like(slopes, np.nan) if failed else slopes


def _record(fields: Mapping[str, Any]) -> SimpleNamespace:
    """Whose arrays hold any kind of number."""
    c = SimpleNamespace(**{name: int(fields.get(name, 0)) for name in WHOLE})
    lengths = sizes(c.n, c.m, c.p, c.lag)
    for name, (axes, _) in FIELDS.items():
        value = np.empty([lengths[axis] for axis in axes])
        value[...] = fields.get(name, 0.0)
        setattr(c, name, value.astype(object)[()])
    return c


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

    def __bool__(self) -> bool:
        return self.value != 0

    def log(self) -> "_Dual":
        """For NumPy's."""
        return _Dual(math.log(self.value), self.slope / self.value)

    def exp(self) -> "_Dual":
        """For NumPy's."""
        value = math.exp(min(self.value, 300.0))
        return _Dual(value, self.slope * value)
