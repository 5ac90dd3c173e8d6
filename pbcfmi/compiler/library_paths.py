"""The Modelica libraries on this machine, folder by folder."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pbcfmi.compiler import syntax
from pbcfmi.compiler.openmodelica import location
from pbcfmi.core.text import decoded

STANDARD, SERVICES = "Modelica", "ModelicaServices"
_SEARCH_PATHS = ("MODELICAPATH", "OPENMODELICALIBRARY")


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
        """Whether its folder or file is `Name` or `Name version`, as the language demands."""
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
    """The language demands UTF-8, but editors on Windows also save in other encodings."""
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
