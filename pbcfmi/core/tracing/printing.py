"""A graph as statements of C, in the type `real`."""

import contextlib
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.core import c_text
from pbcfmi.core.tracing.function import Function
from pbcfmi.core.tracing.graph import Node, ancestry, gives_truth
from pbcfmi.core.tracing.operations import (
    AND,
    ATOM,
    CHOICE,
    COMPARISON,
    LOGICAL,
    OPERATIONS,
    PREFIX,
)
from pbcfmi.core.tracing.symbols import Symbols

Assignments = Sequence[tuple[str, Any]]
"""Each target in C, with its value. No target may be among the symbols that the values read."""

_HERE = Path(__file__).parent
_LONGEST_INLINE = 72
# A variable may not hide these names of the code around it.
_IN_USE = """c t h p u x z dx io m next given prepared state result has_failed measured
lesser greater eliminate sinh cosh floor
exp expm1 log log1p pow sqrt fabs sin cos tan tanh asin acos atan atan2 atanh I N MODEL START"""


def helpers(code: str) -> str:
    """Return the C functions that printed code calls."""
    functions = (_HERE / "helpers.c").read_text("utf-8").strip().split("\n\n")
    names = (re.search(r"static [\w ]+ (\w+)\(", function) for function in functions)
    needed = (f for f, name in zip(functions, names, strict=True) if name and f"{name[1]}(" in code)
    return "\n\n".join(needed)


def assignments(text: str, values: Any) -> list[tuple[str, Any]]:
    """Pair each entry of an array with its place in the C array `text`."""
    entries = np.ndenumerate(np.asarray(values))
    return [(text + "".join(f"[{k}]" for k in index), x) for index, x in entries]


def statements(
    wanted: Assignments,
    precision: c_text.Precision = c_text.DOUBLE,
    headings: Mapping[int, str] | None = None,
    given: Mapping[int, str] | None = None,
) -> str:
    """Return the body of a function that makes the assignments.

    `headings` are comments, by the serial from which each holds. `given` has the C for nodes that
    were computed beforehand, by their serials.
    """
    printer = _Printer(precision, dict(headings or {}), given or {})
    values = [value for _, value in wanted]
    printer.compute(ancestry(values), values)
    printer.lines.append("")
    for target, value in wanted:
        printer.add(f"{target} = {printer.real(value).text};")
    return "\n".join(printer.lines).strip("\n")


@contextlib.contextmanager
def naming_values() -> Iterator[None]:
    """Let nodes take the names of the Python variables that hold them, for the C's sake."""

    def name_the_locals(frame: FrameType, event: str, _: Any) -> None:
        code = frame.f_code
        if event != "return" or Path(code.co_filename).parent == _HERE:
            return
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "numpy" or package in sys.stdlib_module_names:
            return
        for name, value in frame.f_locals.items():
            if (
                isinstance(value, Node | Symbols)
                and name not in code.co_varnames[: code.co_argcount]
            ):
                entries = np.asarray(value).squeeze()
                for index, x in np.ndenumerate(entries):
                    if isinstance(x, Node):
                        x.name = "_".join([name, *map(str, index)])

    before = sys.getprofile()
    sys.setprofile(name_the_locals)
    try:
        yield
    finally:
        sys.setprofile(before)


class _Text(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class _Printer:
    def __init__(
        self, precision: c_text.Precision, headings: dict[int, str], given: Mapping[int, str]
    ) -> None:
        self.lines: list[str] = []
        self._precision, self._headings, self._indent = precision, headings, "    "
        self._given = given
        self._texts: dict[int, Any] = {serial: _Text(text) for serial, text in given.items()}
        self._taken = Counter(_IN_USE.split())

    def add(self, line: str) -> None:
        self.lines += c_text.wrapped(self._indent + line)

    def compute(self, nodes: Sequence[Node], results: Sequence[Any]) -> None:
        """Write the nodes. One that is used once, and has no name, goes into its user's line."""
        uses = Counter(x.serial for x in results if isinstance(x, Node))
        for x in reversed(nodes):
            if uses[x.serial] and x.serial not in self._given:
                # What a loop reads from outside must not be computed again in each pass.
                for operand in (a for a in x.operands if isinstance(a, Node)):
                    uses[operand.serial] += 2 if x.operation == "loop" else 1
        for x in (x for x in nodes if uses[x.serial] and x.serial not in self._given):
            if x.operation == "symbol":
                self._texts[x.serial] = _Text(x.detail)
            elif x.operation == "lookup":
                self._texts[x.serial] = _Text(x.detail.format(self._whole(x.operands[0])))
            elif x.operation == "pick":
                self._texts[x.serial] = _Text(self._texts[x.operands[0].serial][x.detail])
            elif x.operation in ("solve", "loop"):
                self._head(x)
                self._texts[x.serial] = self._solve(x) if x.operation == "solve" else self._loop(x)
            else:
                self._texts[x.serial] = self._declared(x, is_shared=uses[x.serial] > 1)

    def real(self, x: Any) -> _Text:
        if not isinstance(x, Node):
            return _Text(self._precision.number(x), PREFIX if x < 0 else ATOM)
        own = self._texts[x.serial]
        return _Text(f"(real){own.within(ATOM)}", PREFIX) if gives_truth(x) else own

    def _truth(self, x: Any) -> _Text:
        if gives_truth(x):
            return self._texts[x.serial]
        return _Text(f"{self.real(x).within(COMPARISON + 1)} != {self.real(0.0).text}", COMPARISON)

    def _whole(self, x: Any) -> str:
        return f"(int){self.real(x).within(ATOM)}" if isinstance(x, Node) else str(int(x))

    def _expression(self, x: Node) -> _Text:
        operation, texts = OPERATIONS[x.operation], []
        for k, operand in enumerate(x.operands):
            is_a_condition = x.operation in LOGICAL or (x.operation == "where" and k == 0)
            own = self._truth(operand) if is_a_condition else self.real(operand)
            # Rounding depends on the order of a sum, so its right operand keeps its brackets.
            least = max(operation.binding + (k > 0 or len(x.operands) == 1), AND + 1)
            texts.append(own.within(CHOICE if operation.binding == ATOM else least))
        return _Text(operation.in_c.format(*texts, f=self._precision.suffix), operation.binding)

    def _declared(self, x: Node, is_shared: bool) -> _Text:
        own = self._expression(x)
        if not (is_shared or x.name or len(own.text) > _LONGEST_INLINE):
            return own
        self._head(x)
        name = self._new_name(x.name or "t")
        self.add(f"const {'int' if gives_truth(x) else 'real'} {name} = {own.text};")
        return _Text(name)

    def _solve(self, x: Node) -> list[str]:
        n, texts = x.detail, [self.real(operand).text for operand in x.operands]
        A, X, count = self._new_name("matrix"), self._new_name("solution"), len(texts) - n * n
        self.add(f"real {A}[{n * n}] = {{{', '.join(texts[: n * n])}}};")
        self.add(f"real {X}[{count}] = {{{', '.join(texts[n * n :])}}};")
        self.add(f"eliminate({n}, {count // n}, {A}, {X});")
        return [f"{X}[{k}]" for k in range(count)]

    def _loop(self, x: Node) -> list[str]:
        body: Function = x.detail
        (counter, *carried), k = body.inputs, self._new_name("k")
        names = [self._new_name(getattr(y, "name", "") or "carried") for y in body.outputs[:-1]]
        for symbol, name, first in zip(carried, names, x.operands[1:], strict=False):
            self._texts[symbol.serial] = _Text(name)
            self.add(f"real {name} = {self.real(first).text};")
        self._texts[counter.serial] = _Text(f"(real){k}", PREFIX)
        can_end = isinstance(body.outputs[-1], Node)
        done = self._new_name("done") if can_end else "0"
        if can_end:
            self.add(f"int {done} = 0;")
        until = f" && !{done}" if can_end else ""
        self.add(f"for (int {k} = 0; {k} < {self._whole(x.operands[0])}{until}; {k}++) {{")
        outer, self._indent = self._indent, self._indent + "    "
        # Counting the results twice gives each a variable, so all can be replaced at once.
        self.compute(body.nodes, body.outputs * 2)
        if can_end:
            self.add(f"{done} = {self._truth(body.outputs[-1]).text};")
        for name, result in zip(names, body.outputs, strict=False):
            self.add(f"{name} = {self.real(result).text};")
        self._indent = outer
        self.add("}")
        return [*names, f"(real){done}"]

    def _head(self, x: Node) -> None:
        if due := [serial for serial in self._headings if serial < x.serial]:
            headings = [self._headings.pop(serial) for serial in sorted(due)]
            self.lines.append("")
            self.add(c_text.comment(headings[-1]))

    def _new_name(self, wanted: str) -> str:
        """Return a legal name that is not taken. A repeated one gets a number: v, v2, v3."""
        stem = name = c_text.identifiers([wanted])[wanted]
        while name in self._taken:
            self._taken[stem] += 1
            name = f"{stem}{'_' if stem[-1].isdigit() else ''}{self._taken[stem]}"
        self._taken[name] = 1
        return name
