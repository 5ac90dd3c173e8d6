"""The scalar operations that can be traced, under the names of NumPy's functions."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# How tightly each kind of expression binds in C.
CHOICE, OR, AND, COMPARISON, SUM, PRODUCT, PREFIX, ATOM = range(8)


class Operation(NamedTuple):
    evaluate: Callable[..., Any]
    in_c: str
    """A format of the operands. `{f}` is the suffix of the functions for single precision."""
    binding: int
    partials: Callable[..., tuple[Any, ...]] | None = None
    """partials(result, *operands) gives the derivative by each operand. A comparison has none."""


def _call(name: str, in_c: str, derivative: Callable[[Any, Any], Any]) -> dict[str, Operation]:
    operation = Operation(
        getattr(np, name), in_c + "{f}({0})", ATOM, lambda y, x: (derivative(y, x),)
    )
    return {name: operation}


OPERATIONS = {
    "add": Operation(operator.add, "{0} + {1}", SUM, lambda y, a, b: (1.0, 1.0)),
    "subtract": Operation(operator.sub, "{0} - {1}", SUM, lambda y, a, b: (1.0, -1.0)),
    "multiply": Operation(operator.mul, "{0} * {1}", PRODUCT, lambda y, a, b: (b, a)),
    "divide": Operation(operator.truediv, "{0} / {1}", PRODUCT, lambda y, a, b: (1 / b, -y / b)),
    "negative": Operation(operator.neg, "-{0}", PREFIX, lambda y, x: (-1.0,)),
    "power": Operation(
        np.power, "pow{f}({0}, {1})", ATOM, lambda y, a, b: (b * a ** (b - 1), y * np.log(a))
    ),
    "arctan2": Operation(
        np.arctan2,
        "atan2{f}({0}, {1})",
        ATOM,
        lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    ),
    "copysign": Operation(
        np.copysign, "copysign{f}({0}, {1})", ATOM, lambda y, a, b: (1.0 - 2.0 * (a * b < 0), 0.0)
    ),
    # At a tie, or with a NaN, these two give their first operand.
    "minimum": Operation(min, "lesser({0}, {1})", ATOM, lambda y, a, b: (a <= b, b < a)),
    "maximum": Operation(max, "greater({0}, {1})", ATOM, lambda y, a, b: (b <= a, a < b)),
    **_call("absolute", "fabs", lambda y, x: 1.0 - 2.0 * (x < 0)),
    **_call("sqrt", "sqrt", lambda y, x: 0.5 / y),
    **_call("exp", "exp", lambda y, x: y),
    **_call("exp2", "exp2", lambda y, x: y * np.log(2)),
    **_call("expm1", "expm1", lambda y, x: y + 1),
    **_call("log", "log", lambda y, x: 1 / x),
    **_call("log1p", "log1p", lambda y, x: 1 / (1 + x)),
    **_call("sin", "sin", lambda y, x: np.cos(x)),
    **_call("cos", "cos", lambda y, x: -np.sin(x)),
    **_call("tan", "tan", lambda y, x: 1 + y * y),
    **_call("sinh", "sinh", lambda y, x: np.cosh(x)),
    **_call("cosh", "cosh", lambda y, x: np.sinh(x)),
    **_call("tanh", "tanh", lambda y, x: 1 - y * y),
    **_call("arcsin", "asin", lambda y, x: 1 / np.sqrt(1 - x * x)),
    **_call("arccos", "acos", lambda y, x: -1 / np.sqrt(1 - x * x)),
    **_call("arctan", "atan", lambda y, x: 1 / (1 + x * x)),
    **_call("arctanh", "atanh", lambda y, x: 1 / (1 - x * x)),
    "floor": Operation(np.floor, "floor{f}({0})", ATOM),
    "isfinite": Operation(np.isfinite, "isfinite({0})", ATOM),
    "less": Operation(operator.lt, "{0} < {1}", COMPARISON),
    "less_equal": Operation(operator.le, "{0} <= {1}", COMPARISON),
    "equal": Operation(operator.eq, "{0} == {1}", COMPARISON),
    "not_equal": Operation(operator.ne, "{0} != {1}", COMPARISON),
    "logical_and": Operation(np.logical_and, "{0} && {1}", AND),
    "logical_or": Operation(np.logical_or, "{0} || {1}", OR),
    "logical_not": Operation(np.logical_not, "!{0}", PREFIX),
    "where": Operation(lambda condition, a, b: a if condition else b, "{0} ? {1} : {2}", CHOICE),
}
LOGICAL = {"logical_and", "logical_or", "logical_not"}
GIVING_TRUTH = {"less", "less_equal", "equal", "not_equal", "isfinite", *LOGICAL}
CALLS = {name for name, operation in OPERATIONS.items() if "{f}(" in operation.in_c}
CALLS -= {"absolute", "copysign"}
