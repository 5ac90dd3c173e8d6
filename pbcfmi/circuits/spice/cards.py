"""The statements of a netlist, without its comments and with the files that it includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pbcfmi.circuits.spice.schematic import is_a_schematic, schematic_lines
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.text import read_text

_COMMENT = re.compile(r";.*|(?:^|\s)(?:\$\s|//).*|^\*.*")
_INCLUDE = re.compile(r"""\.(?:inc|include|lib)\s+(?:"([^"]*)"|'([^']*)'|(\S+))\s*(\S*)""", re.I)
_OF_LTSPICE = ".backanno"


@dataclass(frozen=True)
class Deck:
    title: str
    cards: tuple[str, ...]
    unread: tuple[str, ...] = ()
    """The files that it includes, and that are not in its folder."""

    @property
    def is_of_ltspice(self) -> bool:
        has_its_mark = any(card.lower() == _OF_LTSPICE for card in self.cards)
        return has_its_mark or self.title.lower().endswith(".asc")

    @property
    def text(self) -> str:
        """A netlist that needs no other file."""
        return "\n".join([f"* {self.title}", *self.cards, ""])


def read_deck(path: Path) -> Deck:
    text = read_text(path, limits.NETLIST_BYTES)
    if path.suffix.lower() in (".kicad_sch", ".sch") or text.lstrip().startswith(("(", "<")):
        raise InputError(
            f"{path.name} is no SPICE netlist. In KiCad, choose File, Export, Netlist, SPICE."
        )
    if is_a_schematic(text):
        with about(path.name):
            title, lines = path.name, [*schematic_lines(text), _OF_LTSPICE]
    else:
        title, *lines = text.lstrip("\n").split("\n")
        if title.startswith(".") and not title.lower().startswith(".title"):
            title, lines = "", [title, *lines]
    reader = _Reader(path.parent, len(text))
    cards = tuple(reader.expanded(lines, path.parent))
    title = re.sub(r"(?i)^(\.title|\*)\s*", "", title).strip()
    return Deck(title, cards, tuple(reader.unread))


def statements(lines: list[str]) -> list[str]:
    """Join continued lines. Drop comments, blocks of commands, and all that follows `.end`."""
    parts: list[list[str]] = []
    is_in_commands = False
    for line in filter(None, (_COMMENT.sub("", line.strip()).strip() for line in lines)):
        word = line.split()[0].lower()
        if word == ".end":
            break
        if word in (".control", ".endc"):
            is_in_commands = word == ".control"
        elif is_in_commands:
            continue
        elif line.startswith("+") and parts:
            parts[-1].append(line[1:].strip())
        else:
            parts.append([line])
    return [" ".join(own) for own in parts]


class _Reader:
    """It reads only files in the netlist's folder or below, since a netlist may be a stranger's."""

    def __init__(self, folder: Path, size: int) -> None:
        self._root, self._size = folder.resolve(), size
        self._seen: set[tuple[Path, str]] = set()
        self.unread: list[str] = []

    def expanded(self, lines: list[str], folder: Path, depth: int = 0) -> Iterator[str]:
        for card in statements(lines):
            if not (match := _INCLUDE.match(card)):
                yield card
                continue
            name, section = match[1] or match[2] or match[3] or "", match[4]
            if not (path := self._found(folder, name)):
                self.unread.append(name)
            elif (path, section) not in self._seen:
                self._seen.add((path, section))
                own = self._lines(path, section, depth)
                yield from self.expanded(own, path.parent, depth + 1)

    def _found(self, folder: Path, name: str) -> Path | None:
        """Editors write the full path of another machine, so the bare name is tried too."""
        given = name.replace("\\", "/")
        for candidate in (given, given.rpartition("/")[2]):
            try:
                path = (folder / candidate).resolve()
                if path.is_relative_to(self._root) and path.is_file():
                    return path
            except (OSError, RuntimeError, ValueError):
                continue
        return None

    def _lines(self, path: Path, section: str, depth: int) -> list[str]:
        text = read_text(path, limits.NETLIST_BYTES)
        self._size += len(text)
        if depth >= limits.NETLIST_NESTING or self._size > limits.NETLIST_BYTES:
            raise InputError(
                f"its files are past {limits.NETLIST_BYTES:,} bytes in all, or include each other "
                f"more than {limits.NETLIST_NESTING} deep. Copy in just the models that it needs."
            )
        if section:
            own = re.search(rf"(?ims)^\.lib\s+{re.escape(section)}\s*$(.*?)^\.endl", text)
            text = own[1] if own else ""
        return text.split("\n")
