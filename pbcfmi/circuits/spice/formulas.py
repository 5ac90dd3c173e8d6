"""SPICE's numbers and formulas. A formula is parsed and computed here, and is never run as code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6}
_EXPONENTS |= {"n": -9, "p": -12, "f": -15, "r": 0, "": 0}
_NUMBER = re.compile(
    r"(?<![\w.])([0-9]+\.?[0-9]*|\.[0-9]+)(?:e([-+]?[0-9]{1,4}))?"
    r"(meg|mil|[tgkmuµμnpfr]|)([0-9]*)[a-zωΩ]*(?![\w.])"
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{"ln": math.log, "pow": math.pow, "abs": abs, "min": min, "max": max},
}


class Scope:
    """The parameters of a netlist or of one subcircuit. Each is computed when it is first used."""

    def __init__(self, formulas: Mapping[str, str | float], outer: "Scope | None" = None) -> None:
        self._known, self._outer, self._pending = dict(formulas), outer, list[str]()

    def value(self, text: str) -> float:
        """Return a number such as 4k7 or 47uF, a parameter, or a formula in braces or quotes."""
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(f"a formula is past {limits.FORMULA_LENGTH} characters. Shorten it.")
        plain = text.lower().translate(str.maketrans("{}", "()", "'\"")).replace("^", "**")
        # The underscore keeps a name such as `lambda` or `in` from being a word of Python's.
        plain = re.sub(r"(?<![\w.])([a-z_]\w*)", r"_\1", _NUMBER.sub(_in_digits, plain))
        try:
            number = self._computed(ast.parse(plain.strip(), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{text[:60]!r} is no finite number, and no formula that gives one.")
        return number

    def _computed(self, x: ast.expr) -> float:
        match x:
            case ast.Constant(value=float() as number):
                return number
            case ast.Name(id=name):
                return self._parameter(name[1:])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._computed(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._computed(left), self._computed(right))
            case ast.Call(func=ast.Name(id=name), args=given, keywords=[]) if (
                name[1:] in _FUNCTIONS
            ):
                return _FUNCTIONS[name[1:]](*map(self._computed, given))
        raise ValueError

    def _parameter(self, name: str) -> float:
        if name not in self._known:
            if self._outer:
                return self._outer._parameter(name)
            if name == "pi":
                return math.pi
            raise InputError(f"no .param defines {name}. Give it as plant.params.{name}.")
        if isinstance(formula := self._known[name], str):
            if name in self._pending or len(self._pending) > 4 * limits.NETLIST_NESTING:
                raise InputError(f"the .param {name} follows from itself, or from too many others.")
            self._pending.append(name)
            try:
                formula = self._known[name] = self.value(formula)
            finally:
                self._pending.pop()
        return formula


def _in_digits(match: re.Match[str]) -> str:
    """Digits after the scale are decimals, as in 4k7, and letters after it are a unit."""
    digits, exponent, scale, decimals = match.groups()
    if decimals and (not digits.isdigit() or exponent):
        return "?"
    mantissa = f"{digits}.{decimals}" if decimals else digits
    number = float(f"{mantissa}e{int(exponent or 0) + _EXPONENTS.get(scale, 0)}")
    return repr(25.4e-6 * number if scale == "mil" else number) if math.isfinite(number) else "?"
