"""A graph as statements of C, in the types `real`, `int` and `bool`."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import c_text, symbols
from pbcfmi.codegen.function import Function
from pbcfmi.codegen.graph import Node, ancestry, gives_truth, is_number
from pbcfmi.codegen.naming import is_made_up, name_the_rest
from pbcfmi.codegen.operations import (
    AND,
    ATOM,
    CHOICE,
    COMPARISON,
    LOGICAL,
    OPERATIONS,
    PREFIX,
    SUM,
)
from pbcfmi.core.arrays import Vector

REAL, INT, BOOL = "real", "int", "bool"
Equations = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""From the numbers p and the state x to dx/dt and the outputs."""


class Assignment(NamedTuple):
    target: str
    value: Any
    type: str = REAL


_LONGEST_INLINE, _LONGEST_FORMULA = 72, 200
_IN_SINGLE_PRECISION = {"exp": "exponential", "exp2": "power_of_two"}
# A variable may not hide these names, of the helpers and of the C library.
_IN_USE = """lesser greater eliminate exponential power_of_two c t I N MODEL y0 y1 j0 j1 gamma
exp exp2 expm1 log log1p pow sqrt fabs floor copysign isfinite
sin cos tan sinh cosh tanh asin acos atan atan2 atanh
abs div exit free index rand remainder remove round signal system time"""


def helpers(code: str) -> str:
    """Return the C functions that printed code calls."""
    functions = Path(__file__).with_name("helpers.c").read_text("utf-8").strip().split("\n\n")
    needed: list[str] = []
    for function in reversed(functions):  # one may call another that stands before it
        (name,) = re.findall(r"static [\w ]+ (\w+\()", function)
        if any(name in text for text in (code, *needed)):
            needed.insert(0, function)
    return "\n\n".join(needed)


def assignments(text: str, values: Any, type: str = REAL) -> list[Assignment]:
    """Pair each entry of an array with its place in the C array `text`."""
    entries = np.ndenumerate(np.asarray(values))
    return [Assignment(text + "".join(f"[{k}]" for k in index), x, type) for index, x in entries]


def statements(wanted: Sequence[Assignment], given: Mapping[int, str] | None = None) -> str:
    """Return the body of a function that makes the assignments, in double precision.

    No target may be among the symbols that the values read.
    """
    printer = Printer(c_text.DOUBLE, given)
    printer.compute([line.value for line in wanted])
    printer.assign(wanted)
    return printer.text


def type_of(x: Any, known: dict[int, str] | None = None) -> str | None:
    """Return a node's type in C. A whole number has none of its own, and fits any."""
    if not isinstance(x, Node):
        return None if np.isfinite(x) and x == int(x) else REAL
    known = {} if known is None else known
    if x.serial not in known:
        known[x.serial] = _inferred_type(x, known)
    return known[x.serial]


def _inferred_type(x: Node, known: dict[int, str]) -> str:
    if gives_truth(x):
        return BOOL
    if x.operation == "pick" and x.operands[0].operation == "loop":
        return type_of(x.operands[0].detail.outputs[x.detail], known) or REAL
    if x.operation in ("add", "subtract", "where"):
        types = {type_of(operand, known) for operand in x.operands[-2:]} - {None}
        if types == {INT} or (types == {BOOL} and x.operation == "where"):
            return str(types.pop())
    return INT if x.operation == "count" else REAL


def _needed_by_a_loop(loop: Node, picked: set[int]) -> tuple[Any, ...]:
    """Return the operands that its picked results need, and add to those what it must carry."""
    body: Function = loop.detail
    carried, before = body.inputs[1:], -1
    while before < len(picked):
        before = len(picked)
        read = {x.serial for x in ancestry([body.outputs[-1], *(body.outputs[k] for k in picked)])}
        picked |= {k for k, x in enumerate(carried) if x.serial in read}
    first = (loop.operands[1 + k] for k in picked if k < len(carried))
    return loop.operands[0], *first, *_outside(body, picked)


def _outside(body: Function, picked: set[int]) -> list[Node]:
    """Return the captured nodes that the picked results and the end of a loop read directly."""
    inside, pending = {x.serial for x in body.nodes}, [body.outputs[k] for k in (*picked, -1)]
    outside: dict[int, Node] = {}
    while pending:
        if isinstance(x := pending.pop(), Node) and x.serial not in outside:
            outside[x.serial] = x
            pending += x.operands if x.serial in inside else ()
    return [x for x in body.captured if x.serial in outside]


def _is_plainer(a: Any, b: Any) -> bool:
    """Return whether a is a limit and b a signal, so that people would write b > a."""
    return not isinstance(a, Node) or (isinstance(b, Node) and bool(b.operands) and not a.operands)


class _Text(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class Printer:
    """Writes the body of one function.

    `given` has the C for nodes that were computed beforehand, by their serials. Each of `headings`
    is a title and a sentence, by the serial from which it holds. With those the code is for people
    to read, so every value gets a name that says what it is. None gets a name that is `taken`.
    """

    def __init__(
        self,
        precision: c_text.Precision,
        given: Mapping[int, str] | None = None,
        headings: Mapping[int, tuple[str, str]] | None = None,
        taken: Iterable[str] = (),
    ) -> None:
        self.lines: list[str] = []
        self._precision, self._given, self._indent = precision, given or {}, "    "
        self._is_for_reading, self._headings = headings is not None, dict(headings or {})
        self._texts: dict[int, Any] = {k: _Text(text) for k, text in self._given.items()}
        self._types: dict[int, str] = {}
        self._names: dict[int, str] = {}
        self._picked: dict[int, set[int]] = {}
        self._section, self._sections = "", dict[str, str]()
        self._taken = Counter([*_IN_USE.split(), *taken])

    @property
    def text(self) -> str:
        return re.sub(r"\n{3,}", "\n\n", "\n".join(self.lines)).strip("\n")

    def add(self, line: str) -> None:
        self.lines += c_text.wrapped(self._indent + line) if line else [""]

    def compute(self, results: Sequence[Any], nodes: Sequence[Node] | None = None) -> None:
        """Write what the results need. A node that is used once, with no name, gets no variable."""
        nodes = ancestry(results) if nodes is None else nodes
        uses = Counter(x.serial for x in results if isinstance(x, Node))
        for x in (x for x in reversed(nodes) if uses[x.serial] and x.serial not in self._given):
            operands, weight = x.operands, 1
            if x.operation == "pick":
                self._picked.setdefault(x.operands[0].serial, set()).add(x.detail)
            elif x.operation == "loop":  # what it reads must not be computed again in each pass
                operands, weight = _needed_by_a_loop(x, self._picked[x.serial]), 2
            for operand in (a for a in operands if isinstance(a, Node)):
                uses[operand.serial] += weight
        if self._is_for_reading:
            self._names |= name_the_rest([x for x in nodes if uses[x.serial]])
        for x in nodes:
            type_of(x, self._types)  # in this order, no long chain is followed by recursion
            if uses[x.serial] and x.serial not in self._given:
                self._texts[x.serial] = self._computed(x, is_shared=uses[x.serial] > 1)

    def assign(self, wanted: Sequence[Assignment], only_if: str = "") -> None:
        """Make the assignments as if all at once: no value reads a target that has changed."""
        texts = [self.typed(value, kind).text for _, value, kind in wanted]
        for k, (target, value, kind) in enumerate(wanted):
            if self._is_for_reading and any(earlier.target in texts[k] for earlier in wanted[:k]):
                name = self._new_name(f"next_{re.split(r'[.>]', target)[-1]}")
                self.add(f"const {kind} {name} = {self.typed(value, kind).text};")
                texts[k] = name
        self.add("")
        lines = [f"{line.target} = {text};" for line, text in zip(wanted, texts, strict=True)]
        for line in (
            [f"if ({only_if}) {{", *(f"    {line}" for line in lines), "}"] if only_if else lines
        ):
            self.add(line)

    def typed(self, x: Any, wanted: str) -> _Text:
        """Return the C for a node or a number, converted to that type."""
        if not isinstance(x, Node):
            if wanted == REAL:
                return _Text(self._precision.number(x), PREFIX if x < 0 else ATOM)
            return _Text(str(bool(x)).lower() if wanted == BOOL else str(int(x)))
        printed, kind = self._texts[x.serial], type_of(x, self._types)
        if kind == wanted:
            return printed
        if wanted == BOOL:
            zero = self.typed(0.0, kind or REAL).text
            return _Text(f"{printed.within(COMPARISON + 1)} != {zero}", COMPARISON)
        return _Text(f"({wanted}){printed.within(ATOM)}", PREFIX)

    def _computed(self, x: Node, is_shared: bool) -> Any:
        if not x.operands:
            return _Text(x.detail)
        if x.operation == "lookup":
            return _Text(x.detail.format(self.typed(x.operands[0], INT).text))
        if x.operation == "pick":
            name, self._types[x.serial] = self._texts[x.operands[0].serial][x.detail]
            return _Text(name)
        if x.operation in ("solve", "loop"):
            self._head(x)
            return self._solve(x) if x.operation == "solve" else self._loop(x)
        expression = self._expression(x)
        is_trivial = expression.text.lstrip("-!").isidentifier()
        if is_trivial or not (is_shared or x.name or len(expression.text) > _LONGEST_INLINE):
            return expression
        self._head(x)
        wanted = self._names.get(x.serial, "t")
        # A formula says more than a made-up name, and a compiler shares those that are repeated.
        is_nameless = is_made_up(wanted) or not (is_shared or x.name or x.hint)
        if self._is_for_reading and is_nameless and len(expression.text) <= _LONGEST_FORMULA:
            return expression
        name = self._new_name(wanted)
        self.add(f"const {self._types[x.serial]} {name} = {expression.text};")
        return _Text(name)

    def _expression(self, x: Node) -> _Text:
        operation, operands, texts = OPERATIONS[x.operation], x.operands, []
        kind, first_type = self._types[x.serial], type_of(operands[0], self._types)
        if x.operation == "not_equal" and first_type == BOOL and is_number(operands[1], 0):
            return self._texts[operands[0].serial]  # a loop's flag, which the graph has as a number
        if x.operation in LOGICAL:
            kind = BOOL
        elif operation.binding == COMPARISON:
            kind = INT if {type_of(a, self._types) for a in operands} <= {INT, None} else REAL
        elif x.operation == "isfinite":
            kind = REAL
        for k, operand in enumerate(operands):
            argument = self.typed(operand, BOOL if x.operation == "where" and k == 0 else kind)
            # Rounding depends on the order of a sum, so its right operand keeps its brackets.
            least = max(operation.binding + (k > 0 or len(operands) == 1), AND + 1)
            if x.operation in LOGICAL and argument.binding == operation.binding < SUM:
                least = argument.binding
            texts.append(argument.within(CHOICE if operation.binding == ATOM else least))
        if x.operation in _IN_SINGLE_PRECISION and self._precision.suffix:
            return _Text(f"{_IN_SINGLE_PRECISION[x.operation]}({texts[0]})")
        if x.operation in ("less", "less_equal") and _is_plainer(*operands):
            sign = ">" if x.operation == "less" else ">="
            return _Text(f"{texts[1]} {sign} {texts[0]}", COMPARISON)
        return _Text(operation.in_c.format(*texts, f=self._precision.suffix), operation.binding)

    def _solve(self, x: Node) -> list[tuple[str, str]]:
        n, texts = x.detail, [self.typed(operand, REAL).text for operand in x.operands]
        A, X, count = self._new_name("matrix"), self._new_name("solution"), len(texts) - n * n
        self.add(f"real {A}[{n * n}] = {{{', '.join(texts[: n * n])}}};")
        self.add(f"real {X}[{count}] = {{{', '.join(texts[n * n :])}}};")
        self.add(f"eliminate({n}, {count // n}, {A}, {X});")
        return [(f"{X}[{k}]", REAL) for k in range(count)]

    def _loop(self, x: Node) -> dict[int, tuple[str, str]]:
        body: Function = x.detail
        (counter, *carried), (*results, is_done) = body.inputs, body.outputs
        picked, updates = self._picked[x.serial], dict[int, Assignment]()
        for place in sorted(picked - {len(results)}):
            symbol, result = carried[place], results[place]
            name = self._new_name(symbol.name or getattr(result, "name", "") or "carried")
            kind = BOOL if type_of(result, self._types) == BOOL else REAL
            self._texts[symbol.serial], self._types[symbol.serial] = _Text(name), kind
            self.add(f"{kind} {name} = {self.typed(x.operands[1 + place], kind).text};")
            updates[place] = Assignment(name, result, kind)
        k, done, until = self._new_name("k"), "false", ""
        self._texts[counter.serial], self._types[counter.serial] = _Text(k), INT
        for inner in body.nodes:  # their types were inferred before the counter had one
            self._types.pop(inner.serial, None)
        if isinstance(is_done, Node):
            done = self._new_name("is_done")
            self.add(f"bool {done} = false;")
            until = f" && !{done}"
        self.add(f"for (int {k} = 0; {k} < {self.typed(x.operands[0], INT).text}{until}; {k}++) {{")
        outer, self._indent = self._indent, self._indent + "    "
        # Counting the results twice gives each a variable, so all can be replaced at once.
        self.compute([*[update.value for update in updates.values()] * 2, is_done], body.nodes)
        if until:
            self.add(f"{done} = {self.typed(is_done, BOOL).text};")
        for target, value, kind in updates.values():
            self.add(f"{target} = {self.typed(value, kind).text};")
        self._indent = outer
        self.add("}")
        return {k: (update.target, update.type) for k, update in updates.items()} | {
            len(results): (done, BOOL)
        }

    def _head(self, x: Node) -> None:
        if due := [serial for serial in self._headings if serial < x.serial]:
            headings = [self._headings.pop(serial) for serial in sorted(due)]
            self.add("")
            self._section, sentence = headings[-1]
            self.add(c_text.comment(f"{self._section.upper()}. {sentence}"))

    def _new_name(self, wanted: str) -> str:
        """A name that an earlier section has taken gets that of this section before it."""
        if self._sections.setdefault(wanted, self._section) != self._section:
            wanted = f"{self._section}_{wanted}"
        return c_text.new_name(wanted, self._taken)


def rates_in_c(equations: Equations, numbers: int, states: int, prefix: str) -> str:
    """Return the source of `rates(p, x, dx, u)`, declared with the given prefix."""
    dx, outputs = equations(symbols("p", numbers), symbols("x", states))
    body = statements([*assignments("dx", dx), *assignments("u", outputs)])
    arguments = "const double *restrict p, const double *restrict x, double *restrict dx, double *u"
    return f"{helpers(body)}\n\n{prefix} void rates({arguments}) {{\n{body}\n}}\n"
