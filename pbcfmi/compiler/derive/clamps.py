"""Removing the clamps on controls, which do nothing while the controls keep within their limits."""

from collections.abc import Collection, Mapping

import sympy

from pbcfmi.compiler.builtin.symbols import ONE, ZERO, Greatest, Least, Positive


class Clamps:
    """Takes each switch on the controls as it stands in the middle of their ranges.

    That is right only while it stays so, for which `margins` lists the conditions.
    """

    def __init__(
        self,
        middle: Mapping[sympy.Symbol, float],
        defaults: Mapping[sympy.Symbol, float],
    ) -> None:
        self._controls: Collection[sympy.Symbol] = middle.keys()
        self._point = {s: sympy.Float(x) for s, x in {**defaults, **middle}.items()}
        self.margins: list[sympy.Expr] = []
        """Each is affine in the controls, and must not be negative within their limits."""

    def removed(self, value: sympy.Expr) -> sympy.Expr:
        return value.replace(lambda e: isinstance(e, Positive | Least | Greatest), self._decided)

    def _decided(self, switch: sympy.Expr) -> sympy.Expr:
        if isinstance(switch, Positive):
            difference, if_above, if_below = switch.args[0], ONE, ZERO
        else:
            a, b = switch.args
            difference = a - b
            if_above, if_below = (a, b) if isinstance(switch, Greatest) else (b, a)
        in_the_middle = difference.xreplace(self._point)
        if not (self._is_affine_in_the_controls(difference) and in_the_middle.is_comparable):
            return switch
        is_above = bool(in_the_middle > 0)
        self.margins.append(difference if is_above else -difference)
        return if_above if is_above else if_below

    def _is_affine_in_the_controls(self, value: sympy.Expr) -> bool:
        switches = value.atoms(sympy.Function)
        return (
            value.has(*self._controls)
            and not any(switch.has(*self._controls) for switch in switches)
            and not any(value.diff(u).has(*self._controls) for u in self._controls)
        )
