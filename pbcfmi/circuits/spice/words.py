"""Splitting a card into its plain words and its `key=value` pairs."""

import contextlib
import re
from pathlib import Path

from pbcfmi.circuits.spice.parts import GROUND
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError
from pbcfmi.core.text import read_text

GROUP = r"""\{[^{}]*(?:\{[^{}]*\}[^{}]*)*\}|'[^']*'|"[^"]*\""""
_WORD = re.compile(rf"(?:{GROUP}|[^\s,()])+")
_NEXT_KEY = re.compile(r"\s[a-zA-Z_]\w*\s*=(?!=)")
_MOST_FILES = 2000


def split(text: str) -> tuple[list[str], dict[str, str]]:
    """Return the plain words, and the values of those that have a key."""
    words, texts = [], {}
    for word in _WORD.findall(_tight(text)):
        key, has_key, value = word.partition("=")
        if has_key and key[:1] not in "{'\"":
            texts[key.lower().removeprefix("params:")] = value
        elif word.lower() != "params:":
            words.append(word)
    return words, texts


def split_off_formula(text: str, keys: str) -> tuple[str, str, str] | None:
    """Return the key, the formula and the rest of `KEY = formula …`, where a formula has spaces."""
    if not (match := re.match(rf"(?i)\s*({keys})\s*(?:=|(?=\{{))\s*", text)):
        return None
    rest = text[match.end() :]
    group, key = re.match(rf"(?:{GROUP})(?=\s+[a-zA-Z]|$)", rest), _NEXT_KEY.search(rest)
    end = group.end() if group else key.start() if key else len(rest)
    return match[1].lower(), rest[:end], rest[end:]


def positional(text: str) -> list[str]:
    """Return the words before the first key. A node's name may have brackets."""
    return re.split(r"(?i)\s(?:params:|[^\s=]+=)", f" {_tight(text)}")[0].split()


def assignments(text: str) -> tuple[str, dict[str, str]]:
    """Read `a=1 b = 2*a`, or LTspice's `a 1`. Also return what stands before the first name."""
    before, *parts = re.split(r"(?<![\w.])([^\W\d]\w*)\s*=(?!=)", text)
    if not parts:
        before, parts = "", [*text.split(None, 1), "", ""][:2]
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return before.strip(), {name.lower(): formula.strip(" ,\t") for name, formula in pairs}


def node_name(text: str) -> str:
    name = text.strip('"').lower()
    return GROUND if name == "gnd" else name


def is_a_value(word: str) -> bool:
    """Return whether it starts as a number or a formula does."""
    return bool(re.match(r"[-+]?\.?[0-9]|[{']", word))


def not_understood(place: str, words: list[str], owner: str) -> tuple[str, ...]:
    """Return the warning for words that are neither used nor known to have no effect."""
    if not words:
        return ()
    listed, verb = ", ".join(repr(word[:30]) for word in words[:8]), "are" if words[1:] else "is"
    return (
        f"{place}: {listed} on {owner} {verb} not read, so the simulator may give another result. "
        "If that matters, work the effect into the values, and remove the word.",
    )


def _tight(text: str) -> str:
    return "=".join(side.strip() for side in text.split("="))


class Folders:
    """It finds only files in these folders or below, since a netlist may be a stranger's."""

    def __init__(self, *roots: Path | None) -> None:
        self._roots = [root.resolve() for root in roots if root]
        self._size, self._count = 0, 0

    def find(self, folder: Path, name: str) -> Path | None:
        """Editors write the full path of another machine, so the bare name is tried too."""
        given = name.replace("\\", "/")
        for candidate in (given, given.rpartition("/")[2]):
            with contextlib.suppress(OSError, RuntimeError, ValueError):
                path = _in_any_case(folder, candidate).resolve()
                if any(map(path.is_relative_to, self._roots)) and path.is_file():
                    return path
        return None

    def read(self, path: Path) -> str:
        text = read_text(path, limits.NETLIST_BYTES)
        self._size, self._count = self._size + len(text), self._count + 1
        if self._size > limits.NETLIST_BYTES or self._count > _MOST_FILES:
            raise InputError(
                f"it includes over {_MOST_FILES:,} files, or {limits.NETLIST_BYTES:,} bytes in "
                "all. Copy in just the models that it needs."
            )
        return text


def _in_any_case(path: Path, name: str) -> Path:
    """Follow a path that was written on Windows, where letter case makes no difference."""
    for step in Path(name).parts:
        if path.is_dir() and not (path / step).exists():
            step = min(
                (x.name for x in path.iterdir() if x.name.lower() == step.lower()), default=step
            )
        path /= step
    return path
