"""Loops that run on numbers, and are recorded as loops on symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbcfmi.core.tracing.function import Function
from pbcfmi.core.tracing.graph import Node, node
from pbcfmi.core.tracing.symbols import gathered

Carried = tuple[Any, ...]
"""The arrays and scalars that one pass of a loop hands to the next."""


def iterate(
    body: Callable[..., tuple[Carried, Any]], carried: Carried, most: int
) -> tuple[Carried, Any]:
    """Repeat `carried, is_done = body(*carried)` until it is done, but at most `most` times.

    Returns the last `carried` and `is_done`.
    """
    is_done: Any = np.False_
    for count in range(most):
        following, is_done = body(*carried)
        if isinstance(is_done, Node):
            return _recorded(lambda _, *own: body(*own), carried, most - count)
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


def _recorded(body: Callable[..., Any], carried: Carried, most: Any) -> tuple[Carried, Any]:
    def one_pass(k: Any, *own: Any) -> Carried:
        following, is_done = body(k, *own)
        return *following, is_done

    function = Function(one_pass, (), *map(np.shape, carried))
    first = [x for value in carried for x in np.asarray(value).flat]
    loop = node("loop", most, *first, *function.captured, detail=function)
    picked = [node("pick", loop, detail=k) for k in range(len(function.outputs))]
    *last, is_done = function.shaped(gathered(picked))
    return tuple(last), is_done != 0
