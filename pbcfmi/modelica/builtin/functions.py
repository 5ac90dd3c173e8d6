"""A call of a Modelica function, written out as expressions of its arguments."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from pbcfmi.modelica.builtin import UnsupportedError, operators
from pbcfmi.modelica.builtin.expressions import Scope, Translator, chosen
from pbcfmi.modelica.builtin.frontend import Node, references
from pbcfmi.modelica.builtin.operators import elementwise, filled, stacked
from pbcfmi.modelica.builtin.symbols import ONE, ZERO, Select, size_of

_DEEPEST, _MOST_TURNS, _LARGEST = 12, 10_000, 20_000


def inline(translator: Translator, call: Node, arguments: list[Any], scope: Scope) -> list[Any]:
    """Return its outputs."""
    name = call.get("name") or call["comp"]
    function = _definition(translator.source.tree["functions"], name)
    inputs = function["inputs"]
    if (external := function.get("external")) and external["language"] == "builtin":
        return [operators.call(external["function_name"], arguments, lambda switch: switch)]
    if external:
        raise UnsupportedError(f"the external function {name['name']}")
    if scope.depth > _DEEPEST:
        raise UnsupportedError(f"the recursion of the function {name['name']}")
    if len(arguments) > len(inputs):
        raise UnsupportedError(f"this call of {name['name']}")
    # A function of scalars applies to each element of an array.
    extra = [np.ndim(a) > len(_sizes(i)) for a, i in zip(arguments, inputs, strict=False)]
    if any(extra):
        count = len(arguments[extra.index(True)])
        rows = (
            [a[k] if e else a for a, e in zip(arguments, extra, strict=True)] for k in range(count)
        )
        return [stacked([inline(translator, call, row, scope)[0] for row in rows])]
    return _Call(translator, function, scope).run(arguments)


def _definition(functions: dict[str, Node], name: Node) -> Node:
    instance = (name.get("resolved_function") or {}).get("instance_id")
    for function in functions.values():
        if (
            function.get("instance_id") == instance
            if instance
            else function["name"] == name["name"]
        ):
            return function
    raise UnsupportedError(f"the call of {name['name']}")


def _sizes(variable: Node) -> list[int]:
    return variable["effective_type"].get("dimensions") or []


class _Call:
    """Runs every statement. An assignment counts only on the condition that reaches it."""

    def __init__(self, translator: Translator, function: Node, caller: Scope) -> None:
        self._translator, self._function = translator, function
        self._values: dict[str, Any] = {}
        self._scope = Scope(self._values, False, caller.guard, caller.depth + 1)
        self._returned: sympy.Expr = ZERO
        self._broke: sympy.Expr = ZERO
        self._sizes: dict[sympy.Basic, int] = {}

    def run(self, arguments: Sequence[Any]) -> list[Any]:
        function = self._function
        given = zip(function["inputs"], arguments, strict=False)
        self._values |= {variable["name"]: value for variable, value in given}
        locals_ = [*function["inputs"][len(arguments) :], *function["outputs"], *function["locals"]]
        self._declare(locals_)
        if function.get("is_constructor"):
            return [dict(self._values)]
        self._run(function["body"], ONE)
        return [self._values[output["name"]] for output in function["outputs"]]

    def _declare(self, variables: list[Node]) -> None:
        """Their sizes and defaults may name each other in any order."""
        pending = {variable["name"]: variable for variable in variables}
        while pending:
            ready = [v for v in pending.values() if not _names(v) & (pending.keys() - {v["name"]})]
            if not ready:
                raise UnsupportedError("variables of a function that define each other")
            for variable in ready:
                self._values[variable["name"]] = self._first_value(variable)
                del pending[variable["name"]]

    def _first_value(self, variable: Node) -> Any:
        shape, default = variable.get("shape_expr") or [], variable.get("default")
        value: Any = self._translator.value(default, self._scope) if default else None
        if value is None and variable.get("type_class") == "Record":
            value = self._record(variable)
        if np.ndim(value) or any("Colon" in size for size in shape):
            return value
        sizes = [
            sympy.Integer(size["Index"]["value"])
            if "Index" in size
            else self._translator.value(size["Expr"]["expr"], self._scope)
            for size in shape
        ]
        return filled(value, *(sizes or map(sympy.Integer, _sizes(variable))))[()]

    def _record(self, variable: Node) -> dict[str, Any]:
        """With no value in any field, since rumoca does not pass on the modifiers of one."""
        kind = self._translator.source.tree["record_types"].get(str(variable["type_def_id"]))
        if not kind or _sizes(variable):
            raise UnsupportedError(f"the record {variable['name']} in a function")
        return {
            entry["name"]: filled(None, *map(sympy.Integer, entry.get("dims") or []))[()]
            for entry in kind["fields"]
        }

    def _run(self, statements: Sequence[Node], condition: sympy.Expr) -> None:
        for statement in statements:
            if (active := self._active(condition)) == 0:
                return
            ((kind, body),) = (
                statement.items() if isinstance(statement, dict) else ((statement, {}),)
            )
            try:
                self._run_one(kind, body, active)
            except UnsupportedError as error:
                raise error.at(self._translator.source.place(body.get("span"))) from None

    def _active(self, condition: sympy.Expr) -> sympy.Expr:
        return Select(self._returned, 0, Select(self._broke, 0, condition))

    def _run_one(self, kind: str, body: Node, active: sympy.Expr) -> None:
        translator, scope = self._translator, self._scope.under(active)
        match kind:
            case "Assignment":
                self._assign(body["comp"]["parts"], translator.value(body["value"], scope), active)
            case "FunctionCall":
                outputs = translator.outputs(body, scope)
                for target, value in zip(body["outputs"], outputs, strict=False):
                    if target:
                        self._assign(target["parts"], value, active)
            case "If":
                for block in body["cond_blocks"]:
                    if active != 0:
                        condition = translator.value(block["cond"], self._scope.under(active))
                        self._run(block["stmts"], Select(active, condition, 0))
                        active = Select(active, 1 - condition, 0)
                self._run(body["else_block"] or [], active)
            case "For":
                self._loop(body["indices"], body["equations"], active)
                self._broke = ZERO
            case "While":
                self._repeat(body.get("block", body), active)
                self._broke = ZERO
            case "Break":
                self._broke = Select(active, 1, self._broke)
            case "Return":
                self._returned = Select(active, 1, self._returned)
            case "Assert":
                translator.requirement(body, scope)
            case _ if kind != "Empty":
                raise UnsupportedError(f"a statement of the kind {kind}")

    def _loop(self, indices: Sequence[Node], statements: list[Node], active: sympy.Expr) -> None:
        if not indices:
            self._run(statements, active)
            return
        name = indices[0]["ident"]
        hidden = {name: self._values[name]} if name in self._values else {}
        for value in self._translator.value(indices[0]["range"], self._scope):
            self._values[name] = value
            self._loop(indices[1:], statements, active)
        self._values.pop(name, None)
        self._values |= hidden

    def _repeat(self, block: Node, active: sympy.Expr) -> None:
        for _ in range(_MOST_TURNS):
            condition = self._translator.value(block["cond"], self._scope)
            if condition == 0 or self._active(active) == 0:
                return
            if condition != 1:
                break
            self._run(block["stmts"], active)
        raise UnsupportedError("a while loop whose length is not a small constant")

    def _assign(self, parts: Sequence[Node], value: Any, active: sympy.Expr) -> None:
        name = parts[0]["ident"]
        if name not in self._values:
            raise UnsupportedError(f"the assignment to {name}")
        self._values |= {name: self._changed(self._values, parts, value, active)[name]}

    def _changed(self, record: Any, parts: Sequence[Node], value: Any, active: sympy.Expr) -> Any:
        """Return a copy of a record, with one part replaced."""
        (part, *inner), name = parts, parts[0]["ident"]
        if not isinstance(record, dict) or name not in record:
            raise UnsupportedError(f"the assignment to {name}")
        whole_value = copy.copy(record[name])
        index = self._translator.index(part.get("subs") or [], np.shape(whole_value), self._scope)
        old = whole_value[index] if index else whole_value
        if inner:
            value = self._changed(old, inner, value, active)
        elif active != 1:
            value = elementwise(lambda a, b: chosen(active, a, b), value, old)
        elementwise(self._check_size, value)
        if index:
            whole_value[index] = value
        return record | {name: whole_value if index else value}

    def _check_size(self, value: Any) -> None:
        if isinstance(value, sympy.Basic) and size_of(value, self._sizes) > _LARGEST:
            raise UnsupportedError("a function that is too long when its loops are written out")


def _names(variable: Node) -> set[str]:
    return {name.partition(".")[0] for name in references(variable)}
