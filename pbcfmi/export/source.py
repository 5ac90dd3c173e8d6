"""Modelica source, gathered in memory so that it can be hashed and built anywhere."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pbcfmi.errors import InputError
from pbcfmi.export import syntax
from pbcfmi.storage import write_tree

_PACKAGE = Path(__file__).parent.parent
# In a wheel the library lies inside the package; in a checkout, beside it.
LIBRARY = next(p / "modelica/PBC" for p in (_PACKAGE, _PACKAGE.parent) if (p / "modelica").is_dir())
_NAME = r"[A-Za-z_]\w*"


@dataclass(frozen=True)
class Source:
    name: str
    """The FMU's file name and model identifier."""
    model: str
    """The full name of the Modelica class."""
    files: Mapping[str, bytes]
    entries: Sequence[str]
    """The files to load, in order."""

    def write(self, folder: Path) -> list[Path]:
        write_tree(folder, self.files)
        return [folder / entry for entry in self.entries]

    def definition(self) -> syntax.Class:
        """Of the class to export."""
        last = self.model.rpartition(".")[2].encode()
        for name, content in reversed(list(self.files.items())):
            if name.endswith(".mo") and last in content:
                for found in syntax.classes(content.decode(errors="replace")):
                    if found.name == self.model and len(found.tokens) > 2:
                        return found
        raise InputError(
            f"no file defines the class {self.model}. Check its name and its `within` line."
        )

    def with_class(self, model: str, text: str) -> "Source":
        """With one more top-level class, which becomes the one to export."""
        entry = f"{model}/{model}.mo"
        files = {**self.files, entry: text.encode()}
        return replace(self, model=model, files=files, entries=[*self.entries, entry])

    def with_defaults(self, values: Mapping[str, float], starts: Collection[str]) -> "Source":
        """With other defaults: start values for the names in `starts`. Arrays are given whole."""
        grouped = defaultdict(list)
        for name, value in values.items():
            if not (match := re.fullmatch(rf"({_NAME}(?:\.{_NAME})*)(?:\[(\d+)\])?", name, re.A)):
                raise InputError(f"{name!r} is not a Modelica name. Rename it.")
            grouped[match[1]].append((int(match[2] or 0), repr(float(value)), name in starts))
        modifiers = []
        for name, entries in grouped.items():
            index, text, is_start = entries[0]
            if index:
                text = "{" + ", ".join(entry[1] for entry in sorted(entries)) + "}"
            modifiers.append(f"{name}(start = {text})" if is_start else f"{name} = {text}")
        body = ",\n    ".join(modifiers)
        # rumoca loads only the libraries that the file in hand names, hence the import.
        uses = (
            "  import PBC;\n"
            if "PBC/package.mo" in self.files and not self.model.startswith("PBC.")
            else ""
        )
        text = f"model Configured\n{uses}  extends {self.model}(\n    {body});\nend Configured;\n"
        return self.with_class("Configured", text)


def library_source(name: str, model: str) -> Source:
    return Source(name, model, _read(_package_files(LIBRARY), LIBRARY.parent), ["PBC/package.mo"])


def user_source(path: Path) -> Source:
    """The class that a .mo file defines, with its package if it is part of one."""
    try:
        text = path.read_bytes().decode("utf-8-sig", "replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if not (ends := re.findall(rf"\bend\s+({_NAME})\s*;", blank_text(text), re.A)):
        raise InputError(f"{path} defines no Modelica class. It must close with 'end Name;'.")
    root, model = path.resolve(), ends[-1]
    while (root.parent / "package.mo").is_file():
        root = root.parent
        model = f"{root.name}.{model}"
    if not re.fullmatch(rf"{_NAME}(\.{_NAME})*", model, re.A):
        raise InputError(f"{root} is not named as a Modelica package must be. Rename it.")
    name = re.sub(r"\W|^(?=\d)", "_", path.stem, flags=re.A)
    if root.is_dir():
        files, entry = _read(_package_files(root), root.parent), f"{root.name}/package.mo"
    else:
        # Alone in its folder, since rumoca also reads the files that lie beside it.
        entry = f"{model}.mo"
        files = {entry: text.encode()}
    files, entry = {f"user/{key}": value for key, value in files.items()}, f"user/{entry}"
    if root.name == "PBC":  # an edited copy of the library takes its place
        return Source(name, model, files, [entry])
    library = library_source(name, model)
    return Source(name, model, {**library.files, **files}, [*library.entries, entry])


def blank_text(modelica: str) -> str:
    """The source with spaces in place of its strings and comments."""
    pattern = r'"(?:\\.|[^"\\])*"|//[^\n]*|/\*.*?\*/'
    return re.sub(pattern, lambda found: " " * len(found[0].encode()), modelica, flags=re.S)


def _package_files(root: Path) -> list[Path]:
    patterns = ("*.mo", "package.order", "Resources/**/*")
    return sorted(p for pattern in patterns for p in root.rglob(pattern) if p.is_file())


def _read(paths: Iterable[Path], base: Path) -> dict[str, bytes]:
    return {path.relative_to(base).as_posix(): path.read_bytes() for path in paths}
