"""Names for the values in printed C, from those that the Python code gave them."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from pbcfmi.codegen.graph import Node, next_serial
from pbcfmi.codegen.symbols import Symbols

_HERE = str(Path(__file__).parent)
_LIBRARIES = {"numpy", *sys.stdlib_module_names}
_LONGEST, _PART_OF = 36, "part_of_"
_SHORTER = {"2_times_": "twice_", "1_over_": "per_", "1_": "one_", "minus_minus_": ""}
_IN_WORDS = {
    "add": "{0}_plus_{1}",
    "subtract": "{0}_minus_{1}",
    "multiply": "{0}_times_{1}",
    "divide": "{0}_over_{1}",
    "negative": "minus_{0}",
    "absolute": "size_of_{0}",
    "less": "{0}_is_below_{1}",
    "less_equal": "{0}_is_at_most_{1}",
    "equal": "{0}_is_{1}",
    "not_equal": "{0}_is_not_{1}",
    "logical_not": "not_{0}",
}


@contextlib.contextmanager
def naming_values() -> Iterator[None]:
    """Let nodes take the names of the Python variables that hold them.

    A function names only what has been computed in its call, and its caller may name that anew.
    What it returns has the function's name for a hint.
    """
    first_serials: list[int] = []

    def name_the_locals(frame: FrameType, event: str, returned: Any) -> None:
        if event not in ("call", "return") or not _is_worth_reading(frame):
            return
        if event == "call":
            first_serials.append(next_serial())
            return
        first = first_serials.pop()
        for name, value in reversed(frame.f_locals.items()):  # of two names, the first holds
            for x, label in _entries(name, value):
                if x.serial > first or (str(x.detail).startswith("argument") and not x.name):
                    x.name = label
        if not frame.f_code.co_name.endswith("__"):
            for x, label in _entries(frame.f_code.co_name.strip("_"), returned):
                x.hint = x.hint or label

    before = sys.getprofile()
    sys.setprofile(name_the_locals)
    try:
        yield
    finally:
        sys.setprofile(before)


def _is_worth_reading(frame: FrameType) -> bool:
    """Libraries, comprehensions and the tracer itself have no names that tell of a controller."""
    code, module = frame.f_code, frame.f_globals.get("__name__", "")
    if code.co_filename.startswith(_HERE):
        return code.co_name == "_solve_two"
    is_a_library = module.partition(".")[0] in _LIBRARIES
    return not (is_a_library or code.co_name.startswith("<") or module.startswith("pbcfmi.export"))


def name_after(name: str, value: Any) -> None:
    """Give the name to each entry of the value that has none yet."""
    for x, label in _entries(name, value):
        x.name = x.name or label


def _entries(name: str, value: Any) -> list[tuple[Node, str]]:
    if not isinstance(value, Node | Symbols) or name == "_":
        return []
    entries = []
    for index, x in np.ndenumerate(np.asarray(value).squeeze()):
        label = "_".join([name, *map(str, index)])
        if isinstance(x, Node) and x.operation == "negative":  # the sign will be moved outwards
            x, label = x.operands[0], f"minus_{label}"
        if isinstance(x, Node):
            entries.append((x, label))
    return entries


def in_words(x: Any, depth: int = 2) -> str | None:
    """Return a name that says how a value is computed, or None if that would be too long."""
    if not isinstance(x, Node):
        return str(int(x)) if x in range(10) else None
    if not x.operands and x.detail.startswith("argument"):
        return x.name or None
    if not x.operands:  # c->settings.K_P[0][0] is K_P
        member = re.sub(r"(\[0\])+$", "", re.split(r"\.|->", x.detail)[-1])
        return re.sub(r"\W+", "_", member).strip("_")
    if x.name or x.hint or not depth or x.operation not in _IN_WORDS:
        return x.name or x.hint or None
    operands = [in_words(operand, depth - 1) for operand in x.operands]
    words = _IN_WORDS[x.operation].format(*operands)
    for number, word in _SHORTER.items():
        words = word + words.removeprefix(number) if words.startswith(number) else words
    return words if all(operands) and len(words) <= _LONGEST and words[0].isalpha() else None


def name_the_rest(nodes: list[Node]) -> dict[int, str]:
    """Return a name for each node: its own, one from its operands, or else one from its user."""
    names: dict[int, str] = {}
    users: dict[int, str] = {}
    for x in reversed(nodes):
        whole = x.name or x.hint or users.get(x.serial, "value")
        names[x.serial] = in_words(x) or _PART_OF + whole
        users |= {a.serial: whole for a in x.operands if isinstance(a, Node)}
    return names


def is_made_up(name: str) -> bool:
    """Return whether a name only says which other value this one goes into."""
    return name.startswith(_PART_OF)
