"""Writing Modelica for people to read."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import sympy
from sympy.printing.str import StrPrinter

_WIDTH = 100


class _Printer(StrPrinter):
    def _print_Pow(self, power: sympy.Expr, rational: bool = False) -> str:
        if power.exp.is_negative and power.exp not in (-1, -sympy.S.Half):
            return f"1/{self._print(1 / power)}"
        if power.exp.is_Rational and not power.exp.is_Integer and abs(power.exp) != sympy.S.Half:
            return f"({self._print(power.base)})^({float(power.exp)!r})"
        return str(super()._print_Pow(power, rational)).replace("**", "^")

    def _print_Rational(self, number: sympy.Rational) -> str:
        return str(number.p) if number.q == 1 else repr(float(number))

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Piecewise(self, choice: sympy.Piecewise) -> str:
        *cases, (otherwise, _) = choice.args
        texts = (f"if {self._print(when)} then {self._print(x)} else" for x, when in cases)
        return f"({' '.join(texts)} {self._print(otherwise)})"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"


def formula(value: sympy.Expr) -> str:
    return str(_Printer().doprint(value))


def quoted(text: str) -> str:
    """Return any text as a string of Modelica, on one line and in ASCII."""
    return '"' + re.sub(r"[^ -~]|[\"\\]", " ", text).strip() + '"'


def weighted_sum(terms: Iterable[tuple[sympy.Expr, sympy.Expr]]) -> list[str]:
    """Return the text of each term of Σ w_q f_q, with one term for equal f_q and none for 0."""
    weights: dict[sympy.Expr, sympy.Expr] = {}
    for weight, value in terms:
        weights[value] = weights.get(value, 0) + weight
    lines = []
    for value, weight in ((x, w) for x, w in weights.items() if x != 0 and w != 0):
        text, fraction = formula(value), formula(weight)
        fraction = fraction if weight.is_Atom else f"({fraction})"
        lines.append(text if weight == 1 else f"{fraction}*({text})")
    return lines or ["0"]


def equation(left: str, terms: Sequence[str]) -> list[str]:
    """Return its lines. If one will not do, each term starts one of its own."""
    if len(line := f"  {left} = {' + '.join(terms)};") <= _WIDTH:
        return [line]
    lines = [f"  {left} ="]
    for k, term in enumerate(terms):
        lines += textwrap.wrap(
            ("+ " if k else "") + term,
            _WIDTH,
            initial_indent=" " * (4 if k else 6),
            subsequent_indent=" " * 8,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return [*lines[:-1], f"{lines[-1]};"]


def comment(text: str) -> list[str]:
    plain = quoted(text)[1:-1]
    return textwrap.wrap(plain, _WIDTH, initial_indent="  // ", subsequent_indent="  // ")
