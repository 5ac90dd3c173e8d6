"""Loops that run on numbers, and are recorded as loops on symbols."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pbcfmi.codegen.function import Function
from pbcfmi.codegen.graph import Node, node
from pbcfmi.codegen.symbols import gathered

Carried = tuple[Any, ...]
"""The arrays and scalars that one pass of a loop hands to the next."""

_NEWTON_ITERATIONS = 200


def iterate(
    body: Callable[..., tuple[Carried, Any]], carried: Carried, most: int, is_a_search: bool = False
) -> tuple[Carried, Any]:
    """Repeat `carried, is_done = body(*carried)` until it is done, but at most `most` times.

    Returns the last `carried` and `is_done`. Those of a search count as constants in derivatives.
    """
    is_done: Any = np.False_
    for count in range(most):
        following, is_done = body(*carried)
        if isinstance(is_done, Node):
            return _recorded(lambda _, *values: body(*values), carried, most - count, is_a_search)
        carried = following
        if is_done:
            break
    return carried, is_done


def fold(body: Callable[[Any, Any], Any], first: Any, count: Any) -> Any:
    """Repeat `x = body(k, x)` for k from 0 to count − 1. The count may be a symbol."""
    if isinstance(count, Node):
        return _recorded(lambda k, x: ((body(k, x),), False), (first,), count)[0][0]
    for k in range(count):
        first = body(k, first)
    return first


def root(equations: Callable[[Any], tuple[Any, Any]], guess: Any) -> Any:
    """Solve r(x) = 0 by Newton's method, where `equations(x)` returns r and ∂r/∂x.

    The result is not a number if the method does not converge. A guess with several columns
    stands for as many problems.
    """

    def newton_step(x: Any) -> Any:
        residual, jacobian = equations(x)
        if np.ndim(x) == 1:
            return -np.linalg.solve(gathered(jacobian), gathered(residual))
        r, *rows = ([entry + 0 * x[0] for entry in row] for row in (residual, *jacobian))
        return -np.linalg.solve(np.transpose(rows, (2, 0, 1)), np.transpose(r)[..., None])[..., 0].T

    def improve(x: Any) -> tuple[Carried, Any]:
        dx = newton_step(x)
        return (x + dx,), np.all(np.abs(dx) <= 1e-4 * (1 + np.abs(x)))

    (x,), has_converged = iterate(improve, (gathered(guess),), _NEWTON_ITERATIONS, is_a_search=True)
    # Two more steps give the last digits, and the derivatives up to the third.
    x = x + newton_step(x)
    return x + newton_step(x) + np.where(has_converged, 0.0, np.nan)


def _recorded(
    body: Callable[..., Any], carried: Carried, most: Any, is_a_search: bool = False
) -> tuple[Carried, Any]:
    def one_pass(k: Any, *values: Any) -> Carried:
        following, is_done = body(k, *values)
        return *following, is_done

    function = Function(one_pass, (), *map(np.shape, carried))
    if is_a_search:
        function.as_a_search = partial(_search_again, function)
    first = [x for value in carried for x in np.asarray(value).flat]
    loop = node("loop", most, *first, *function.captured, detail=function)
    picked = [node("pick", loop, detail=k) for k in range(len(function.outputs))]
    *last, is_done = function.shaped(gathered(picked))
    return tuple(last), is_done != 0


def _search_again(body: Function, most: float, *operands: Any) -> list[Any]:
    """Run a recorded search on other operands, which may be numbers or symbols."""
    count = len(body.inputs) - 1

    def one_pass(*carried: Any) -> tuple[Carried, Any]:
        *following, is_done = body.values([0.0, *carried, *operands[count:]])
        return tuple(following), is_done

    carried, is_done = iterate(one_pass, operands[:count], int(most), is_a_search=True)
    return [*carried, is_done]
