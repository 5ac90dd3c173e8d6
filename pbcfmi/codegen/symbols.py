"""Scalars and arrays of symbols, on which NumPy's operators and functions work."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pbcfmi.codegen.graph import Node, TracingError, apply, is_number, node
from pbcfmi.codegen.operations import OPERATIONS
from pbcfmi.core.arrays import Array

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in OPERATIONS},
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "bitwise_and": partial(apply, "logical_and"),
    "bitwise_or": partial(apply, "logical_or"),
    "invert": partial(apply, "logical_not"),
    "fabs": partial(apply, "absolute"),
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: apply("divide", 1.0, x),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "sign": lambda x: apply("where", x > 0, 1.0, apply("where", x < 0, -1.0, 0.0)),
    "clip": lambda x, low, high: apply("minimum", apply("maximum", x, low), high),
}


class _Recording:
    """NumPy hands its work to these two methods wherever a symbol is among the arguments."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if name == "matmul":
            result = _product(*map(np.asarray, inputs))
        elif name in _ELEMENTWISE and method == "__call__":
            result = _elementwise(name, *inputs)
        elif name in _ELEMENTWISE and method == "reduce":
            result = _reduced(name, np.asarray(inputs[0]), options.get("axis", 0))
        else:
            raise TracingError(f"np.{name} cannot be compiled. Write it with other functions")
        if isinstance(target := options.get("out", [None])[0], Symbols):
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*given, **options)
        # All others only rearrange entries, or call the functions above.
        result = np.empty(0).__array_function__(function, (), given, options)
        is_of_objects = isinstance(result, np.ndarray) and result.dtype == object
        return result.view(Symbols) if is_of_objects else result


def _operator(name: str, is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Return a method that spares two scalars the way through NumPy."""

    def method(self: Any, other: Any) -> Any:
        operands = (other, self) if is_reflected else (self, other)
        is_scalar = isinstance(other, Node | float | int)
        return apply(name, *operands) if is_scalar else _elementwise(name, *operands)

    return method


class Symbol(Node, _Recording, NDArrayOperatorsMixin):
    __slots__ = ()
    __hash__ = object.__hash__
    __add__, __radd__ = _operator("add"), _operator("add", is_reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", is_reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", is_reflected=True)

    def __bool__(self) -> NoReturn:
        raise TracingError(
            "a value that changes in the run decides an if, min or max. "
            "Use np.where, np.minimum or np.clip, and join scalars with np.stack"
        )

    def __float__(self) -> NoReturn:
        raise TracingError(
            "a value that changes in the run is made a float. "
            "Use NumPy's functions in place of math's, and join scalars with np.stack"
        )


Node.kind = Symbol


class Symbols(_Recording, np.ndarray):
    """An array whose entries are symbols or floats."""


def symbols(text: str, shape: int | tuple[int, ...] = (), kind: str = "symbol") -> Any:
    """Return new symbols, which are the entries of the C array or variable `text`.

    They are real numbers, unless their `kind` is "flag" or "count".
    """
    array = np.empty(shape, dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = Symbol(kind, detail=text + "".join(f"[{k}]" for k in index))
    return gathered(array)


def gathered(entries: Any) -> Any:
    """Return entries as a scalar, as an array of numbers, or else as `Symbols`."""
    array = np.asarray(entries)
    if not array.ndim:
        return array[()]
    if array.dtype != object or not any(isinstance(x, Node) for x in array.flat):
        return (
            np.array(array.tolist()).reshape(array.shape) if array.dtype == object else array.copy()
        )
    return array.view(Symbols)


def _elementwise(name: str, *operands: Any) -> Any:
    function = np.frompyfunc(_ELEMENTWISE[name], len(operands), 1)
    with np.errstate(all="ignore"):
        return gathered(function(*map(np.asarray, operands)))


def _reduced(name: str, array: Array, axis: int | None) -> Any:
    function = np.frompyfunc(_ELEMENTWISE[name], 2, 1)
    return gathered(function.reduce(array.ravel() if axis is None else array, axis=axis or 0))


def _product(a: Array, b: Array) -> Any:
    """Multiply matrices, visiting only the entries that are not 0."""
    if b.ndim > 2:
        return np.stack([_product(a, matrix) for matrix in b])
    if not (a.ndim and b.ndim) or a.shape[-1] != len(b):
        raise ValueError(f"arrays of the shapes {a.shape} and {b.shape} cannot be multiplied")
    total = np.full(a.shape[:-1] + b.shape[1:], 0.0, dtype=object)
    if a.size and b.size:
        left, right = a.reshape(-1, len(b)), b.reshape(len(b), -1)
        sums = total.reshape(len(left), -1)
        columns = [np.flatnonzero(row).tolist() for row in _is_not_zero(right)]
        for i, k in np.argwhere(_is_not_zero(left)).tolist():
            for j in columns[k]:
                sums[i, j] = apply("add", sums[i, j], apply("multiply", left[i, k], right[k, j]))
    return gathered(total)


def _is_not_zero(array: Array) -> Array:
    if array.dtype != object:
        return array != 0
    return ~np.frompyfunc(is_number, 2, 1)(array, 0).astype(bool)


def _solve(A: Any, B: Any) -> Any:
    """Return A⁻¹B. Small systems are written out, and larger ones left to elimination."""
    A, B = gathered(A), gathered(B)
    if A.dtype != object:
        return np.linalg.inv(A) @ B
    if len(A) == 1:
        return B / A[0, 0]
    if len(A) == 2:
        return _solve_two(A, B)
    solution = node("solve", *A.flat, *B.flat, detail=len(A))
    return gathered([node("pick", solution, detail=k) for k in range(B.size)]).reshape(B.shape)


def _solve_two(A: Any, B: Any) -> Any:
    per_determinant = 1 / (A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0])
    return gathered([[A[1, 1], -A[0, 1]], [-A[1, 0], A[0, 0]]]) @ B * per_determinant


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_elementwise, "where"),
    np.clip: partial(_elementwise, "clip"),
    np.dot: np.matmul,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda A: _solve(A, np.eye(len(A))),
    np.linalg.norm: lambda x: np.sqrt(np.sum(x * x)),
}
