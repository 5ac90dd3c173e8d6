"""A traced function, which can be run again with its derivatives."""

import copy
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen.graph import (
    Node,
    ancestry,
    apply,
    gives_truth,
    identity,
    is_number,
    next_serial,
)
from pbcfmi.codegen.operations import OPERATIONS
from pbcfmi.codegen.symbols import gathered, symbols
from pbcfmi.core.arrays import Array

Gradient = dict[int, Any]
"""The derivatives that are not 0, by the number of their direction."""
_NONE: Gradient = {}


class Function:
    """The record of a function from arrays of the given shapes to a tuple of arrays.

    It can be run on numbers or on symbols. Symbols that it took from its surroundings are kept.
    """

    as_a_search: Callable[..., Sequence[Any]] | None = None
    """The body of a loop that is not differentiated has this: from its operands to its results."""

    def __init__(self, function: Callable[..., Sequence[Any]], *shapes: Any) -> None:
        before = next_serial()
        arguments = [np.asarray(symbols("argument", shape)) for shape in shapes]
        results = [np.asarray(result) for result in function(*map(gathered, arguments))]
        self._before, self._sizes = before, [argument.size for argument in arguments]
        self._shapes = [result.shape for result in results]
        self.inputs: list[Node] = [x for argument in arguments for x in argument.flat]
        self.outputs: list[Any] = [x for result in results for x in result.flat]
        self._collect()

    def restricted(self, inputs: Sequence[int], outputs: Sequence[int]) -> "Function":
        """Return the function from some scalar inputs to outputs that depend on no others."""
        part = copy.copy(self)
        part.inputs, part._sizes = [self.inputs[k] for k in inputs], [len(inputs)]
        part.outputs, part._shapes = [self.outputs[k] for k in outputs], [(len(outputs),)]
        part._collect()
        return part

    def _collect(self) -> None:
        self.nodes: list[Node] = []
        """Those that depend on its inputs, in an order of evaluation."""
        inner = {x.serial for x in self.inputs}
        for x in ancestry(self.outputs, after=self._before):
            if any(isinstance(a, Node) and a.serial in inner for a in x.operands):
                inner.add(x.serial)
                self.nodes.append(x)
        used = [*self.outputs, *(a for x in self.nodes for a in x.operands)]
        outside = {a.serial: a for a in used if isinstance(a, Node) and a.serial not in inner}
        self.captured = list(outside.values())

    def shaped(self, entries: Array) -> list[Any]:
        """Split an array with a row for each output into the function's results."""
        ends = [0, *itertools.accumulate(map(math.prod, self._shapes))]
        parts = zip(itertools.pairwise(ends), self._shapes, strict=True)
        return [
            gathered(entries[a:b].reshape(shape + entries.shape[1:])) for (a, b), shape in parts
        ]

    def linearised(self, *arguments: Any, fixed: int = 0) -> tuple[list[Any], list[list[Any]]]:
        """Return its results, and for each of them the Jacobian by each argument.

        The first `fixed` arguments get no Jacobians.
        """
        values = [x for argument in arguments for x in np.asarray(argument).flat]
        ends = [0, *itertools.accumulate(self._sizes[fixed:])]
        seeds = [_NONE] * sum(self._sizes[:fixed]) + [{k: 1.0} for k in range(ends[-1])]
        results, slopes = self.along(values, seeds, ends[-1])
        blocks = [
            [gathered(jacobian[..., a:b]) for a, b in itertools.pairwise(ends)]
            for jacobian in self.shaped(slopes)
        ]
        return self.shaped(results), blocks

    def along(
        self, values: Sequence[Any], seeds: Sequence[Gradient], directions: int
    ) -> tuple[Array, Array]:
        """Return the outputs, and their derivatives in each direction in which the inputs move."""
        run = _Run()
        with np.errstate(all="ignore"):
            pairs = run.call(self, zip(values, seeds, strict=True))
        is_traced = self.captured or any(isinstance(x, Node) for x in values)
        kind = object if is_traced else float
        slopes = np.full((len(pairs), directions), 0.0, dtype=kind)
        for row, (_, gradient) in zip(slopes, pairs, strict=True):
            for direction, slope in gradient.items():
                row[direction] = slope
        return np.array([value for value, _ in pairs], dtype=kind), slopes

    def on_numbers(self, inputs: Array) -> list[Any]:
        """Return its results for one vector of all inputs. This is the quickest way to run it."""
        constants, steps, results = self._tape
        values = [*inputs, *constants]
        with np.errstate(all="ignore"):
            for evaluate, operands in steps:
                values.append(evaluate(*map(values.__getitem__, operands)))
        return self.shaped(np.array(list(map(values.__getitem__, results)), dtype=float))

    @cached_property
    def _tape(self) -> tuple[list[Any], list[tuple[Callable[..., Any], list[int]]], list[int]]:
        """The constants, the operations and the outputs. Operands are places in one list."""
        used = [*self.outputs, *(a for x in self.nodes for a in x.operands)]
        numbers = {identity(x): np.float64(x) for x in used if not isinstance(x, Node)}
        constants = list(numbers.values())
        place = {identity(x): k for k, x in enumerate([*self.inputs, *constants, *self.nodes])}
        steps = [(_evaluation(x), [place[identity(a)] for a in x.operands]) for x in self.nodes]
        return constants, steps, [place[identity(x)] for x in self.outputs]

    def values(self, arguments: Sequence[Any]) -> list[Any]:
        """Return the outputs for the inputs, followed by what replaces each captured symbol."""
        run, count = _Run(), len(self.inputs)
        run.assign(self.captured, ((x, _NONE) for x in arguments[count:]))
        return [value for value, _ in run.call(self, ((x, _NONE) for x in arguments[:count]))]

    def for_columns(self, columns: Sequence[Any]) -> list[Any]:
        """Return the outputs for many cases at once. Each argument is a column, or one number."""
        given = zip([*self.inputs, *self.captured], columns, strict=True)
        known = {x.serial: column for x, column in given}

        def look_up(x: Any) -> Any:
            return known[x.serial] if isinstance(x, Node) else x

        for x in self.nodes:
            operands = list(map(look_up, x.operands))
            if x.operation == "solve":
                system, n = np.stack(np.broadcast_arrays(*operands), axis=-1), x.detail
                A, B = (X.reshape(*X.shape[:-1], n, -1) for X in np.split(system, [n * n], -1))
                known[x.serial] = np.linalg.solve(A, B).reshape(*A.shape[:-2], -1)
            elif x.operation == "loop":
                known[x.serial] = _loop_for_columns(x.detail, *operands)
            elif x.operation == "pick":
                known[x.serial] = operands[0][..., x.detail]
            else:
                column = getattr(np, x.operation)(*operands)
                known[x.serial] = 1.0 * column if gives_truth(x) else column
        return list(map(look_up, self.outputs))


def _loop_for_columns(body: Function, most: float, *operands: Any) -> Array:
    """Repeat a search until it is done in every row."""
    count = len(body.inputs) - 1
    results = [*operands[:count], False]
    for k in range(int(most)):
        results = body.for_columns([k, *results[:-1], *operands[count:]])
        if np.all(results[-1]):
            break
    return np.stack(np.broadcast_arrays(*results), axis=-1)


def _evaluation(x: Node) -> Callable[..., Any]:
    """Return the function that gives a node's value from those of its operands."""
    n = x.detail
    if x.operation == "pick":
        return operator.itemgetter(n)
    if x.operation == "loop":
        return x.detail.as_a_search
    if x.operation == "solve":
        return lambda *entries: np.linalg.solve(
            np.reshape(entries[: n * n], (n, n)), np.reshape(entries[n * n :], (n, -1))
        ).ravel()
    evaluate = OPERATIONS[x.operation].evaluate
    if gives_truth(x):  # as a number, since a derivative may negate it
        return lambda *operands: np.float64(evaluate(*operands))
    return evaluate


_Pair = tuple[Any, Gradient]


class _Run:
    """Forward differentiation: each node gets its value and its gradient, by the chain rule."""

    def __init__(self) -> None:
        self._known: dict[int, Any] = {}

    def assign(self, symbols: Sequence[Node], pairs: Iterable[_Pair]) -> None:
        for x, (value, gradient) in zip(symbols, pairs, strict=True):
            value = value if isinstance(value, Node) else np.float64(value)
            self._known[x.serial] = value, gradient

    def call(self, function: Function, arguments: Iterable[_Pair]) -> list[_Pair]:
        self.assign(function.inputs, arguments)
        for x in function.nodes:
            operands = list(map(self._pair, x.operands))
            if x.operation == "pick":
                self._known[x.serial] = operands[0][x.detail]
            elif x.operation == "loop":
                self._known[x.serial] = self._loop(x.detail, operands)
            elif x.operation == "solve":
                self._known[x.serial] = _solved(x.detail, operands)
            else:
                self._known[x.serial] = _applied(x.operation, operands)
        return list(map(self._pair, function.outputs))

    def _pair(self, x: Any) -> Any:
        if isinstance(x, Node):
            return self._known.get(x.serial) or (x, _NONE)
        return np.float64(x), _NONE

    def _loop(self, body: Function, operands: list[_Pair]) -> list[_Pair]:
        if body.as_a_search:
            return [(x, _NONE) for x in body.as_a_search(*(value for value, _ in operands))]
        carried, is_done = operands[1 : len(body.inputs)], (0.0, _NONE)
        for k in range(int(operands[0][0])):
            *carried, is_done = self.call(body, [(k, _NONE), *carried])
            if is_done[0]:
                break
        return [*carried, is_done]


def _applied(operation: str, operands: list[_Pair]) -> _Pair:
    values, gradients = zip(*operands, strict=True)
    result = apply(operation, *values)
    if not any(gradients):
        return result, _NONE
    if operation == "where":  # chosen, and not weighted, since the other branch may be a NaN
        _, taken, other = gradients
        return result, {
            k: apply("where", values[0], taken.get(k, 0.0), other.get(k, 0.0))
            for k in taken | other
        }
    partials = OPERATIONS[operation].partials
    return result, _combined(partials(result, *values), gradients) if partials else _NONE


def _combined(weights: Iterable[Any], gradients: Iterable[Gradient]) -> Gradient:
    total: Gradient = {}
    for weight, gradient in zip(weights, gradients, strict=True):
        if gradient and not is_number(weight, 0):
            factor = weight if isinstance(weight, Node) else float(weight)
            for direction, slope in gradient.items():
                total[direction] = total.get(direction, 0.0) + factor * slope
    return total


def _solved(n: int, operands: list[_Pair]) -> list[_Pair]:
    """X = A⁻¹B has the derivative A⁻¹ (dB − dA X)."""
    values, gradients = zip(*operands, strict=True)
    A, B = gathered(values[: n * n]).reshape(n, n), gathered(values[n * n :]).reshape(n, -1)
    try:
        X, inverse = np.linalg.solve(A, B), np.linalg.inv(A)
    except np.linalg.LinAlgError:
        X, inverse = np.full(B.shape, np.nan), np.full(A.shape, np.nan)
    dA, dB = (np.reshape(part, (n, -1)) for part in (gradients[: n * n], gradients[n * n :]))
    columns = range(B.shape[1])
    right = [[_combined([1.0, *-X[:, j]], [dB[i, j], *dA[i]]) for i in range(n)] for j in columns]
    return [(X[i, j], _combined(inverse[i], right[j])) for i in range(n) for j in columns]
