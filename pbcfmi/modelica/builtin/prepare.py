"""The text that rumoca gets: only what the model reaches, in forms that it flattens rightly.

What it is known to flatten wrongly, and cannot be rewritten, is refused. No line moves.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pbcfmi.core.errors import InputError
from pbcfmi.modelica import syntax
from pbcfmi.modelica.builtin import UnsupportedError
from pbcfmi.modelica.builtin.traps import Edit, Review, TrapError
from pbcfmi.modelica.catalogue import LIBRARIES
from pbcfmi.modelica.library_paths import SERVICES
from pbcfmi.modelica.source import Source
from pbcfmi.modelica.syntax import Class, Token

_SERVICES = Path(__file__).parents[1] / f"{SERVICES}.mo"


@dataclass(frozen=True)
class Prepared:
    model: str
    texts: dict[str, str]
    """By file. The first part of a file's path is the folder of a top-level class."""
    roots: list[str]
    """The top-level classes."""
    lineage: dict[str, str]
    """The model and all that it extends, nearest first, each with its file."""
    shaping: set[str]
    """The words in sizes, loops' ranges and components' conditions."""


def prepare(source: Source) -> Prepared:
    # A tool's own ModelicaServices calls into that tool.
    others = [library for library in source.libraries if library.name != SERVICES]
    files = {**source.files, f"{LIBRARIES}/{SERVICES}.mo": _SERVICES.read_bytes()}
    catalogue = replace(source, files=files, libraries=others).catalogue()
    reached = catalogue.reached(source.model)
    _refuse_missing(source, reached.values())
    edits: dict[str, list[Edit]] = defaultdict(list)
    for name, definition in reached.items():
        file = catalogue.file_of[name]
        try:
            edits[file] += Review(catalogue, definition).edits()
        except TrapError as refusal:
            line = syntax.line_of(catalogue.texts[file], refusal.token.start)
            raise UnsupportedError(refusal.what, place(file, line)) from None
    for name, file in list(catalogue.file_of.items()):
        parent = name.rpartition(".")[0]
        if name not in reached and file in edits and (not parent or parent in reached):
            edits[file].append((*catalogue[name].extent, ""))
    texts = {file: _edited(catalogue.texts[file], changes) for file, changes in edits.items()}
    return Prepared(
        source.model,
        texts,
        [name for name in reached if "." not in name],
        {base.name: catalogue.file_of[base.name] for base in catalogue.lineage(source.model)},
        {token.text for definition in reached.values() for token in _shaping(definition)},
    )


def place(file: str, line: int) -> str:
    return f"{file.removeprefix('user/').removeprefix(f'{LIBRARIES}/')}, line {line}"


def _refuse_missing(source: Source, reached: Iterable[Class]) -> None:
    named = (
        {token.text for definition in reached for token in definition.code()}
        if source.missing
        else ()
    )
    for name, remedy in source.missing.items():
        if name in named:
            raise InputError(remedy)


def _shaping(definition: Class) -> Iterator[Token]:
    """rumoca evaluates these, and does not say so."""
    if definition.kind == "function":
        return
    for element in definition.elements():
        words = [token.text if not token.depth else "" for token in element]
        for k in range(len(words)):
            if words[k] == "if" and "then" not in words[k:]:
                yield from _values(element[k:])
            elif words[k] == "[" and "=" not in words[:k]:
                yield from _values(list(syntax.inside(element, k)))
    code = definition.code()
    for k, token in enumerate(code):
        if token.text == "in" and not token.depth:
            yield from _values(list(itertools.takewhile(lambda t: t.text != "loop", code[k:])))


def _values(some: Sequence[Token]) -> Iterator[Token]:
    """Leave out the arrays of which only the size is taken."""
    sized = {
        t
        for k, token in enumerate(some[:-1])
        if token.text == "size"
        for t in syntax.inside(some, k + 1)
    }
    return (token for token in some if token not in sized)


def _edited(text: str, edits: Sequence[Edit]) -> str:
    for start, end, new in sorted(edits, reverse=True):
        text = text[:start] + new + "\n" * text.count("\n", start, end) + text[end:]
    return text
