"""What Modelica needs beyond SymPy's own: truth values as 0 and 1, and switching functions.

SymPy does not look into these, which keeps it fast, and keeps each guard around what it guards.
In a message, each is printed as Modelica writes it.
"""

from typing import Any

import sympy

TIME = sympy.Symbol("time", real=True)
ZERO, ONE = sympy.S.Zero, sympy.S.One


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


def derivative(state: sympy.Symbol) -> sympy.Symbol:
    return symbol(f"der({state.name})")


def number(value: float) -> sympy.Expr:
    """Return it as an exact decimal, so that rearranging an equation rounds nothing."""
    return sympy.Rational(repr(value)) if abs(value) < float("inf") else sympy.sympify(value)


class _Opaque(sympy.Function):
    is_real = True


class _Stepped(_Opaque):
    def _eval_derivative(self, _: sympy.Symbol) -> sympy.Expr:
        return ZERO


class Positive(_Stepped):
    """1 if its argument is above 0, and else 0."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> Any:
        return sympy.Integer(bool(x > 0)) if x.is_comparable else None

    def _sympystr(self, printer: Any) -> str:
        return f"({printer.doprint(self.args[0])} > 0)"


class Floor(_Stepped):
    @classmethod
    def eval(cls, x: sympy.Expr) -> Any:
        return sympy.floor(x) if x.is_comparable else None

    def _sympystr(self, printer: Any) -> str:
        return f"floor({printer.doprint(self.args[0])})"


class Select(_Opaque):
    """C's `condition ? a : b`."""

    @classmethod
    def eval(cls, condition: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> Any:
        if condition.is_Number:
            return a if condition else b
        return a if a == b else None

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        condition, a, b = self.args
        return Select(condition, a.diff(x), b.diff(x))

    def _sympystr(self, printer: Any) -> str:
        return "(if {} then {} else {})".format(*map(printer.doprint, self.args))


class Least(_Opaque):
    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> Any:
        return sympy.Min(a, b) if a.is_comparable and b.is_comparable else None

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return Select(Positive(a - b), b.diff(x), a.diff(x))

    def _sympystr(self, printer: Any) -> str:
        return "min({}, {})".format(*map(printer.doprint, self.args))


class Greatest(_Opaque):
    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> Any:
        return sympy.Max(a, b) if a.is_comparable and b.is_comparable else None

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return Select(Positive(b - a), b.diff(x), a.diff(x))

    def _sympystr(self, printer: Any) -> str:
        a, b = map(printer.doprint, self.args)
        return f"abs({a})" if self.args[0] == -self.args[1] else f"max({a}, {b})"


def size_of(expression: sympy.Basic, known: dict[sympy.Basic, int]) -> int:
    """Count its nodes when written out. `known` remembers shared parts, to be quick."""
    if expression not in known:
        known[expression] = 1 + sum(size_of(part, known) for part in expression.args)
    return known[expression]
