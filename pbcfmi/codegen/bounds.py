"""Bounds on a traced function's results, by interval arithmetic."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbcfmi.codegen.function import Function
from pbcfmi.codegen.graph import Node, gives_truth
from pbcfmi.codegen.operations import OPERATIONS

Interval = tuple[float, float]

_ANY: Interval = (-np.inf, np.inf)
# Each of these is monotone in each operand, so its extremes are at the ends of their intervals.
_MONOTONE = "add subtract multiply negative minimum maximum exp expm1 tanh sinh arctan"


def bounds(function: Function, inputs: Sequence[Interval]) -> list[Interval]:
    """Return an interval that holds each output. It may be wider than it need be."""
    known = {x.serial: ends for x, ends in zip(function.inputs, inputs, strict=True)}

    def look_up(x: Any) -> Interval:
        return known[x.serial] if isinstance(x, Node) else (float(x), float(x))

    with np.errstate(all="ignore"):
        for x in function.nodes:
            known[x.serial] = _bounded(x, list(map(look_up, x.operands)))
    return list(map(look_up, function.outputs))


def _bounded(x: Node, operands: list[Interval]) -> Interval:
    if x.operation not in OPERATIONS:
        return _ANY
    if all(low == high for low, high in operands):
        return _at_the_ends(x, operands)
    if gives_truth(x):
        return 0.0, 1.0
    if x.operation == "where":
        return min(operands[1][0], operands[2][0]), max(operands[1][1], operands[2][1])
    if x.operation == "absolute":
        return 0.0, _at_the_ends(x, operands)[1]
    if x.operation == "multiply" and x.operands[0] is x.operands[1]:
        return 0.0, _at_the_ends(x, operands)[1]
    is_safe_division = x.operation == "divide" and (operands[1][0] > 0 or operands[1][1] < 0)
    return (
        _at_the_ends(x, operands) if is_safe_division or x.operation in _MONOTONE.split() else _ANY
    )


def _at_the_ends(x: Node, operands: list[Interval]) -> Interval:
    evaluate = OPERATIONS[x.operation].evaluate
    values = np.array([evaluate(*np.array(ends)) for ends in itertools.product(*operands)], float)
    if x.operation == "multiply":  # 0 times any number is 0, however large that is
        values[np.isnan(values)] = 0.0
    return _ANY if np.isnan(values).any() else (float(values.min()), float(values.max()))
