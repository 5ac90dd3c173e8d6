"""Parts and their helpers as C functions. Branches that a controller never takes are left out."""

import ast
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pbcfmi.export.c.expressions import INT, REAL, RECORD, SUM, Expressions, Value, whole
from pbcfmi.export.c.text import Precision, comment, wrapped

_SIGNS = {ast.Add: "+=", ast.Sub: "-=", ast.Mult: "*=", ast.Div: "/="}


@dataclass(frozen=True)
class Printed:
    name: str
    text: str
    returns: str | None
    kept: list[bool]
    """For each of the Python function's parameters, whether the C one has it."""
    fields: dict[str, None]
    """Those of the record that it uses, with its helpers'."""
    constants: dict[str, Value]
    helpers: dict[str, "Printed"]

    def call(self, arguments: Sequence[Value]) -> Value:
        kept = (value.text for value, keep in zip(arguments, self.kept, strict=True) if keep)
        return Value(f"{self.name}({', '.join(kept)})", self.returns or "void")


class Printer:
    def __init__(self, precision: Precision, record: str, field: Callable[[str], Value]) -> None:
        """`record` is the C type behind `c`, and `field` gives the C for each of its fields."""
        self.precision, self.record, self.field = precision, record, field
        self._done: dict[Any, Printed] = {}

    def function(self, function: Any, arguments: Sequence[Value]) -> Printed:
        """For arguments of the kinds and lengths of these."""
        if function not in self._done:
            unread: set[str] = set()
            while True:
                body = _Body(self, function, arguments, unread)
                printed = body.printed()
                if not (more := body.assigned - body.read - unread):
                    break
                unread |= more
            self._done[function] = printed
        return self._done[function]


class _Body:
    """A local is declared where it is first assigned, and left out if it is `unread`."""

    def __init__(
        self, printer: Printer, function: Any, arguments: Sequence[Value], unread: set[str]
    ) -> None:
        self._printer, self._function, self._unread = printer, function, unread
        self._lines = inspect.getsource(function).splitlines()
        (self._tree,) = ast.parse("\n".join(self._lines)).body
        assert isinstance(self._tree, ast.FunctionDef)
        pairs = zip(self._tree.args.args, arguments, strict=True)
        self._parameters = {p.arg: Value(p.arg, a.kind, axes=a.axes) for p, a in pairs}
        self._scopes = [self._parameters]
        self._value = Expressions(printer.precision, self._name, self._field, self._call)
        self.assigned: set[str] = set()
        self.read: set[str] = set()
        self._returned: list[Value] = []
        self._is_void = False
        self._fields: dict[str, None] = {}
        self._constants: dict[str, Value] = {}
        self._helpers: dict[str, Printed] = {}

    def printed(self) -> Printed:
        assert isinstance(self._tree, ast.FunctionDef)
        doc, name = ast.get_docstring(self._tree), self._tree.name.lstrip("_")
        statements = self._tree.body[bool(doc) :]
        lines = self._block(statements)
        # A part's status is left out where it is always 0.
        if all(value.kind == INT and value.known == 0 for value in self._returned):
            self._is_void = True
            lines = self._block(statements)
            lines = lines[: -1 if lines[-1:] == ["    return;"] else None]
        self.read = {name for line in lines for name in _names_read(line)}
        returns = None if self._is_void else self._returned[0].kind
        kept = [parameter in self.read for parameter in self._parameters]
        declared = [self._declaration(v) for n, v in self._parameters.items() if n in self.read]
        head = f"static {returns or 'void'} {name}({', '.join(declared) or 'void'}) {{"
        paragraphs = [comment(paragraph) for paragraph in (doc or "").split("\n\n") if paragraph]
        text = "\n".join(w for line in (*paragraphs, head, *lines, "}") for w in wrapped(line))
        return Printed(name, text, returns, kept, self._fields, self._constants, self._helpers)

    def _declaration(self, value: Value) -> str:
        if value.kind == RECORD:
            return f"{self._printer.record} *{value.text}"
        # As pointers, since GCC wrongly finds overflows in array parameters of stated length.
        rows = "".join(f"[{axis}]" for axis in value.axes[1:])
        name = f"(*{value.text}){rows}" if rows else "*" * len(value.axes) + value.text
        return f"{value.kind} {name}"

    def _block(self, statements: Sequence[ast.stmt], **locals: Value) -> list[str]:
        self._scopes.append(locals)
        lines = [f"    {line}" for line in self._sequence(statements)]
        self._scopes.pop()
        return lines

    def _sequence(self, statements: Sequence[ast.stmt]) -> Iterator[str]:
        for statement in statements:
            lines = list(self._statement(statement))
            if lines and (above := self._lines[statement.lineno - 2].strip()).startswith("#"):
                yield comment(above[1:])
            yield from lines
            if lines and lines[-1].startswith("return"):
                return

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                yield from self._at_once(targets, values)
            case ast.Assign(targets=[*others, last], value=value):
                yield from self._assign(last, value)
                for target in others:
                    yield from self._assign(target, last)
            case ast.AugAssign(target=ast.Name(id=name), op=op, value=value):
                if name not in self._unread:
                    yield f"{name} {_SIGNS[type(op)]} {self._value(value).text};"
            case ast.AugAssign(target=target, op=op, value=value):
                yield f"{self._value(target).text} {_SIGNS[type(op)]} {self._value(value).text};"
            case ast.For(target=ast.Name(id=name), iter=ast.Call(args=bounds), body=body):
                yield from self._loop(name.replace("_", "turn"), bounds, body)
            case ast.If(test=test, body=body, orelse=[]):
                if (condition := self._value.truth(test)).known is not None:
                    yield from self._sequence(body if condition.known else [])
                elif lines := self._block(body):
                    yield from (f"if ({condition.text}) {{", *lines, "}")
            case ast.Return(value=value):
                self._returned.append(result := self._value(value) if value else whole(0))
                yield "return;" if self._is_void else f"return {result.text};"
            case ast.Expr(value=value):
                yield f"{self._value(value).text};"
            case ast.Break():
                yield "break;"
            case _:
                raise NotImplementedError(f"no C for {ast.unparse(node)}")

    def _loop(self, name: str, bounds: list[ast.expr], body: list[ast.stmt]) -> Iterator[str]:
        if not (lines := self._block(body, **{name: Value(name, INT)})):
            return
        start, stop = (
            map(self._value, bounds[:2]) if bounds[1:] else (whole(0), self._value(bounds[0]))
        )
        if bounds[2:] and ast.unparse(bounds[2]) != "-1":
            raise NotImplementedError("no C for a range with that step")
        test, move = (">", "--") if bounds[2:] else ("<", "++")
        yield f"for (int {name} = {start.text}; {name} {test} {stop.at(SUM)}; {name}{move}) {{"
        yield from (*lines, "}")

    def _at_once(self, targets: list[ast.expr], values: list[ast.expr]) -> Iterator[str]:
        """Through copies if a value reads what an earlier target writes."""
        roots = [ast.unparse(target).partition("[")[0] for target in targets]
        reads = [{ast.unparse(part) for part in ast.walk(value)} for value in values]
        if any(reads[k].intersection(roots[:k]) for k in range(len(values))):
            copies: list[ast.expr] = [ast.Name(f"kept_{k + 1}") for k in range(len(values))]
            pairs = zip([*copies, *targets], [*values, *copies], strict=True)
            yield from ("{", *self._block([ast.Assign([t], v, lineno=1) for t, v in pairs]), "}")
        else:
            for target, value in zip(targets, values, strict=True):
                yield from self._assign(target, value)

    def _assign(self, target: ast.expr, node: ast.expr) -> Iterator[str]:
        if not isinstance(target, ast.Name):
            yield f"{self._value(target).text} = {self._value.real(self._value(node)).text};"
        elif target.id not in self._unread:
            value, kind = self._value(node), ""
            self.assigned.add(target.id)
            if not any(target.id in scope for scope in self._scopes):
                self._scopes[-1][target.id], kind = Value(target.id, value.kind), f"{value.kind} "
            yield f"{kind}{target.id} = {value.text};"

    def _name(self, name: str) -> Value:
        for scope in reversed(self._scopes):
            if name in scope:
                return scope[name]
        if name in self._unread:  # an argument that the helper does not take
            return Value(name, INT)
        number = self._function.__globals__[name]
        value = whole(number) if isinstance(number, int) else self._value.constant(number)
        self._constants[name] = value
        return Value(name, INT if isinstance(number, int) else REAL)

    def _field(self, name: str) -> Value:
        value = self._printer.field(name)
        self._fields[name] = None
        return value

    def _call(self, name: str, arguments: list[Value]) -> Value:
        helper = self._printer.function(
            self._function.__globals__[name], [replace(a, known=None) for a in arguments]
        )
        self._helpers |= helper.helpers | {helper.name: helper}
        self._fields |= helper.fields
        self._constants |= helper.constants
        return helper.call(arguments)


def _names_read(line: str) -> list[str]:
    """The variables in a line of C, but for one that is only assigned."""
    code = re.sub(r"/\*.*|^\s*(int |real )?\w+ [-+*/]?= ", "", line)
    return re.findall(r"(?<![.>\w])[A-Za-z_]\w*", code)
