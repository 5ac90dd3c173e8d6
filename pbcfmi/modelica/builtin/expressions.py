"""rumoca's expression trees as SymPy expressions. Arrays become NumPy arrays, records dicts."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy

from pbcfmi.core import limits
from pbcfmi.modelica.builtin import UnsupportedError, operators
from pbcfmi.modelica.builtin.frontend import Flattened, Node
from pbcfmi.modelica.builtin.model import Assertion
from pbcfmi.modelica.builtin.operators import elementwise, stacked, whole
from pbcfmi.modelica.builtin.symbols import ONE, TIME, Select, derivative, number, symbol


@dataclass(frozen=True)
class Scope:
    """Where an expression stands."""

    names: Mapping[str, Any] = field(default_factory=dict)
    """Loop indices, and a function's variables."""
    events: bool = True
    guard: sympy.Expr = ONE
    """The condition on which it is evaluated at all."""
    depth: int = 0
    """Of function calls."""

    def under(self, condition: sympy.Expr) -> "Scope":
        return replace(self, guard=Select(self.guard, condition, 0))


class Translator:
    """`lookup` gives a variable's value, and `inline` the outputs of a call of a function."""

    def __init__(
        self,
        source: Flattened,
        lookup: Callable[[str], Any],
        inline: Callable[["Translator", Node, list[Any], Scope], list[Any]],
        continuous: set[sympy.Symbol],
    ) -> None:
        self.source, self._lookup, self._inline = source, lookup, inline
        self._continuous = continuous
        self.states: set[sympy.Symbol] = set()
        self.held: dict[sympy.Expr, sympy.Symbol] = {}
        self.assertions: list[Assertion] = []

    def value(self, node: Node, scope: Scope) -> Any:
        ((kind, body),) = node.items() if isinstance(node, dict) else ((node, {}),)
        try:
            return self._value(kind, body, scope)
        except UnsupportedError as error:
            raise error.at(self.source.place(body.get("span"))) from None

    def residuals(self, node: Node, scope: Scope) -> list[sympy.Expr]:
        """Return those of an equation. Its sides may be records, or the outputs of a function."""
        body = node.get("Binary", {})
        if body.get("op") != "Sub" or "Tuple" not in body["lhs"]:
            return list(scalars(self.value(node, scope)))
        if "FunctionCall" not in body["rhs"]:
            raise UnsupportedError("this equation of tuples", self.source.place(body.get("span")))
        outputs = self.outputs(body["rhs"]["FunctionCall"], scope)
        pairs = zip(body["lhs"]["Tuple"]["elements"], outputs, strict=False)
        return [
            residual
            for target, output in pairs
            if "Empty" not in target
            for residual in scalars(
                elementwise(lambda a, b: a - b, self.value(target, scope), output)
            )
        ]

    def outputs(self, call: Node, scope: Scope) -> list[Any]:
        return self._inline(self, call, [self.value(node, scope) for node in call["args"]], scope)

    def requirement(self, entry: Node, scope: Scope) -> None:
        """Keep an assert."""
        scope = replace(scope, events=False)
        condition = Select(scope.guard, self.value(entry["condition"], scope), 1)
        # AssertionLevel.warning is the first of its enumeration.
        warning = entry.get("level") and self.value(entry["level"], scope) == 1
        if condition != 1:
            self.assertions.append(Assertion(condition, _message(entry["message"]), not warning))

    def index(
        self, subscripts: Sequence[Node], shape: Sequence[int], scope: Scope
    ) -> tuple[Any, ...]:
        """Return an index for NumPy, in which every subscript keeps its axis."""
        if len(subscripts) > len(shape):
            raise UnsupportedError("a subscript on something that is no array")
        chosen = []
        for subscript, size in zip(subscripts, shape, strict=False):
            if "Colon" in subscript:
                chosen.append(np.arange(size))
            elif "Index" in subscript:
                chosen.append(np.array(subscript["Index"]["value"] - 1))
            else:
                given = elementwise(whole, self.value(subscript["Expr"]["expr"], scope))
                chosen.append(np.array(given, dtype=int) - 1)
            if ((chosen[-1] < 0) | (chosen[-1] >= size)).any():
                raise UnsupportedError(f"a subscript outside 1:{size}")
        grids = iter(np.ix_(*(index for index in chosen if index.ndim)))
        return tuple(next(grids) if index.ndim else int(index) for index in chosen)

    def points(self, ranges: Sequence[tuple[str, Node]], scope: Scope) -> Iterator[Scope]:
        """Yield a scope for each value of some loops' indices. The last changes fastest."""
        if not ranges:
            yield scope
            return
        (name, values), *rest = ranges
        if not np.ndim(elements := self.value(values, scope)):
            raise UnsupportedError(f"the range of {name}")
        for element in elements:
            yield from self.points(rest, replace(scope, names={**scope.names, name: element}))

    def _value(self, kind: str, body: Node, scope: Scope) -> Any:
        def sub(node: Node) -> Any:
            return self.value(node, scope)

        match kind:
            case "Literal":
                ((literal, content),) = body["value"].items()
                return content if literal == "String" else number(content + 0)
            case "VarRef":
                return self._subscripted(self._named(body["name"]["name"], scope), body, scope)
            case "Index":
                return self._subscripted(sub(body["base"]), body, scope)
            case "FieldAccess":
                return _field(sub(body["base"]), body["field"])
            case "Unary" if body["op"] == "Not":
                return elementwise(lambda x: 1 - x, sub(body["rhs"]))
            case "Unary":
                sign = -1 if "Minus" in body["op"] else 1
                return elementwise(lambda x: sign * x, sub(body["rhs"]))
            case "Binary":
                left, right = sub(body["lhs"]), sub(body["rhs"])
                return operators.binary(body["op"], left, right, self._holder(scope))
            case "If":
                return self._choice(body["branches"], body["else_branch"], scope)
            case "Array" if body["kind"] == "Array":
                return stacked([sub(element) for element in body["elements"]])
            case "Array" if body["kind"] in ("Horizontal", "Vertical"):
                elements = [sub(element) for element in body["elements"]]
                return operators.concatenated(int(body["kind"] == "Horizontal"), elements)
            case "Range":
                return _range(
                    sub(body["start"]),
                    sub(body["step"]) if body.get("step") else ONE,
                    sub(body["end"]),
                )
            case "ArrayComprehension" if len(body["indices"]) == 1 and not body.get("filter"):
                return stacked(self._terms(body, scope))
            case "BuiltinCall":
                return self._builtin(body["function"].lower(), body["args"], scope)
            case "FunctionCall":
                return self.outputs(body, scope)[0]
            case "StringConversion":
                return "…"
        raise UnsupportedError(f"an expression of the kind {kind}")

    def _named(self, name: str, scope: Scope) -> Any:
        first, *fields = name.split(".")
        if first not in scope.names:
            return self._lookup(name)
        value = scope.names[first]
        for part in fields:
            value = _field(value, part)
        return value

    def _subscripted(self, value: Any, body: Node, scope: Scope) -> Any:
        if subscripts := body.get("subscripts"):
            value = value[self.index(subscripts, np.shape(value), scope)]
        if value is None:
            raise UnsupportedError("a variable of a function that is read before it has a value")
        return value

    def _choice(self, branches: Sequence[Sequence[Node]], otherwise: Node, scope: Scope) -> Any:
        if not branches:
            return self.value(otherwise, scope)
        (test, node), *rest = branches
        condition = self.value(test, scope)
        if condition.is_Number:
            return self.value(node, scope) if condition else self._choice(rest, otherwise, scope)
        taken = self.value(node, scope.under(condition))
        other = self._choice(rest, otherwise, scope.under(1 - condition))
        return elementwise(lambda a, b: chosen(condition, a, b), taken, other)

    def _terms(self, body: Node, scope: Scope) -> list[Any]:
        ranges = [(index["name"], index["range"]) for index in body["indices"]]
        return [self.value(body["expr"], point) for point in self.points(ranges, scope)]

    def _builtin(self, name: str, nodes: list[Node], scope: Scope) -> Any:
        if name in ("noevent", "smooth"):
            return self.value(nodes[-1], replace(scope, events=False))
        if name == "homotopy":
            return self.value(nodes[0], scope)
        if name in ("sum", "product", "min", "max") and "ArrayComprehension" in nodes[0]:
            # A reduction keeps the shape of its terms, as sum({…}) would not.
            terms = self._terms(nodes[0]["ArrayComprehension"], scope)
            if any(map(np.ndim, terms)):
                raise UnsupportedError(f"{name}() over a loop of arrays")
            return operators.call(name, terms, self._holder(scope))
        arguments = [self.value(node, scope) for node in nodes]
        if name == "der":
            return elementwise(self._derivative, arguments[0])
        return operators.call(name, arguments, self._holder(scope))

    def _holder(self, scope: Scope) -> operators.Hold:
        def hold(switch: sympy.Expr) -> sympy.Expr:
            if not (scope.events and switch.free_symbols & self._continuous):
                return switch
            return self.held.setdefault(switch, symbol(f"#held{len(self.held)}"))

        return hold

    def _derivative(self, state: sympy.Expr) -> sympy.Expr:
        if state == TIME or state.is_Number:
            return sympy.Integer(state == TIME)
        if state not in self._continuous or state.name.startswith("der("):
            raise UnsupportedError(f"der({state}), which is not the derivative of a variable")
        self.states.add(state)
        self._continuous.add(derivative(state))
        return derivative(state)


def chosen(condition: sympy.Expr, a: Any, b: Any) -> Any:
    """Between two scalars, of which one may have no value yet, or both be text."""
    if a is None or b is None:
        return b if a is None else a
    return (a if a == b else "…") if isinstance(a, str) else Select(condition, a, b)


def scalars(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | np.ndarray):
        parts = value.values() if isinstance(value, dict) else value.flat
        yield from itertools.chain.from_iterable(map(scalars, parts))
    elif isinstance(value, sympy.Expr):
        yield value
    else:
        raise UnsupportedError("a String, or a result with no value, where a number must stand")


def _field(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray):
        return stacked([_field(element, name) for element in value])
    if not isinstance(value, dict) or name not in value:
        raise UnsupportedError(f"the field {name}")
    return value[name]


def _range(start: sympy.Expr, step: sympy.Expr, end: sympy.Expr) -> Any:
    count = whole(sympy.floor((end - start) / step)) + 1
    if count > 50 * limits.MODEL_VARIABLES:
        raise UnsupportedError(f"a range of {count:,} elements")
    return stacked([start + k * step for k in range(count)])


def _message(node: Node) -> str:
    if "Binary" in node:
        return _message(node["Binary"]["lhs"]) + _message(node["Binary"]["rhs"])
    return node.get("Literal", {}).get("value", {}).get("String", "…")
