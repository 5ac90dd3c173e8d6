"""rumoca's expression trees as SymPy expressions. Arrays become NumPy arrays of them."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from pbcfmi.errors import InputError

TIME = sympy.Symbol("time", real=True)

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Exp": operator.pow,
    "And": sympy.And,
    "Or": sympy.Or,
}
_RELATIONS = {
    "Lt": sympy.Lt,
    "Le": sympy.Le,
    "Gt": sympy.Gt,
    "Ge": sympy.Ge,
    "Eq": sympy.Eq,
    "Neq": sympy.Ne,
}
_FUNCTIONS = {
    name: getattr(sympy, name)
    for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt".split()  # noqa: SIM905
} | {
    "abs": sympy.Abs,
    "log10": lambda x: sympy.log(x, 10),
    "sign": lambda x: sympy.Piecewise((1, x > 0), (-1, x < 0), (0, True)),
}


class UnsupportedError(InputError):
    """Valid Modelica that is beyond the built-in exporter."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"the built-in exporter cannot handle {what}. "
            "Install OpenModelica and use --exporter openmodelica."
        )


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


def derivative(state: sympy.Symbol) -> sympy.Symbol:
    return symbol(f"der({state.name})")


class Translator:
    """`lookup` gives a variable's symbols; those in `varying` change during a simulation."""

    def __init__(self, lookup: Callable[[str], Any], varying: set[sympy.Symbol]) -> None:
        self._lookup, self._varying = lookup, varying
        self.states: set[sympy.Symbol] = set()

    def scalars(self, node: Mapping[str, Any], events: bool = True) -> list[Any]:
        return list(np.ravel(np.array(self.translate(node, events), dtype=object)))

    def translate(self, node: Mapping[str, Any], events: bool = True) -> Any:
        """With `events`, a relation between varying values would need one, and is refused."""
        ((kind, body),) = node.items()

        def sub(child: Mapping[str, Any]) -> Any:
            return self.translate(child, events)

        match kind:
            case "Literal":
                return _literal(body["value"])
            case "VarRef":
                return self._reference(body)
            case "Unary" if body["op"] == "Not":
                return sympy.Not(sub(body["rhs"]))
            case "Unary":
                return -sub(body["rhs"]) if "Minus" in body["op"] else sub(body["rhs"])
            case "Binary":
                return self._binary(body["op"], sub(body["lhs"]), sub(body["rhs"]), events)
            case "If":
                conditions = [sub(condition) for condition, _ in body["branches"]] + [True]
                values = [sub(value) for _, value in body["branches"]] + [sub(body["else_branch"])]
                return _map(lambda *v: sympy.Piecewise(*zip(v, conditions, strict=True)), *values)
            case "Array":
                return _array(body["kind"], [sub(element) for element in body["elements"]])
            case "Range":
                start, end = sub(body["start"]), sub(body["end"])
                step = sub(body["step"]) if body.get("step") else 1
                return np.array([start + k * step for k in range(int((end - start) / step) + 1)])
            case "BuiltinCall":
                return self._call(body["function"].lower(), body["args"], events)
            case "FunctionCall":
                raise UnsupportedError(f"the call of the function {body['name']['name']}")
        raise UnsupportedError(f"an expression of the kind {kind}")

    def _reference(self, body: Mapping[str, Any]) -> Any:
        value = self._lookup(body["name"]["name"])
        # Last axis first, since a scalar subscript removes its axis.
        for axis, subscript in reversed(list(enumerate(body.get("subscripts") or []))):
            if "Index" in subscript:
                value = np.take(value, subscript["Index"]["value"] - 1, axis)
            elif "Expr" in subscript:
                index = np.array(self.translate(subscript["Expr"]["expr"]))
                if not all(i.is_Integer for i in index.flat):
                    raise UnsupportedError(f"a varying subscript of {body['name']['name']}")
                value = np.take(value, index.astype(int) - 1, axis)
        return value

    def _binary(self, name: str, left: Any, right: Any, events: bool) -> Any:
        if name in _RELATIONS:
            relation = _RELATIONS[name](left, right)
            if events and relation.free_symbols & self._varying:
                raise UnsupportedError(f"events, which the condition {relation} needs")
            return relation
        if name == "Mul" and np.ndim(left) and np.ndim(right):
            return left @ right
        if (name == "Exp" and np.ndim(left)) or name.removesuffix("Elem") not in _OPERATORS:
            raise UnsupportedError(f"the operator {name} on these operands")
        return _map(_OPERATORS[name.removesuffix("Elem")], left, right)

    def _call(self, name: str, nodes: list[Mapping[str, Any]], events: bool) -> Any:
        if name in ("noevent", "smooth"):
            return self.translate(nodes[-1], events=False)
        args = [self.translate(node, events) for node in nodes]
        match name:
            case "der":
                return _map(self._derivative, args[0])
            case "homotopy":
                return args[0]
            case "sum" | "product" | "min" | "max":
                join = {"sum": sympy.Add, "product": sympy.Mul, "min": sympy.Min, "max": sympy.Max}
                return join[name](*(x for arg in args for x in np.ravel(arg)))
            case "zeros" | "ones":
                return np.full([int(n) for n in args], sympy.Integer(name == "ones"))
            case "fill" if not np.ndim(args[0]):
                return np.full([int(n) for n in args[1:]], args[0])
            case "transpose":
                return args[0].T
            case _ if name in _FUNCTIONS:
                return _map(_FUNCTIONS[name], *args)
        raise UnsupportedError(f"the operator {name}()")

    def _derivative(self, state: Any) -> sympy.Symbol:
        if state not in self._varying or state == TIME:
            raise UnsupportedError(f"der({state}), the derivative of something that is no variable")
        self.states.add(state)
        self._varying.add(derivative(state))
        return derivative(state)


def _literal(value: Mapping[str, Any]) -> Any:
    ((kind, content),) = value.items()
    if kind not in ("Real", "Integer", "Boolean"):
        raise UnsupportedError(f"a {kind} value")
    # Exact decimals, so that rearranging an equation rounds nothing.
    return sympy.sympify(content) if kind == "Boolean" else sympy.Rational(repr(content))


def _array(kind: str, elements: list[Any]) -> Any:
    if kind == "Array":
        return np.array(elements, dtype=object)
    blocks = [np.array(e, dtype=object).reshape(*(np.shape(e) or (1,))[:1], -1) for e in elements]
    return np.hstack(blocks) if kind == "Horizontal" else np.vstack(blocks)


def _map(function: Callable[..., Any], *arguments: Any) -> Any:
    if not any(isinstance(argument, np.ndarray) for argument in arguments):
        return function(*arguments)
    return np.frompyfunc(function, len(arguments), 1)(*arguments)
