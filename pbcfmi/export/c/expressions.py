"""A part's Python expressions as C, with what is fixed for the controller worked out."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pbcfmi.export.c.text import Precision

INT, REAL, RECORD = "int", "real", "record"
CHOICE, OR, AND, EQUALITY, ORDER, SUM, PRODUCT, UNARY, ATOM = range(9)
_BINARY = {
    ast.Add: ("+", SUM),
    ast.Sub: ("-", SUM),
    ast.Mult: ("*", PRODUCT),
    ast.Div: ("/", PRODUCT),
}
_COMPARE = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


@dataclass(frozen=True)
class Value:
    text: str
    kind: str
    rank: int = ATOM
    """How tightly its text binds."""
    known: float | None = None
    """Its value, or that of every element, if that is fixed."""
    axes: tuple[str, ...] = ()
    """Of an array: the C for each length."""

    def at(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"


def whole(number: int) -> Value:
    return Value(str(int(number)), INT, ATOM if number >= 0 else UNARY, int(number))


@dataclass
class Expressions:
    precision: Precision
    name: Callable[[str], Value]
    field: Callable[[str], Value]
    """Of the record."""
    call: Callable[[str, list[Value]], Value]
    """Of a helper."""

    def __call__(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int(number)):
                return whole(number)
            case ast.Constant(value=float(number)):
                return self.constant(number)
            case ast.Name(id=name):
                return self.name(name)
            case ast.Attribute(value=ast.Name(id="math"), attr="pi"):
                return self.constant(math.pi)
            case ast.Attribute(value=ast.Name(id="c"), attr=name):
                return self.field(name)
            case ast.Subscript(value=array, slice=index):
                found, indices = self(array), getattr(index, "elts", [index])
                text = found.text + "".join(f"[{self(i).text}]" for i in indices)
                return replace(found, text=text, axes=found.axes[len(indices) :])
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                value = self(operand)
                return Value(f"-{value.at(ATOM)}", value.kind, UNARY)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return self._negation(self(operand))
            case ast.BinOp(left=left, op=op, right=right):
                (sign, rank), (a, b) = _BINARY[type(op)], self._alike(self(left), self(right))
                return Value(f"{a.at(rank)} {sign} {b.at(rank + 1)}", a.kind, rank)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                a, b = self._alike(self(left), self(right))
                return Value(f"{a.at(SUM)} {_COMPARE[type(op)]} {b.at(SUM)}", INT, EQUALITY)
            case ast.BoolOp(op=op, values=values):
                return self._logic(isinstance(op, ast.Or), values)
            case ast.IfExp(test=test, body=body, orelse=other):
                if (condition := self.truth(test)).known is not None:
                    return self(body if condition.known else other)
                a, b = self._alike(self(body), self(other))
                return Value(f"{condition.at(OR)} ? {a.at(OR)} : {b.at(OR)}", a.kind, CHOICE)
            case ast.Call(func=function, args=arguments):
                return self._call(ast.unparse(function), list(map(self, arguments)))
        raise NotImplementedError(f"no C for {ast.unparse(node)}")

    def constant(self, number: float) -> Value:
        return Value(self.precision.number(number), REAL, ATOM if number >= 0 else UNARY, number)

    def truth(self, node: ast.expr) -> Value:
        value = self(node)
        if value.kind == INT or value.known is not None:
            return value
        return Value(f"{value.at(SUM)} != {self.precision.number(0)}", INT, EQUALITY)

    def real(self, value: Value) -> Value:
        if value.kind != INT:
            return value
        if value.text.isdigit():
            return self.constant(float(value.text))
        return Value(f"(real){value.at(ATOM)}", REAL, UNARY)

    def _alike(self, a: Value, b: Value) -> tuple[Value, Value]:
        return (a, b) if a.kind == b.kind else (self.real(a), self.real(b))

    def _negation(self, value: Value) -> Value:
        if value.known is not None:
            return whole(not value.known)
        if value.kind == REAL:
            return Value(f"{value.at(SUM)} == {self.precision.number(0)}", INT, EQUALITY)
        return Value(f"!{value.at(ATOM)}", INT, UNARY)

    def _logic(self, is_or: bool, nodes: list[ast.expr]) -> Value:
        unknown = []
        for node in nodes:
            if (value := self.truth(node)).known is None:
                unknown.append(value)
            elif bool(value.known) == is_or:
                return whole(is_or)
        if len(unknown) < 2:
            return unknown[0] if unknown else whole(not is_or)
        text = (" || " if is_or else " && ").join(value.at(EQUALITY) for value in unknown)
        return Value(text, INT, OR if is_or else AND)

    def _call(self, name: str, arguments: list[Value]) -> Value:
        suffix = self.precision.suffix
        library: Mapping[str, Any] = {"abs": "fabs", "np.exp": "exp", "np.log": "log"}
        names = {key: c + suffix for key, c in library.items()} | {
            "min": "lesser",
            "max": "greater",
        }
        if name not in names:
            return self.call(name, arguments)
        return Value(f"{names[name]}({', '.join(self.real(a).text for a in arguments)})", REAL)
