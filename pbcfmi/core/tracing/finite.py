"""Testing that values are finite, with as few operations as will do."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pbcfmi.core.tracing.graph import Node


def all_finite(values: Iterable[Any]) -> Any:
    """Return whether all values are finite, given that the symbols are.

    A sum is not finite if any of its terms is not. So one sum stands for all values, and those
    whose finiteness follows from the others' are left out of it.
    """
    values = list(values)
    if not (nodes := dict[int, Any]((x.serial, x) for x in values if isinstance(x, Node))):
        return np.isfinite(sum(values))
    for serial in sorted(nodes, reverse=True):
        x = nodes.pop(serial)
        if not _follows(x, _implied_by(nodes.values())):
            nodes[serial] = x
    return np.isfinite(sum(nodes.values()))


def _implied_by(tested: Iterable[Node]) -> set[int]:
    """Return the nodes that must be finite if these are: their terms and their factors."""
    found: set[int] = set()
    pending: list[Any] = list(tested)
    while pending:
        if isinstance(x := pending.pop(), Node) and x.serial not in found:
            found.add(x.serial)
            if x.operation in ("add", "subtract", "multiply", "negative"):
                pending += x.operands
            elif x.operation == "divide":
                pending.append(x.operands[0])
    return found


def _follows(x: Any, finite: set[int], depth: int = 6) -> bool:
    """Return whether x is finite, or is a choice or a weighted sum of values that are."""
    if not isinstance(x, Node):
        return bool(np.isfinite(x))
    if x.serial in finite or not x.operands:
        return True
    is_weighted = x.operation == "multiply" and not all(isinstance(a, Node) for a in x.operands)
    if not depth or not (is_weighted or x.operation in ("add", "subtract", "where")):
        return False
    return all(_follows(operand, finite, depth - 1) for operand in x.operands[-2:])
