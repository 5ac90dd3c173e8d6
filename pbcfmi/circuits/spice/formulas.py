"""SPICE's numbers and formulas. A formula is parsed and computed here, and is never run as code."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6}
_EXPONENTS |= {"n": -9, "p": -12, "f": -15, "r": 0, "": 0}
_TOKEN = re.compile(
    r"\s*(?:(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:e(?P<exponent>[-+]?[0-9]{1,4}))?"
    r"(?P<scale>meg|mil|[tgkmuµμnpfr]|)(?P<decimals>[0-9]*)[a-zωΩ]*(?![\w.])"
    r"|v\s*\((?P<nodes>[^(),]+(?:,[^(),]+)?)\)|(?P<word>[a-z_]\w*|\*\*|&&|\|\||[<>=!]=|\S))"
)
# The operators of two operands, from the loosest to the tightest. All group from the left.
_LEVELS: Sequence[Mapping[str, Callable[[float, float], float]]] = (
    dict.fromkeys(("||", "|"), lambda a, b: a > 0.5 or b > 0.5),
    dict.fromkeys(("&&", "&"), lambda a, b: a > 0.5 and b > 0.5),
    {"==": operator.eq, "!=": operator.ne},
    {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
    dict.fromkeys(("**", "^"), lambda a, b: _power(a, b)),
)
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log10", "floor", "ceil")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "atan", "tanh")},
    **{name: function for level in _LEVELS for name, function in level.items()},
    **dict.fromkeys(("ln", "log"), lambda x: math.log(x)),
    **{"pow": math.pow, "abs": abs, "min": min, "max": max, "int": math.trunc},
    "negative": operator.neg,
    "!": lambda x: x <= 0.5,
    "u": lambda x: x > 0,
    "limit": lambda x, low, high: sorted((x, low, high))[1],
}
_MOST_CALLS = 20_000
_FAILS = "\n"  # no card has a line break
Voltages = Mapping[str, Any]


class Term(NamedTuple):
    """A number, a parameter, a voltage, or a call of a function or an operator."""

    kind: str
    name: str = ""
    operands: tuple["Term", ...] = ()
    number: float = 0.0


class Scope:
    """The parameters of a netlist or of one subcircuit. Each is computed when it is first used."""

    def __init__(
        self,
        formulas: Mapping[str, str | float],
        outer: "Scope | None" = None,
        functions: Mapping[str, tuple[Sequence[str], str]] | None = None,
        is_of_ltspice: bool = False,
    ) -> None:
        """Each of the `functions` has the names of its arguments, and its formula."""
        self._known, self._outer, self._pending = dict(formulas), outer, list[str]()
        self._functions: dict[str, tuple[Sequence[str], str]] = {
            **(outer._functions if outer else {}),
            **(functions or {}),
        }
        self._is_of_ltspice: bool = outer._is_of_ltspice if outer else is_of_ltspice
        self._calls = 0

    def value(self, text: str, voltages: Voltages | None = None) -> float:
        """Return a number such as 4k7 or 47uF, a parameter, or a formula in braces or quotes.

        `voltages` are those of the nodes that the formula of a behavioural source reads.
        """
        if not self._pending:
            self._calls = 0
        try:
            number = float(self._computed(parsed(text), {}, voltages or {}))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{text[:60]!r} is no finite number, and no formula that gives one.")
        return number

    def expression(self, text: str, voltages: Voltages) -> Any:
        """Return a formula of the `voltages`, which are symbols."""
        try:
            return self._computed(parsed(text), {}, voltages)
        except (TypeError, LookupError):
            raise InputError(
                f"{text[:60]!r} cannot be written as Modelica. Keep to arithmetic, min, max and if."
            ) from None

    def nodes_in(self, text: str) -> list[str]:
        """Name the nodes whose voltages a formula reads, also through its functions."""
        texts, nodes = [text], []
        for formula in texts:
            for term in _tokens(formula):
                if term.kind == "voltage":
                    nodes += term.name.split(",")
                elif term.name in self._functions and self._functions[term.name][1] not in texts:
                    texts.append(self._functions[term.name][1])
        return list(dict.fromkeys(nodes))

    def _computed(self, term: Term, arguments: Mapping[str, Any], voltages: Voltages) -> Any:
        def operand(k: int) -> Any:
            return self._computed(term.operands[k], arguments, voltages)

        name = term.name
        if term.kind == "number":
            return term.number
        if term.kind == "word":
            return arguments[name] if name in arguments else self._parameter(name)
        if term.kind == "voltage":
            plus, *minus = (voltages[node] for node in name.split(","))
            return plus - sum(minus)
        if name == "i" and name not in self._functions:
            raise InputError("its formula has a current, which is not read.")
        if name == "^" and self._is_of_ltspice:
            raise InputError("LTspice reads ^ as an exclusive or. Write ** for a power.")
        if name in ("if", "ternary_fcn") and len(term.operands) == 3:
            if not isinstance(condition := operand(0), float | int):
                return _in_modelica("if", condition, operand(1), operand(2))
            is_true = condition > 0.5 if name == "if" else condition != 0
            return operand(1 if is_true else 2)
        values = [operand(k) for k in range(len(term.operands))]
        if name not in self._functions:
            is_a_formula = not all(isinstance(x, float | int) for x in values)
            return _in_modelica(name, *values) if is_a_formula else float(_FUNCTIONS[name](*values))
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise InputError(f"the .func {name} calls too many others. Simplify it.")
        names, formula = self._functions[name]
        return self._computed(parsed(formula), dict(zip(names, values, strict=True)), voltages)

    def _parameter(self, name: str) -> float:
        if name not in self._known:
            if self._outer:
                return self._outer._parameter(name)
            if name == "pi":
                return math.pi
            if name == "time":
                raise InputError("it changes with time.")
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


def unreadable(reason: str) -> str:
    """Return a formula that fails with this reason wherever it is used."""
    return _FAILS + reason


@lru_cache(maxsize=4096)
def parsed(text: str) -> Term:
    """Return a formula's tree. Raise a ValueError if it has none."""
    if text.startswith(_FAILS):
        raise InputError(text.removeprefix(_FAILS))
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(f"a formula is past {limits.FORMULA_LENGTH} characters. Shorten it.")
    parser = _Parser(text)
    tree = parser.choice()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self._left = [Term("end"), *reversed(list(_tokens(text)))]

    def choice(self) -> Term:
        condition = self._operation(0)
        if not self._takes("?"):
            return condition
        first = self.choice()
        self.expect(":")
        return Term("call", "ternary_fcn", (condition, first, self.choice()))

    def expect(self, word: str) -> None:
        if not self._takes(word):
            raise ValueError

    def _takes(self, word: str) -> bool:
        is_next = self._left[-1] in (Term("word", word), Term("end", word))
        if is_next:
            self._left.pop()
        return is_next

    def _operation(self, level: int) -> Term:
        tree = self._operand(level + 1)
        while name := next(filter(self._takes, _LEVELS[level]), None):
            tree = Term("call", name, (tree, self._operand(level + 1)))
        return tree

    def _operand(self, level: int) -> Term:
        """A sign binds less tightly than a power, so −2^2 is −4."""
        if level >= len(_LEVELS) - 1:
            for sign, name in {"-": "negative", "+": "", "!": "!"}.items():
                if self._takes(sign):
                    operand = self._operand(level)
                    return Term("call", name, (operand,)) if name else operand
        return self._operation(level) if level < len(_LEVELS) else self._atom()

    def _atom(self) -> Term:
        if self._takes("("):
            inner = self.choice()
            self.expect(")")
            return inner
        term = self._left.pop()
        if term.kind == "end" or (term.kind == "word" and not term.name.isidentifier()):
            raise ValueError
        if term.kind != "word" or not self._takes("("):
            return term
        operands: list[Term] = []
        while not self._takes(")"):
            if operands:
                self.expect(",")
            operands.append(self.choice())
        return Term("call", term.name, tuple(operands))


def _tokens(text: str) -> Iterator[Term]:
    plain = text.lower().translate(str.maketrans("{}", "()", "'\""))
    for match in _TOKEN.finditer(plain.rstrip()):
        if match["nodes"]:
            yield Term("voltage", re.sub(r"\s", "", match["nodes"]))
        elif match["word"]:
            yield Term("word", match["word"])
        else:
            yield Term("number", number=_number(*match.groups()[:4]))


def _number(digits: str, exponent: str | None, scale: str, decimals: str) -> float:
    """Digits after the scale are decimals, as in 4k7, and letters after it are a unit."""
    if decimals and (not digits.isdigit() or exponent):
        return math.nan
    mantissa = f"{digits}.{decimals}" if decimals else digits
    number = float(f"{mantissa}e{int(exponent or 0) + _EXPONENTS.get(scale, 0)}")
    return 25.4e-6 * number if scale == "mil" else number


def _power(base: float, exponent: float) -> float:
    if base < 0 and exponent % 2:
        raise InputError("the simulators differ on an odd power of a negative number. Use abs().")
    return math.pow(base, exponent)


def _in_modelica(name: str, *operands: Any) -> Any:
    """Apply one of the functions that a load's voltage may pass through in the averaged model."""
    import sympy  # it is slow to import, and few circuits have such a load

    if name == "limit":
        x, *ends = operands
        return _in_modelica("min", _in_modelica("max", x, min(ends)), max(ends))
    functions: dict[str, Callable[..., Any]] = {
        **{f: sympy.Function(f) for f in ("sqrt", "exp", "log", "tanh", "abs", "min", "max")},
        **{f: _FUNCTIONS[f] for f in ("+", "-", "*", "/", "<", ">", "<=", ">=", "negative")},
        **dict.fromkeys(("**", "^", "pow"), operator.pow),
        "if": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
    }
    return functions[name](*operands)
