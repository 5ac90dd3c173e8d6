"""The shapes that the map w may have in place of tanh: a small family, or a user's function."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from pbcfmi.codegen import Function
from pbcfmi.codegen.symbols import gathered
from pbcfmi.core.arrays import Array, Vector
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.settings import NamedFunction

TANH = "tanh"
_OCTAVES = 2.0 ** np.arange(-30, 61)
_FLAT = 1e-9
"""A function has reached its bound once this fraction of its rise is left."""
_NEARLY_ALL = 0.998
_MOST_TURNS = 9


def _algebraic(x: Any) -> Any:
    return x / np.sqrt(1 + x * x)


def _sharp(x: Any) -> Any:
    return x / np.sqrt(np.sqrt(np.sqrt(1 + np.square(np.square(x * x)))))


FAMILY: dict[str, Callable[[Any], Any]] = {
    "arctan": np.arctan,
    "algebraic": _algebraic,
    "sharp": _sharp,
    "progressive": lambda x: _algebraic(x + 4 * x * x * x),
}
NAMES = (TANH, *FAMILY)


class Shape:
    """A bounded rising function f, scaled so that σ(0) = 0, σ′(0) = 1 and σ(±∞) = ±1:

        σ(x) = (f(a x / f′(0)) − f(0)) / a,   where a = |f(±∞) − f(0)| on the side of x

    Creating it tests f on a fine grid, and refuses one that is not of that kind.
    """

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self._f, self._traced = f, Function(lambda x: [f(x)], 1)
        self._f_0, self._slope_0 = self._on(np.zeros(1))[0], float(self._derivative(0.0))
        if not (np.isfinite(self._f_0) and 0 < self._slope_0 < np.inf):
            raise InputError(
                f"its slope at 0 is {self._slope_0:g}. Give a function that rises there."
            )
        self._ends = np.array([self._end(-_OCTAVES), self._end(_OCTAVES)])
        self._rises = np.abs(self._on(self._ends) - self._f_0)
        below, above = self._ends * self._slope_0 / self._rises
        self.grid = np.concatenate(
            [np.geomspace(below, -1e-4, 8000), [0.0], np.geomspace(1e-4, above, 8000)]
        )
        """These x span all of its rise."""
        slope = Function(lambda x: [self.slope(x)], 1)
        self._values = self(self.grid)
        self._slopes = slope.for_columns([self.grid])[0] + np.zeros(len(self.grid))
        self._check()

    def __call__(self, x: Any) -> Any:
        argument, rise = self._argument(x)
        return (self._f(argument) - self._f_0) / rise

    def slope(self, x: Vector) -> Vector:
        """Return σ′(x)."""
        slopes = gathered([self._derivative(y) for y in self._argument(x)[0]]) / self._slope_0
        return np.where((self.grid[0] <= x) & (x <= self.grid[-1]), slopes, 0.0)

    @property
    def steepest(self) -> float:
        """The greatest σ′, with a little room for what lies between the points of the grid."""
        return 1.001 * float(self._slopes.max())

    @cached_property
    def turns(self) -> list[float]:
        """The x at which σ begins to curve the other way. The two sides meet at 0, which is one."""
        bends = np.diff(self._slopes)
        (places,) = np.nonzero(np.abs(bends) > 1e-9)
        changes = places[1:][np.diff(np.sign(bends[places])) != 0]
        return [0.0, *(float(x) for x in self.grid[changes] if abs(x) > 0.02)]

    @cached_property
    def useful(self) -> tuple[float, float]:
        """Between these x, σ makes nearly all of its rise."""
        return self.inverse(-_NEARLY_ALL), self.inverse(_NEARLY_ALL)

    def inverse(self, value: float) -> float:
        """Return the x at which σ has a value between −1 and 1."""
        k = np.clip(np.searchsorted(self._values, value), 2, len(self.grid) - 2)
        ends = self.grid[k - 2], self.grid[k + 1]
        return scipy.optimize.brentq(lambda x: self(np.array([x]))[0] - value, *ends, xtol=1e-15)

    def integral(self, x: Array) -> Array:
        """Return the integral of σ from 0."""
        within = np.clip(x, self.grid[0], self.grid[-1])
        below, above = self._integrals
        return np.where(x < 0, below(-within), above(within)) + np.abs(x - within)

    @cached_property
    def _integrals(self) -> list[Any]:
        """Each side starts at 0, so that a small integral keeps its digits."""
        middle = len(self.grid) // 2
        sides = (-1, slice(middle, None, -1)), (1, slice(middle, None))
        return [
            scipy.interpolate.CubicHermiteSpline(
                sign * self.grid[side], sign * self._values[side], self._slopes[side]
            ).antiderivative()
            for sign, side in sides
        ]

    def _argument(self, x: Any) -> tuple[Any, Any]:
        """Return the argument of f, and a. Beyond its ends f is flat, and could overflow."""
        below, above = self._rises
        rise = np.where(x < 0, below, above) if below != above else above
        return np.clip(x * (rise / self._slope_0), *self._ends), rise

    def _derivative(self, x: Any) -> Any:
        return self._traced.linearised(gathered([x]))[1][0][0].ravel()[0]

    def _on(self, x: Vector) -> Vector:
        with np.errstate(all="ignore"):
            values = np.asarray(self._f(x), dtype=float)
        if values.shape != x.shape:
            raise InputError("it must give one value for each entry of an array. Use np.where.")
        return values

    def _end(self, x: Vector) -> float:
        """Return the first of these x at which f has reached its bound."""
        rise = self._on(x) - self._f_0
        count = len(x) if np.isfinite(rise).all() else int(np.isfinite(rise).argmin())
        rise = rise[:count] * np.sign(x[0])
        greatest = rise.max(initial=0.0)
        # A formula may overflow to 0 long after it has reached its bound.
        for k in np.flatnonzero(rise >= (1 - _FLAT) * greatest)[:1]:
            is_kept = np.abs(rise[k : k + 4] - greatest) <= 2 * _FLAT * greatest
            if greatest > 0 and is_kept.sum() == 4:
                return float(x[k])
            if k + 4 <= count:
                raise InputError(f"it falls near x = {x[k]:.3g}. Give a function that never does.")
        raise InputError(
            f"it reaches no bound as x goes to {'−' if x[0] < 0 else '+'}∞. "
            "Give a function that levels off on both sides, as np.arctan does."
        )

    def _check(self) -> None:
        steps, widths = np.diff(self._values), np.diff(self.grid)
        by_its_slope = widths * np.maximum(self._slopes[1:], self._slopes[:-1])
        faults = {
            "is not finite": ~np.isfinite(steps + by_its_slope),
            "falls": (steps < -1e-11) | (self._slopes[1:] < -1e-11),
            "jumps": steps > 1.1 * by_its_slope + 1e-9,
        }
        for fault, is_there in faults.items():
            if is_there.any():
                x = self._argument(self.grid[1:][is_there])[0]
                raise InputError(
                    f"it {fault} near x = {x[np.abs(x).argmin()]:.3g}. "
                    "Give a continuous function that never falls."
                )
        if len(self.turns) > _MOST_TURNS:
            raise InputError(
                f"it has {len(self.turns)} points of inflection, and the implicit law is solved "
                f"across {_MOST_TURNS} at most. Give a smoother function."
            )


def shape_of(name: str | None) -> Shape | None:
    """Return the shape that `controller.w` names, or None for the paper's tanh."""
    if isinstance(name, NamedFunction):
        return _shape(name.function)
    if name is None or name == TANH:
        return None
    if not isinstance(name, str) or name not in FAMILY:
        choices = suggest(str(name), [*NAMES, "module:function"])
        raise InputError(f"unknown shape {name!r}. {choices}")
    return _shape(FAMILY[name])


_shape = lru_cache(maxsize=64)(Shape)
