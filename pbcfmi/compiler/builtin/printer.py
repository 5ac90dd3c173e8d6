"""Expressions and text as C."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy
from sympy.printing.c import C99CodePrinter


class Printer(C99CodePrinter):
    """Prints each symbol as the C expression that `names` gives it."""

    def __init__(self, names: Mapping[sympy.Symbol, str]) -> None:
        own = {name: name.lower() for name in ("Floor", "Least", "Greatest", "isfinite")}
        super().__init__({"math_macros": {}, "user_functions": own})
        self.names = names

    def code(self, expression: sympy.Basic) -> str:
        return " ".join(self._print(expression).split())

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self.names[symbol]

    def _print_Rational(self, number: sympy.Number) -> str:
        return repr(float(number)).replace("inf", "HUGE_VAL")

    _print_Integer = _print_Half = _print_Float = _print_Rational
    _print_NumberSymbol = _print_Pi = _print_Exp1 = _print_Rational

    def _print_NaN(self, _: sympy.Expr) -> str:
        return "NAN"

    _print_ComplexInfinity = _print_ImaginaryUnit = _print_NaN

    def _print_Pow(self, power: sympy.Pow) -> str:
        # C's cbrt(), which SymPy would take, gives a number where Modelica has none.
        if power.exp == sympy.Rational(1, 3):
            return f"pow({self._print(power.base)}, {1 / 3!r})"
        return super()._print_Pow(power)

    def _print_Positive(self, call: Any) -> str:
        return f"({self._print(call.args[0])} > 0 ? 1.0 : 0.0)"

    def _print_Select(self, call: Any) -> str:
        return "({} != 0 ? {} : {})".format(*map(self._print, call.args))


def c_string(text: str) -> str:
    """A literal in which nothing can end the string or form a trigraph."""
    plain = (
        chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in text.encode()
    )
    return f'"{"".join(plain)}"'


def braced(head: str, lines: Iterable[str], tail: str = "") -> str:
    return f"{head} {{\n" + "".join(f"    {line}\n" for line in lines) + f"}}{tail}\n"
