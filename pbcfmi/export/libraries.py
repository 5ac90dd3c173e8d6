"""Finding the Modelica libraries that a model names, in the versions that it asks for."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pbcfmi.base.errors import InputError
from pbcfmi.export import syntax
from pbcfmi.export.openmodelica import location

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

    def digest(self) -> str:
        """Of its code by content, and of its resources by size and time."""
        digest = hashlib.sha256()
        for path in sorted(self.path.parent.rglob("*")) if self.is_folder else [self.path]:
            digest.update(path.relative_to(self.path.parent).as_posix().encode())
            if path.suffix == ".mo":
                digest.update(path.read_bytes())
            elif "Resources" in path.parts and path.is_file():
                digest.update(repr((path.stat().st_size, path.stat().st_mtime_ns)).encode())
        return digest.hexdigest()

    def definitions(self) -> list[syntax.Class]:
        return syntax.classes(self.path.read_bytes().decode("utf-8-sig", "replace"), "")


def find_libraries(
    texts: Iterable[str], folders: Sequence[Path]
) -> tuple[tuple[Library, ...], dict[str, str]]:
    """Those that the Modelica texts name, each after those it uses, and a word on each missing."""
    for folder in (folder for folder in folders if not folder.exists()):
        raise InputError(f"there is no library at {folder}. Check the path.")
    search = _Search([*folders, *_usual_folders()])
    search.add([found for text in texts for found in syntax.classes(text)])
    return tuple(search.found), search.missing


def installed_libraries() -> Iterator[tuple[Library, str]]:
    """Yield each library in the usual folders, with its version."""
    for library in (library for folder in _usual_folders() for library in _libraries_in(folder)):
        classes = library.definitions()
        yield library, (classes[0].setting("version") if classes else "")


class _Search:
    def __init__(self, folders: Sequence[Path]) -> None:
        self._available = [library for folder in folders for library in _libraries_in(folder)]
        self._seen: set[str] = set()
        self.found: list[Library] = []
        self.missing: dict[str, str] = {}

    def add(self, classes: Sequence[syntax.Class], is_library: bool = False) -> None:
        asked = _versions(classes)
        named = set(asked) if is_library else set()
        for own in classes:
            named |= {name[name[0].text == "."].text for name in _dotted(own)}
        own_names = {own.name.rpartition(".")[2] for own in classes}
        known = {STANDARD, *asked, *(library.name for library in self._available)}
        for name in sorted((named & known) - own_names - self._seen):
            if name not in self._seen:
                self._seen.add(name)
                self._take(name, asked.get(name, ""), is_library)

    def _take(self, name: str, asked: str, for_library: bool) -> None:
        offered = []
        for library in (library for library in self._available if library.name == name):
            classes = library.definitions()
            stated = classes[0].setting("version") if classes else ""
            offered.append((stated or _version_in_name(library), library, classes))
        fitting = [entry for entry in offered if _fit(entry[0], asked)]
        if fitting:
            # max() keeps the first of equals, so the order of the folders decides ties.
            _, library, classes = max(fitting, key=lambda e: (_fit(e[0], asked), _numbers(e[0])))
            self.add(classes[:1] if library.is_folder else classes, is_library=True)
            self.found.append(library)
        elif not (for_library and name in (SERVICES, "Complex")):  # few models need these
            self.missing[name] = _missing(name, asked, [entry[0] for entry in offered])


def _dotted(own: syntax.Class) -> Iterator[list[syntax.Token]]:
    code = own.code()
    imported = {code[k + 1].start for k, token in enumerate(code[:-1]) if token.text == "import"}
    return (name for name in syntax.names(code) if name[1:] or name[0].start in imported)


def _versions(classes: Sequence[syntax.Class]) -> Mapping[str, str]:
    """From `uses(Modelica(version = "3.2"))`."""
    entries = (entry for own in classes for entry in own.annotation("uses"))
    return {e[0].text: next((t.text[1:-1] for t in e if t.text[0] == '"'), "") for e in entries}


def _numbers(version: str) -> tuple[int, ...]:
    found = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, found[0].split("."))) if found else ()


def _fit(offered: str, asked: str) -> int:
    """0 if it does not. Within one major version, a library keeps its names."""
    have, want = _numbers(offered), _numbers(asked)
    if not (have and want):
        return 1
    return 4 if have == want else 3 if have[:2] == want[:2] else 2 * (have[0] == want[0])


def _version_in_name(library: Library) -> str:
    return (library.path.parent.name if library.is_folder else library.path.stem).partition(" ")[2]


def _missing(name: str, asked: str, offered: Sequence[str]) -> str:
    version = "3.2.3" if name == STANDARD and asked.startswith("3") else asked
    where = "Get it from its authors"
    if name == STANDARD:
        where = f"Download release {version or '4.0.0'} from https://github.com/modelica/"
        where += "ModelicaStandardLibrary/releases"
    instead = f" (found instead: {', '.join(sorted(set(offered)))})" if offered else ""
    return (
        f"the library {f'{name} {asked}'.strip()} is missing{instead}. {where}, or install it in "
        "OpenModelica. Then give its folder as --library or plant.libraries, or put it on "
        "MODELICAPATH."
    )


def _usual_folders() -> Iterator[Path]:
    for variable in _SEARCH_PATHS:
        yield from map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep)))
    for home in filter(None, map(os.environ.get, ("APPDATA", "HOME"))):
        yield Path(home, ".openmodelica", "libraries")
    homes = [Path(home) for home in [os.environ.get("OPENMODELICAHOME")] if home]
    homes += [omc.parents[1] for omc in [location.find_omc()] if omc]
    yield from (home / "lib" / "omlibrary" for home in homes)


def _libraries_in(folder: Path) -> Iterator[Library]:
    """`folder` may also be a library itself; the Standard Library's companions lie beside it."""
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
        name = re.split(r"[ .-]", path.name)[0]
        if path.suffix == ".mo" and os.access(path, os.R_OK):
            yield Library(name, path)
        elif os.access(path / "package.mo", os.R_OK):
            yield Library(name, path / "package.mo")
