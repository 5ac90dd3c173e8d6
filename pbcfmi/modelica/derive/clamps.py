"""Removing the clamps on controls, which do nothing while the controls keep within their limits."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import sympy

from pbcfmi.modelica.builtin.symbols import ONE, ZERO, Greatest, Least, Positive

Limits = Mapping[sympy.Symbol, tuple[float, float]]


class Clamps:
    """Takes each switch on the controls as it stands in the middle of their ranges.

    That is right only while it stays so, for which `margins` lists the conditions. A switch that
    the controls do reach, as in the abs(φ) of a dual active bridge, can be kept instead.
    """

    def __init__(
        self, limits: Limits, defaults: Mapping[sympy.Symbol, float], keeps_those_in_reach: bool
    ) -> None:
        self._controls, self._defaults = limits, defaults
        self._keeps_those_in_reach, self._has_kept_one = keeps_those_in_reach, False
        self.margins: list[sympy.Expr] = []
        """Each is affine in the controls, and must not be negative within their limits."""

    def has_a_dead_zone(self, equations: Sequence[sympy.Expr]) -> bool:
        """Return whether a switch that was kept leaves a control with no effect near a limit."""
        return self._has_kept_one and any(
            all(e.diff(u).xreplace(corner) == 0 for e in equations)
            for corner in self._corners(0.999)
            for u in self._controls
        )

    def removed(self, value: sympy.Expr) -> sympy.Expr:
        return value.replace(lambda e: isinstance(e, Positive | Least | Greatest), self._decided)

    def _decided(self, switch: sympy.Expr) -> sympy.Expr:
        if isinstance(switch, Positive):
            difference, if_above, if_below = switch.args[0], ONE, ZERO
        else:
            a, b = switch.args
            difference = a - b
            if_above, if_below = (a, b) if isinstance(switch, Greatest) else (b, a)
        in_the_middle = difference.xreplace(next(self._corners(0.0)))
        if not (self._is_affine_in_the_controls(difference) and in_the_middle.is_comparable):
            return switch
        if self._keeps_those_in_reach and self._is_in_reach(difference):
            self._has_kept_one = True
            return switch
        is_above = bool(in_the_middle > 0)
        self.margins.append(difference if is_above else -difference)
        return if_above if is_above else if_below

    def _is_in_reach(self, difference: sympy.Expr) -> bool:
        values = [difference.xreplace(corner) for corner in self._corners(0.999)]
        return bool(min(values) < 0 < max(values))

    def _corners(self, reach: float) -> Iterator[dict[sympy.Symbol, sympy.Expr]]:
        """Yield the defaults, with each control this fraction of the way from its middle."""
        ends = [
            [(low + high) / 2 + side * reach * (high - low) / 2 for side in (-1, 1)]
            for low, high in self._controls.values()
        ]
        for corner in itertools.product(*ends):
            point = {**self._defaults, **dict(zip(self._controls, corner, strict=True))}
            yield {symbol: sympy.Float(value) for symbol, value in point.items()}

    def _is_affine_in_the_controls(self, value: sympy.Expr) -> bool:
        switches = value.atoms(sympy.Function)
        return (
            value.has(*self._controls)
            and not any(switch.has(*self._controls) for switch in switches)
            and not any(value.diff(u).has(*self._controls) for u in self._controls)
        )
