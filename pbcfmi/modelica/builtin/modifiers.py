"""Modifiers such as `leg(up.R = 3)`: finding them, and writing them in the nested form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pbcfmi.modelica import syntax
from pbcfmi.modelica.syntax import Token


class ConflictError(Exception):
    """Modifiers of one component that cannot be written as one."""


@dataclass
class Modifier:
    name: str
    each: bool = False
    final: bool = False
    value: list[Token] = field(default_factory=list)
    """From its `=` on."""
    children: list["Modifier"] = field(default_factory=list)
    redeclaration: list[Token] = field(default_factory=list)
    """All of it, if it is one."""

    def walk(self) -> Iterator["Modifier"]:
        yield self
        for child in self.children:
            yield from child.walk()


def openings(element: Sequence[Token]) -> Iterator[int]:
    """Return where the brackets of a declaration's modifiers open."""
    depth, in_value = element[0].depth, False
    is_class = any(t.text in syntax.CLASS_KINDS and t.depth == depth for t in element)
    for k, token in enumerate(element):
        if token.depth > depth:
            continue
        if token.text in ("=", ":=", "if") and not is_class:
            in_value = True
        elif token.text in (",", "constrainedby"):
            in_value = False
        elif (
            token.text == "(" and not in_value and element[k - 1].text not in ("enumeration", "der")
        ):
            yield k


def read(element: Sequence[Token], opening: int) -> list[Modifier]:
    """Read them as they are written, except that `a.b = 1` is read as `a(b = 1)`."""
    return [_read_one(argument) for argument in syntax.arguments(element, opening)]


def nested(element: Sequence[Token], opening: int) -> str:
    """Write the bracket on one line, with no dotted name and with each name once."""
    return _written(_merged(read(element, opening)))


def is_nested(element: Sequence[Token], opening: int) -> bool:
    words = [token.text for token in syntax.tokens(nested(element, opening))[1:-1]]
    written = [token.text for token in syntax.inside(element, opening)]
    return [w for w in words if w[0] != '"'] == [w for w in written if w[0] != '"']


def _read_one(argument: list[Token]) -> Modifier:
    words = [token.text for token in argument] + [""]
    start = next(k for k, word in enumerate(words) if word not in ("each", "final"))
    if words[start] in ("redeclare", "replaceable", "break", ""):
        children = [child for k in openings(argument) for child in read(argument, k)]
        return Modifier("", children=children, redeclaration=argument)
    end = start + 1
    while words[end] == "." and end + 1 < len(argument):
        end += 2
    *outer, name = words[start:end:2]
    modifier = Modifier(name, final="final" in words[:start])
    if words[end] == "(":
        modifier.children = read(argument, end)
        end += len(list(syntax.inside(argument, end))) + 2
    if argument[end:] and words[end][0] != '"':
        modifier.value = argument[end:]
    for name in reversed(outer):
        modifier = Modifier(name, children=[modifier])
    modifier.each = "each" in words[:start]
    return modifier


def _merged(modifiers: Sequence[Modifier]) -> list[Modifier]:
    merged: dict[object, Modifier] = {}
    for modifier in modifiers:
        first = merged.setdefault(modifier.name or id(modifier), modifier)
        if first is not modifier:
            if first.each != modifier.each or first.final != modifier.final:
                raise ConflictError(f"modifiers of {first.name} that differ in `each` or `final`")
            if first.value and modifier.value:
                raise ConflictError(f"two values for {first.name} in one modifier")
            first.value = first.value or modifier.value
            first.children += modifier.children
    return list(merged.values())


def _written(modifiers: Sequence[Modifier]) -> str:
    return f"({', '.join(map(_written_one, modifiers))})"


def _written_one(modifier: Modifier) -> str:
    if element := modifier.redeclaration:
        parts, done = [], 0
        for k in openings(element):
            parts += [syntax.spelled(element[done:k]), nested(element, k)]
            done = k + len(list(syntax.inside(element, k))) + 2
        return " ".join([*parts, syntax.spelled(element[done:])])
    inner = _written(_merged(modifier.children)) if modifier.children else ""
    prefixes = "each " * modifier.each + "final " * modifier.final
    return f"{prefixes}{modifier.name}{inner} {syntax.spelled(modifier.value)}".strip()
