"""Just enough reading of Modelica text to find classes and to edit modifiers. It is no parser."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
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
_PREFIXES = {"encapsulated", "partial", "expandable", "pure", "impure", "operator", "final"}
_PREFIXES |= {"replaceable", "redeclare", "inner", "outer"}
_BODIES, _DECLARATIONS = ("equation", "algorithm", "external", "end"), ("public", "protected")
KEYWORDS = {*CLASS_KINDS, *_PREFIXES, *_BODIES, *_DECLARATIONS, "extends", "constrainedby", "each"}
KEYWORDS |= {"parameter", "constant", "discrete", "input", "output", "flow", "stream", "import"}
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
    prefixes: list[Token] = field(default_factory=list)

    @property
    def extent(self) -> tuple[int, int]:
        return (self.prefixes or self.tokens)[0].start, self.tokens[-1].end

    @cached_property
    def imports(self) -> list[list[Token]]:
        return [
            element for element in self.elements() if element[0].text == "import" and element[1:]
        ]

    def code(self) -> list[Token]:
        """Return its tokens, without annotations."""
        kept, skipped_at = [], None
        for token in self.tokens:
            if token.text == "annotation" and skipped_at is None:
                skipped_at = token.depth
            elif skipped_at is None:
                kept.append(token)
            elif token.text == ")" and token.depth == skipped_at:
                skipped_at = None
        return kept

    def elements(self) -> list[list[Token]]:
        """Return its imports, extends clauses and components, or what follows its `=`."""
        elements: list[list[Token]] = [[]]
        declaring = True
        for token in self.code()[3 if self.is_short else 2 :]:
            if token.depth or token.text not in (";", "initial", *_BODIES, *_DECLARATIONS):
                if declaring and (elements[-1] or token.text[0] not in '"+'):
                    elements[-1].append(token)
            else:
                elements.append([])
                declaring = token.text in _DECLARATIONS or (declaring and token.text == ";")
        return [element for element in elements if element]

    def setting(self, name: str) -> str:
        """Return the text of an entry such as `version = "4.0.0"` of its own annotation."""
        values = (e[2].text for e in self._annotation() if joined(e[:2]) == f"{name}=" and e[2:])
        return next(values, "").strip('"')

    def annotation(self, name: str) -> list[list[Token]]:
        """Return the arguments of one entry of its own annotation, such as `experiment`."""
        arguments_ = (arguments(e, 1) for e in self._annotation() if joined(e[:2]) == f"{name}(")
        return next(arguments_, [])

    def _annotation(self) -> Iterator[list[Token]]:
        for k, token in enumerate(self.tokens[:-1]):
            if token.text == "annotation" and not token.depth:
                yield from arguments(self.tokens, k + 1)


def tokens(text: str) -> list[Token]:
    scanned, depth = [], 0
    for match in _TOKEN.finditer(text):
        if not match["skip"]:
            depth -= match[0] in CLOSING
            scanned.append(Token(match[0], match.start(), depth))
            depth += match[0] in OPENING
    return scanned


def classes(text: str, within: str | None = None) -> list[Class]:
    """Every class of a file, each before those in it."""
    every, defined = tokens(text), list[Class]()
    words = [token.text for token in every] + [""] * 3
    if within is None and words[0] == "within" and ";" in words:
        within = "".join(words[1 : words.index(";")])
    stack, closing = [Class(within or "", "")], False
    for k, token in enumerate(every):
        if not token.depth and token.text in CLASS_KINDS and words[k + 1] not in CLASS_KINDS:
            name = words[k + 1 + (words[k + 1] == "extends")]
            full = f"{stack[-1].name}.{name}".lstrip(".")
            defined.append(Class(full, token.text, is_short=words[k + 2] == "="))
            while stack[-1].tokens and stack[-1].tokens[-1].text in _PREFIXES:
                defined[-1].prefixes.insert(0, stack[-1].tokens.pop())
            stack.append(defined[-1])
        (current := stack[-1]).tokens.append(token)
        # A constraining clause may stand between `end Name` and the semicolon.
        closing |= words[k - 1] == "end" and current.name.rpartition(".")[2] == token.text
        if token.text == ";" and not token.depth and stack[1:] and (closing or current.is_short):
            stack.pop()
            closing = False
    return defined


def first_class_name(text: str) -> str:
    """Return the name of a file's first class, without reading the rest. It may be empty."""
    words = (match[0] for match in _TOKEN.finditer(text) if not match["skip"])
    pairs = itertools.pairwise(words)
    return next((b for a, b in pairs if a in CLASS_KINDS and b not in CLASS_KINDS), "")


def arguments(every: Sequence[Token], opening: int) -> list[list[Token]]:
    """Return what the commas separate in the bracket that opens at that index."""
    listed: list[list[Token]] = [[]]
    for token in inside(every, opening):
        if token.text == "," and token.depth == every[opening].depth + 1:
            listed.append([])
        else:
            listed[-1].append(token)
    return [argument for argument in listed if argument]


def inside(every: Sequence[Token], opening: int) -> Iterator[Token]:
    for k in range(opening + 1, len(every)):
        if every[k].depth <= every[opening].depth:
            return
        yield every[k]


def names(some: Sequence[Token]) -> Iterator[list[Token]]:
    """Each dotted name, as its tokens. That of `.A.b` starts with its dot."""
    name: list[Token] = []
    for token in some:
        after_dot = bool(name) and name[-1].text == "."
        # In `extends .A`, a space tells the dot from that of `a.b`.
        attached = bool(name) and token.text == "." and token.start == name[-1].end
        if (token.is_name and after_dot) or attached:
            name.append(token)
            continue
        if name:
            yield name
        name = [token] if token.is_name or token.text == "." else []
    if name:
        yield name


def spelled(some: Sequence[Token]) -> str:
    """On one line, with a space wherever the source has a gap."""
    ends = [token.start for token in some[:1]] + [token.end for token in some]
    text = "".join(" " * (t.start > end) + t.text for t, end in zip(some, ends, strict=False))
    return text.replace("\n", " ")


def joined(some: Sequence[Token]) -> str:
    return "".join(token.text for token in some)


def line_of(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1
