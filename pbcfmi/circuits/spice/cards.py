"""The statements of a netlist, without its comments and with the files that it includes."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pbcfmi.circuits.spice.schematic import Line, is_a_schematic, schematic_lines
from pbcfmi.circuits.spice.words import Folders
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about

_COMMENT = re.compile(r";.*|(?:^|\s)(?:\$\s|//).*|^[*#].*")
_INCLUDES = (".inc", ".include", ".lib")
_OF_LTSPICE = ".backanno"
# LTspice names its own libraries in every netlist. A part that needs one is refused by itself.
_STANDARD_LIBRARY = re.compile(r"(?i)\bstandard\.(dio|bjt|mos|jft)\W?$")
_CHANGING_COMMANDS = re.compile(r"(?i)alter|options?\s|set\s+(temp|tnom|scale)\b")


class Card(NamedTuple):
    """One statement, which may have been continued over several lines."""

    text: str
    file: str
    line: int

    @property
    def word(self) -> str:
        """Its first word, in lower case."""
        return self.text.split()[0].lower()

    @property
    def rest(self) -> str:
        return self.text[len(self.text.split()[0]) :].strip()

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"


@dataclass(frozen=True)
class Deck:
    title: str
    cards: tuple[Card, ...]
    unread: tuple[str, ...] = ()
    """The files that it includes, and that could not be read."""
    warnings: tuple[str, ...] = ()

    @property
    def is_of_ltspice(self) -> bool:
        """LTspice marks its netlists, and only it takes a `.tran` that has no step."""
        marks = (
            card.word == _OF_LTSPICE
            or (card.word == ".tran" and re.fullmatch(r"0\s.*|\S+(\s+[a-zA-Z]+)*", card.rest))
            for card in self.cards
        )
        return any(marks) or self.title.lower().endswith(".asc")

    @property
    def text(self) -> str:
        """A netlist that needs no other file."""
        return "\n".join([f"* {self.title}", *(card.text for card in self.cards), ""])


def read_deck(path: Path, project: Path | None = None) -> Deck:
    """Files may be included from the netlist's folder, from that of its `project`, and below."""
    folders = Folders(path.parent, project)
    text, reader = folders.read(path), _Reader(folders)
    if path.suffix.lower() in (".kicad_sch", ".sch") or text.lstrip().startswith(("(", "<")):
        raise InputError(
            f"{path.name} is no SPICE netlist. In KiCad, choose File, Export, Netlist, SPICE."
        )
    if is_a_schematic(text):
        with about(path.name):
            title, lines = path.name, [*schematic_lines(path, text, folders)]
        lines.append(Line(_OF_LTSPICE, path.name, 1))
    else:
        title, lines = reader.without_its_title(_numbered(text, path.name))
    title = re.sub(r"(?i)^(\.title|\*)\s*", "", title).strip()
    cards = reader.statements(lines)
    reader.is_of_ltspice = Deck(title, tuple(cards)).is_of_ltspice
    every = tuple(reader.expanded(_section(cards, ""), path.parent))
    return Deck(title, every, tuple(reader.unread), tuple(reader.warnings))


def _numbered(text: str, file: str) -> list[Line]:
    return [Line(line, file, number) for number, line in enumerate(text.split("\n"), 1)]


def _section(cards: Sequence[Card], name: str) -> list[Card]:
    """Return the cards between `.lib NAME` and `.endl`, or with no name those of no section."""
    sections: dict[str, list[Card]] = {"": []}
    for card in cards:
        if card.word != ".endl":
            sections[""].append(card)
            continue
        outside = sections[""]
        heads = (k for k, x in enumerate(outside) if re.fullmatch(r"(?i)\.lib\s+\w+", x.text))
        start = max(heads, default=None)
        if start is not None:
            sections.setdefault(outside[start].rest.lower(), outside[start + 1 :])
            del outside[start:]
    return sections.get(name.lower(), [])


def _only_definitions(cards: Iterable[Card]) -> Iterator[Card]:
    """Drop the parts that are in no subcircuit, as LTspice does with a library."""
    depth = 0
    for card in cards:
        depth += (card.word == ".subckt") - (card.word == ".ends")
        if depth or card.word.startswith("."):
            yield card


class _Reader:
    def __init__(self, folders: Folders) -> None:
        self._folders, self.is_of_ltspice = folders, False
        self.unread: list[str] = []
        self.warnings: list[str] = []

    def without_its_title(self, lines: list[Line]) -> tuple[str, list[Line]]:
        """The first line is the title. After a blank one, a line that is no part stands for it."""
        first = next((k for k, line in enumerate(lines) if line.text.strip()), 0)
        title, rest = lines[first], lines[first + 1 :]
        words = title.text.lower().split()
        others = {word for line in rest for word in line.text.lower().split()[1:5]}
        is_a_part = len(words) > 3 and words[0][0].isalpha() and others.issuperset(words[1:3])
        is_a_dot_card = title.text.lstrip().startswith(".") and words[0] != ".title"
        if is_a_dot_card or (first and is_a_part):
            return "", lines
        if is_a_part:
            self.warnings.append(
                f"{title.file}, line 1: this looks like a part, but SPICE takes the first line as "
                "the title. If it is a part, put a title above it."
            )
        return title.text, rest

    def statements(self, lines: Iterable[Line]) -> list[Card]:
        """Join continued lines. Drop comments, blocks of commands, and all that follows `.end`."""
        cards: list[Card] = []
        is_in_commands = False
        for line in lines:
            card = Card(_COMMENT.sub("", line.text.strip()).strip(), line.file, line.number)
            if not card.text:
                continue
            if card.word == ".end":
                return [*cards, card] if card.rest else cards
            if card.word in (".control", ".endc"):
                is_in_commands = card.word == ".control"
            elif is_in_commands:
                cards += self._command(card)
            elif card.text.startswith("+") and cards:
                cards[-1] = cards[-1]._replace(text=f"{cards[-1].text} {card.text[1:].strip()}")
            else:
                cards.append(card)
        return cards

    def _command(self, card: Card) -> list[Card]:
        """No command is run, but `tran` gives the step from which a pulse takes its edges."""
        if _CHANGING_COMMANDS.match(card.text):
            self.warnings.append(
                f"{card.place}: the command {card.text[:40]!r} is not run, so the circuit keeps "
                "the values on its cards. Give others in the scenario."
            )
        is_plain = card.word == "tran" and "$" not in card.text
        return [card._replace(text=f".{card.text}")] if is_plain else []

    def expanded(self, cards: Iterable[Card], folder: Path, depth: int = 0) -> Iterator[Card]:
        for card in cards:
            if card.word not in _INCLUDES:
                yield card
            elif depth >= limits.NETLIST_NESTING:
                raise InputError(
                    f"{card.place}: files include each other more than {depth} deep. Copy in "
                    "just the models that it needs."
                )
            else:
                yield from self._included(card, folder, depth)

    def _included(self, card: Card, folder: Path, depth: int) -> Iterator[Card]:
        # LTspice writes a name with spaces unquoted, so the last word may or may not be a section.
        name, section = card.rest.strip("\"'"), ""
        split = re.fullmatch(r"""(".*"|'.*'|.*\S)\s+(\S+)""", card.rest)
        starts_with_a_file = split and (
            split[1][0] in "\"'" or self._folders.find(folder, split[1])
        )
        if split and starts_with_a_file and not self._folders.find(folder, name):
            name, section = split[1].strip("\"'"), split[2]
        if not (path := self._folders.find(folder, name)):
            self.unread.append(name)
            if not _STANDARD_LIBRARY.search(name):
                self.warnings.append(
                    f"{card.place}: {name} is not in the folder of the netlist or of the scenario, "
                    "so whatever it holds is missing. Copy it there, or remove that line."
                )
            return
        if section and card.word != ".lib":
            self.warnings.append(f"{card.place}: {section!r} is not understood. Remove it.")
            section = ""
        cards = self.statements(_numbered(self._folders.read(path), path.name))
        chosen = _section(cards, section)
        if section and not chosen:
            raise InputError(f"{card.place}: {path.name} has no section {section}. Correct that.")
        every = self.expanded(chosen, path.parent, depth + 1)
        yield from _only_definitions(every) if self.is_of_ltspice and card.word == ".lib" else every
