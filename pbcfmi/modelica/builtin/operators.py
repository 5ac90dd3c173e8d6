"""Modelica's operators and built-in functions, on SymPy scalars and NumPy arrays of them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from pbcfmi.core import limits
from pbcfmi.modelica.builtin import UnsupportedError
from pbcfmi.modelica.builtin.symbols import (
    ONE,
    ZERO,
    Floor,
    Greatest,
    Least,
    Positive,
    Select,
    number,
)

Hold = Callable[[sympy.Expr], sympy.Expr]
"""Takes a Positive or a Floor, and gives what stands for it between events."""


def elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply it over arrays of one shape, and over the fields of records."""
    if records := [argument for argument in arguments if isinstance(argument, dict)]:
        return {
            key: elementwise(function, *(a[key] if isinstance(a, dict) else a for a in arguments))
            for key in records[0]
        }
    if not (shapes := {a.shape for a in arguments if isinstance(a, np.ndarray)}):
        return function(*arguments)
    if len(shapes) > 1:
        raise UnsupportedError("an operation on arrays of different sizes")
    return np.frompyfunc(functools.partial(elementwise, function), len(arguments), 1)(*arguments)


def whole(value: Any) -> int:
    if not getattr(value, "is_Integer", False):
        raise UnsupportedError("a size, subscript or range that is not a constant whole number")
    return int(value)


def filled(value: Any, *sizes: Any) -> Any:
    shape = [whole(size) for size in sizes]
    if np.prod(shape, dtype=float) > 50 * limits.MODEL_VARIABLES:
        raise UnsupportedError(f"an array of {np.prod(shape, dtype=float):,.0f} elements")
    result = np.empty([*shape, *np.shape(value)], dtype=object)
    result[...] = value
    return result


def stacked(elements: list[Any]) -> Any:
    return np.array(elements, dtype=object)


def concatenated(axis: int, elements: list[Any]) -> Any:
    """Join them as `[a, b; c, d]` does, which first makes each a matrix."""
    arrays = [np.array(element, dtype=object) for element in elements]
    ndim = max(2, *(array.ndim for array in arrays))
    return np.concatenate([a.reshape(a.shape + (1,) * (ndim - a.ndim)) for a in arrays], axis)


def binary(name: str, left: Any, right: Any, hold: Hold) -> Any:
    if name in _RELATIONS and isinstance(left, str):
        if "…" in left + right:
            raise UnsupportedError("a comparison of computed strings")
        left, right = sympy.Integer((left > right) - (left < right)), ZERO
    if name in _RELATIONS:
        return _RELATIONS[name](left - right, lambda x: hold(Positive(x)))
    if name == "Mul" and np.ndim(left) and np.ndim(right):
        return elementwise(sympy.sympify, left @ right)
    if name == "Exp" and np.ndim(left):
        return functools.reduce(operator.matmul, [left] * whole(right), _identity(len(left)))
    if (arithmetic := _ARITHMETIC.get(name.removesuffix("Elem"))) is None:
        raise UnsupportedError(f"the operator {name}")
    return elementwise(arithmetic, left, right)


def call(name: str, arguments: list[Any], hold: Hold) -> Any:
    if name in _SWITCHING:
        return elementwise(functools.partial(_SWITCHING[name], hold), *arguments)
    if name in _SCALAR:
        return elementwise(lambda *x: _rounded(_SCALAR[name](*x)), *arguments)
    if name in _REDUCTIONS:
        elements = [x for argument in arguments for x in np.ravel(argument)]
        if not elements and name in ("min", "max"):
            raise UnsupportedError(f"{name}() of an empty array")
        return _REDUCTIONS[name](*elements)
    if name in _ARRAYS:
        return _ARRAYS[name](*arguments)
    raise UnsupportedError(f"the operator {name}()")


def _rounded(value: sympy.Expr) -> sympy.Expr:
    """sin(1) as a number, as the FMU would have it."""
    return number(float(value)) if value.is_comparable and not value.is_Rational else value


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number and not (exponent.is_Integer and abs(exponent) < 100):
        return _rounded(sympy.Float(base, 20) ** sympy.Float(exponent, 20))
    return base**exponent


def _truncated(hold: Hold, x: sympy.Expr) -> sympy.Expr:
    return Select(hold(Positive(-x)), -hold(Floor(-x)), hold(Floor(x)))


def _identity(size: Any) -> Any:
    return _diagonal(filled(ONE, sympy.Integer(size)))


def _diagonal(vector: Any) -> Any:
    return np.where(np.eye(len(vector), dtype=bool), vector, ZERO)


def _size(array: Any, axis: Any = None) -> Any:
    sizes = stacked([sympy.Integer(size) for size in np.shape(array)])
    return sizes if axis is None else sizes[whole(axis) - 1]


def _skew(x: Any) -> Any:
    return stacked([[ZERO, -x[2], x[1]], [x[2], ZERO, -x[0]], [-x[1], x[0], ZERO]])


_RELATIONS: dict[str, Callable[..., Any]] = {
    "Gt": lambda d, above: above(d),
    "Lt": lambda d, above: above(-d),
    "Ge": lambda d, above: 1 - above(-d),
    "Le": lambda d, above: 1 - above(d),
    "Neq": lambda d, above: above(d) + above(-d),
    "Eq": lambda d, above: 1 - above(d) - above(-d),
}
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Exp": _power,
    "And": lambda a, b: Select(a, b, 0),
    "Or": lambda a, b: Select(a, 1, b),
}
_SWITCHING: dict[str, Callable[..., Any]] = {
    "floor": lambda hold, x: hold(Floor(x)),
    "integer": lambda hold, x: hold(Floor(x)),
    "ceil": lambda hold, x: -hold(Floor(-x)),
    "mod": lambda hold, x, y: x - hold(Floor(x / y)) * y,
    "div": lambda hold, x, y: _truncated(hold, x / y),
    "rem": lambda hold, x, y: x - _truncated(hold, x / y) * y,
    # The language asks for no event here, but a jump is found far more exactly with one.
    "sign": lambda hold, x: hold(Positive(x)) - hold(Positive(-x)),
}
_SCALAR: dict[str, Callable[..., Any]] = {
    name: getattr(sympy, name)
    for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt".split()  # noqa: SIM905
} | {
    "abs": lambda x: Greatest(x, -x),
    "log10": lambda x: (
        sympy.log(x) / _rounded(sympy.log(10)) if x.free_symbols else sympy.log(x, 10)
    ),
    "semilinear": lambda x, above, below: x * Select(Positive(-x), below, above),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "min": lambda *x: functools.reduce(Least, x),
    "max": lambda *x: functools.reduce(Greatest, x),
}
_ARRAYS: dict[str, Callable[..., Any]] = {
    "fill": filled,
    "zeros": functools.partial(filled, ZERO),
    "ones": functools.partial(filled, ONE),
    "identity": _identity,
    "diagonal": _diagonal,
    "size": _size,
    "ndims": lambda a: sympy.Integer(np.ndim(a)),
    "scalar": lambda a: np.ravel(a)[0],
    "vector": lambda a: np.ravel(np.array(a, dtype=object)),
    "matrix": lambda a: (m := concatenated(0, [a])).reshape(m.shape[:2]),
    "transpose": lambda a: np.swapaxes(a, 0, 1),
    "linspace": lambda a, b, n: stacked([a + (b - a) * k / (n - 1) for k in range(whole(n))]),
    "outerproduct": np.outer,
    "symmetric": lambda a: np.where(np.tri(len(a), dtype=bool), a.T, a),
    "skew": _skew,
    "cross": lambda x, y: _skew(x) @ y,
    "cat": lambda axis, *arrays: np.concatenate(arrays, whole(axis) - 1),
}
