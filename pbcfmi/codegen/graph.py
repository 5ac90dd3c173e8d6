"""The graph of scalar operations, which is simplified as it grows."""

import itertools
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from pbcfmi.codegen.operations import GIVING_TRUTH, OPERATIONS

_serials = itertools.count()
_known: weakref.WeakValueDictionary[Any, "Node"] = weakref.WeakValueDictionary()


class TracingError(TypeError):
    """Code has done something to a symbol that cannot be recorded."""


class Node:
    """One scalar: a symbol, or an operation on earlier nodes and on floats.

    Beside those of `OPERATIONS`, there are these operations:

        symbol    an input, whose `detail` is its text in C
        flag      the same for a truth value
        count     the same for a whole number
        lookup    an entry of a C array, whose index is known only at run time
        solve     the solution of a linear system; `detail` is its size
        loop      the results of a loop; `detail` is its body
        pick      result number `detail` of a solve or a loop
    """

    __slots__ = ("__weakref__", "detail", "hint", "name", "operands", "operation", "serial")
    kind: type["Node"]
    """The subclass that new nodes have. It adds NumPy's interface."""

    def __init__(self, operation: str, operands: tuple[Any, ...] = (), detail: Any = None) -> None:
        self.operation, self.operands, self.detail = operation, operands, detail
        self.serial = next(_serials)
        """It is greater than those of the operands, so it gives an order of evaluation."""
        self.name = self.hint = ""
        """With a name it gets a variable in C. A hint names it only if it needs one anyway."""


def next_serial() -> int:
    """Return a number that lies between the nodes so far and all later ones."""
    return next(_serials)


def identity(x: Any) -> str:
    """Return a text that is the same for equal numbers, and for equal expressions in use."""
    return f"#{x.serial}" if isinstance(x, Node) else repr(float(x))


def node(operation: str, *operands: Any, detail: Any = None) -> Node:
    """Return the node for an operation, which is shared with any equal one."""
    operands = tuple(x if isinstance(x, Node) else float(x) for x in operands)
    identities = list(map(identity, operands))
    if operation in ("add", "multiply"):
        identities.sort()
    key = (operation, detail, *identities)
    if (shared := _known.get(key)) is None:
        shared = _known[key] = Node.kind(operation, operands, detail)
    return shared


def apply(operation: str, *operands: Any) -> Any:
    """Compute an operation on numbers, or record it in its simplest form."""
    for operand in operands:
        if isinstance(operand, Node):
            simpler = _simplified(operation, *operands)
            return node(operation, *operands) if simpler is None else simpler
    return OPERATIONS[operation].evaluate(*map(np.float64, operands))


def is_number(x: Any, value: float) -> bool:
    return not isinstance(x, Node) and x == value


def gives_truth(x: Any) -> bool:
    return isinstance(x, Node) and (x.operation in GIVING_TRUTH or x.operation == "flag")


def _simplified(operation: str, a: Any, b: Any = None, c: Any = None) -> Any:
    """Return an equal expression with fewer operations, or None. Signs are moved outwards."""
    minus_a, minus_b = _negated(a), _negated(b)
    match operation:
        case "add" if is_number(a, 0):
            return b
        case "add" | "subtract" if is_number(b, 0):
            return a
        case "add" if minus_b is not None:
            return apply("subtract", a, minus_b)
        case "add" if minus_a is not None:
            return apply("subtract", b, minus_a)
        case "subtract" if a is b:
            return 0.0
        case "subtract" if is_number(a, 0):
            return apply("negative", b)
        case "subtract" if minus_b is not None:
            return apply("add", a, minus_b)
        case "multiply" if is_number(b, 0):
            return 0.0
        case "multiply" if is_number(a, 1):
            return b
        case "multiply" | "divide" if is_number(a, 0):
            return 0.0
        case "multiply" | "divide" | "power" if is_number(b, 1):
            return a
        case "multiply" | "divide" if minus_a is not None:
            return apply("negative", apply(operation, minus_a, b))
        case "multiply" | "divide" if minus_b is not None:
            return apply("negative", apply(operation, a, minus_b))
        case "negative":
            return minus_a
        case "logical_not" if a.operation == "logical_not" and gives_truth(a.operands[0]):
            return a.operands[0]
        case "logical_not" if a.operation in ("equal", "not_equal"):
            return apply("equal" if a.operation == "not_equal" else "not_equal", *a.operands)
        case "not_equal" if gives_truth(a) and is_number(b, 0):
            return a
        case "minimum" | "maximum" if a is b:
            return a
        case "power" if is_number(b, 2) or is_number(b, 3):
            return apply("multiply", apply("power", a, b - 1), a)
        case "where" if not isinstance(a, Node):
            return b if a else c
        case "where" if b is c or (not isinstance(c, Node) and is_number(b, c)):
            return b
        case "logical_and" | "logical_or" if not (isinstance(a, Node) and isinstance(b, Node)):
            known, other = (b, a) if isinstance(a, Node) else (a, b)
            if bool(known) == (operation == "logical_or"):
                return np.bool_(known)
            return other if gives_truth(other) else apply("not_equal", other, 0.0)
    return None


def _negated(x: Any) -> Any:
    """Return y if x is written as −y, and None if it is not."""
    if isinstance(x, Node):
        return x.operands[0] if x.operation == "negative" else None
    return -x if x is not None and x < 0 else None


def ancestry(results: Iterable[Any], after: int = -1) -> list[Node]:
    """Return the nodes from which the results follow, in an order of evaluation.

    Those whose serial is not above `after` are left out.
    """
    ancestors: dict[int, Node] = {}
    pending = list(results)
    while pending:
        x = pending.pop()
        if isinstance(x, Node) and x.serial > after and x.serial not in ancestors:
            ancestors[x.serial] = x
            pending += x.operands
    return [ancestors[serial] for serial in sorted(ancestors)]
