"""Just enough reading of Modelica text to find classes and to edit modifiers. It is no parser."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

CLASS_KINDS = (
    "model",
    "class",
    "block",
    "connector",
    "record",
    "package",
    "function",
    "type",
    "operator",
)
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")

_TOKEN = re.compile(
    r"""(?P<skip>//[^\n]*|/\*.*?\*/|\s+)|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[A-Za-z_]\w*"""
    r"""|\d+\.?\d*(?:[eE][-+]?\d+)?|\.[-+*/^]|[:<>=]=|<>|.""",
    re.S | re.A,
)


class Token(NamedTuple):
    text: str
    start: int
    depth: int
    """How many brackets are open around it. A bracket itself counts as outside."""

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_name(self) -> bool:
        return self.text[0].isalpha() or self.text[0] in "_'"


@dataclass
class Class:
    name: str
    """In full, with the file's `within`."""
    kind: str
    tokens: list[Token] = field(default_factory=list)
    """From its keyword to its end, without those of the classes in it."""
    is_short: bool = False

    def annotation(self, name: str) -> list[list[Token]]:
        """The arguments of one entry of its own annotation, such as `experiment`."""
        for k, token in enumerate(self.tokens[:-1]):
            if token.text == "annotation" and not token.depth:
                for entry in arguments(self.tokens, k + 1):
                    if len(entry) > 1 and (entry[0].text, entry[1].text) == (name, "("):
                        return arguments(entry, 1)
        return []


def tokens(text: str) -> list[Token]:
    found, depth = [], 0
    for match in _TOKEN.finditer(text):
        if not match["skip"]:
            depth -= match[0] in CLOSING
            found.append(Token(match[0], match.start(), depth))
            depth += match[0] in OPENING
    return found


def classes(text: str) -> list[Class]:
    """Every class of a file, each before those in it."""
    every, found = tokens(text), list[Class]()
    words = [token.text for token in every] + [""] * 3
    within = "".join(words[1 : words.index(";")]) if words[0] == "within" and ";" in words else ""
    stack = [Class(within, "")]
    for k, token in enumerate(every):
        if not token.depth and token.text in CLASS_KINDS and words[k + 1] not in CLASS_KINDS:
            name = words[k + 1 + (words[k + 1] == "extends")]
            full = f"{stack[-1].name}.{name}".lstrip(".")
            found.append(Class(full, token.text, is_short=words[k + 2] == "="))
            stack.append(found[-1])
        (current := stack[-1]).tokens.append(token)
        closes = words[k - 2] == "end" and current.name.rpartition(".")[2] == words[k - 1]
        if token.text == ";" and len(stack) > 1 and (closes or current.is_short):
            stack.pop()
    return found


def arguments(every: Sequence[Token], opening: int) -> list[list[Token]]:
    """What the commas separate in the bracket that opens at that index."""
    found: list[list[Token]] = [[]]
    for token in inside(every, opening):
        if token.text == "," and token.depth == every[opening].depth + 1:
            found.append([])
        else:
            found[-1].append(token)
    return [argument for argument in found if argument]


def inside(every: Sequence[Token], opening: int) -> Iterator[Token]:
    for k in range(opening + 1, len(every)):
        if every[k].depth <= every[opening].depth:
            return
        yield every[k]


def joined(some: Sequence[Token]) -> str:
    return "".join(token.text for token in some)


def line_of(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1
