"""Formulas as Python for the derived model, and as text for people."""

from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.numpy import NumPyPrinter


class _PythonPrinter(NumPyPrinter):
    """Prints the switches in Python's notation, which computes only the branch that is taken."""

    def _print_Select(self, e: sympy.Expr) -> str:
        return "({1} if {0} else {2})".format(*map(self._print, e.args))

    def _print_Positive(self, e: sympy.Expr) -> str:
        return f"float({self._print(e.args[0])} > 0)"

    def _print_Floor(self, e: sympy.Expr) -> str:
        return self._print(sympy.floor(e.args[0]))

    def _print_Least(self, e: sympy.Expr) -> str:
        return "min({}, {})".format(*map(self._print, e.args))

    def _print_Greatest(self, e: sympy.Expr) -> str:
        return "max({}, {})".format(*map(self._print, e.args))


class _TracedPrinter(NumPyPrinter):
    """Prints the switches as NumPy's functions, which also work on columns and on symbols."""

    def _call(self, text: str, e: sympy.Expr) -> str:
        return text.format(*map(self._print, e.args))

    def _print_Select(self, e: sympy.Expr) -> str:
        return self._call("numpy.where({} != 0, {}, {})", e)

    def _print_Positive(self, e: sympy.Expr) -> str:
        return self._call("numpy.where({} > 0, 1.0, 0.0)", e)

    def _print_Floor(self, e: sympy.Expr) -> str:
        return self._call("numpy.floor({})", e)

    def _print_Least(self, e: sympy.Expr) -> str:
        return self._call("numpy.minimum({}, {})", e)

    def _print_Greatest(self, e: sympy.Expr) -> str:
        return self._call("numpy.maximum({}, {})", e)


def as_python(value: Any, slots: Mapping[sympy.Symbol, sympy.Expr], is_traced: bool = True) -> str:
    """Print an expression or nested lists of them, with `slots` in place of the user's names."""
    if isinstance(value, list):
        return f"[{', '.join(as_python(entry, slots, is_traced) for entry in value)}]"
    return (_TracedPrinter if is_traced else _PythonPrinter)().doprint(value.xreplace(slots))


def as_text(value: sympy.Expr) -> str:
    long_fractions = (r for r in value.atoms(sympy.Rational) if r.q > 10)
    rounded = value.xreplace({r: sympy.Float(r, 6) for r in long_fractions})
    return str(rounded)


def matrix_as_text(X: sympy.Matrix) -> str:
    if X.cols == 1:
        return f"({', '.join(map(as_text, X))})"
    if X.is_diagonal():
        return f"diag({', '.join(map(as_text, X.diagonal()))})"
    return f"[{'; '.join(', '.join(map(as_text, row)) for row in X.tolist())}]"
