"""Sparing a step work: what can be done once ahead of it, and a cheap test for finite values."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from pbcfmi.codegen.graph import Node, ancestry
from pbcfmi.codegen.operations import CALLS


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
    finite: set[int] = set()
    pending: list[Any] = list(tested)
    while pending:
        if isinstance(x := pending.pop(), Node) and x.serial not in finite:
            finite.add(x.serial)
            if x.operation in ("add", "subtract", "multiply", "negative"):
                pending += x.operands
            elif x.operation == "divide":
                pending.append(x.operands[0])
    return finite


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


def worth_preparing(
    results: Sequence[Any], settings: Collection[int], constants: Collection[int] = ()
) -> list[Node]:
    """Return the nodes that follow from the settings alone, and that the rest of a step reads.

    Both `settings` and `constants` are the serials of symbols. What follows from the constants
    alone is left to the C compiler, unless it calls the library, which not every compiler folds.
    """
    fixed, constant, read = {*settings, *constants}, set(constants), list(results)
    for x in ancestry(results):
        operands = [a for a in x.operands if isinstance(a, Node)]
        serials = {a.serial for a in operands}
        if operands and serials <= fixed and x.operation != "lookup":
            fixed.add(x.serial)
            if serials <= constant and x.operation not in CALLS:
                constant.add(x.serial)
        else:
            read += operands
    derived = fixed - constant - set(settings)
    prepared = {x.serial: x for x in read if isinstance(x, Node) and x.serial in derived}
    return [prepared[serial] for serial in sorted(prepared)]
