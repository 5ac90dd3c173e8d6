"""The Modelica libraries on this machine, folder by folder."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from pbcfmi.core.text import decoded
from pbcfmi.modelica import syntax
from pbcfmi.modelica.openmodelica import location

STANDARD, SERVICES = "Modelica", "ModelicaServices"
_SEARCH_PATHS = ("MODELICAPATH", "OPENMODELICALIBRARY")


class Fit(IntEnum):
    """How well a library serves a model that asks for some version of it. Higher is better."""

    NONE = 0
    UNKNOWN = 1
    OLDER = 2
    NEEDS_CONVERSION = 3
    NEWER = 4
    NEEDS_NO_CONVERSION = 5
    EXACT = 6


@dataclass(frozen=True, order=True)
class Version:
    """A release follows its pre-releases: 2.1 Beta 1 < 2.1 Beta 2 < 2.1 < 2.1.1."""

    numbers: tuple[int, ...]
    is_release: bool
    label: str

    @classmethod
    def read(cls, text: str) -> "Version":
        # What follows a plus sign names a build of the same version.
        match = re.fullmatch(r"(\d+(?:\.\d+)*)?[ -]*([^+]*)(\+.*)?", text.strip(), re.S)
        assert match
        numbers = [int(part) for part in match[1].split(".")] if match[1] else []
        numbers += [0] * (4 - len(numbers)) if numbers else []
        return cls(tuple(numbers), not match[2], match[2])


def fit(offered: str, asked: str, top: syntax.Class | None) -> Fit:
    """Evaluate a library of the version `offered`, whose top-level class is `top`."""
    have, want = Version.read(offered), Version.read(asked)
    if not asked or have == want:
        return Fit.EXACT
    conversions = top.annotation("conversion") if top else []
    if want in _versions_under("noneFromVersion", conversions):
        return Fit.NEEDS_NO_CONVERSION
    if not (have.numbers and want.numbers):
        return Fit.UNKNOWN
    # Within one major version, a library keeps its names.
    if have.numbers[0] != want.numbers[0]:
        return Fit.NONE
    if have < want:
        return Fit.OLDER
    return Fit.NEEDS_CONVERSION if want in _versions_under("from", conversions) else Fit.NEWER


def _versions_under(keyword: str, conversions: Sequence[Sequence[syntax.Token]]) -> list[Version]:
    versions = []
    for entry in (entry for entry in conversions if entry[0].text == keyword):
        for argument in syntax.arguments(entry, 1) if keyword == "from" else [entry]:
            if argument[0].text in ("version", "noneFromVersion"):
                versions += [Version.read(t.text[1:-1]) for t in argument if t.text[0] == '"']
    return versions


@dataclass(frozen=True)
class Library:
    name: str
    path: Path
    """Its package.mo, or its only file."""

    @property
    def is_folder(self) -> bool:
        return self.path.name == "package.mo"

    @property
    def place(self) -> Path:
        return self.path.parent if self.is_folder else self.path

    @property
    def is_named_by_the_rule(self) -> bool:
        """Whether its folder or file is `Name` or `Name version`, as the language requires."""
        return self.place.name.removesuffix(".mo").partition(" ")[0] == self.name

    def files(self) -> list[Path]:
        return sorted(self.place.rglob("*")) if self.is_folder else [self.path]

    def digest(self) -> str:
        """Return a hash of its code by content, and of its resources by size and time."""
        digest = hashlib.sha256()
        for path in self.files():
            digest.update(path.relative_to(self.path.parent).as_posix().encode())
            if path.suffix == ".mo":
                digest.update(path.read_bytes())
            elif "Resources" in path.parts and path.is_file():
                digest.update(repr((path.stat().st_size, path.stat().st_mtime_ns)).encode())
        return digest.hexdigest()

    def definitions(self) -> list[syntax.Class]:
        return syntax.classes(modelica_text(self.path.read_bytes()), "")

    def version(self, definitions: list[syntax.Class]) -> str:
        """Return the version that it states, or else the one in its name."""
        stated = definitions[0].setting("version") if definitions else ""
        return stated or self.place.name.removesuffix(".mo").partition(" ")[2]


def modelica_text(content: bytes) -> str:
    """The language requires UTF-8, but editors on Windows also save in other encodings."""
    return decoded(content) or content.decode("utf-8-sig", "replace")


def usual_folders() -> Iterator[Path]:
    """Yield the folders that are searched after those that the user gives, in order."""
    for variable in _SEARCH_PATHS:
        yield from map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep)))
    for home in filter(None, map(os.environ.get, ("APPDATA", "HOME"))):
        yield Path(home, ".openmodelica", "libraries")
    homes = [Path(home) for home in [os.environ.get("OPENMODELICAHOME")] if home]
    homes += [omc.parents[1] for omc in [location.find_omc()] if omc]
    yield from (home / "lib" / "omlibrary" for home in dict.fromkeys(homes))


def libraries_in(folder: Path) -> Iterator[Library]:
    """`folder` may also be a library itself. The Standard Library's companions lie beside it."""
    folder = folder.absolute()
    folder = folder.parent if folder.name == "package.mo" else folder
    try:
        if folder.is_file() or (folder / "package.mo").is_file():
            beside = [*folder.parent.glob(f"{SERVICES}*"), *folder.parent.glob("Complex*")]
            paths = [folder, *sorted(beside)]
        else:
            paths = sorted(folder.iterdir())
    except OSError:  # a search path may name folders that are gone
        return
    for path in paths:
        file = path if path.suffix == ".mo" and path.is_file() else path / "package.mo"
        if not os.access(file, os.R_OK):
            continue
        name = re.split(r"[ .-]", path.name)[0]
        # A download's folder often has another name than its package, as in Conv-main.
        if file != path or path == folder:
            name = syntax.first_class_name(modelica_text(file.read_bytes())) or name
        yield Library(name, file)
