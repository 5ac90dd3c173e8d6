"""Modelica source, gathered in memory so that it can be hashed and built anywhere."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.storage import write_tree
from pbcfmi.modelica import syntax
from pbcfmi.modelica.catalogue import Catalogue
from pbcfmi.modelica.libraries import BUNDLED, find_libraries
from pbcfmi.modelica.library_paths import Library
from pbcfmi.modelica.package import read_package

# In a wheel the library lies in this folder. In a checkout it lies beside the package.
_FOLDERS = Path(__file__).parent, Path(__file__).parents[2] / "modelica"
LIBRARY = next(folder / "PBC" for folder in _FOLDERS if (folder / "PBC").is_dir())
_NAME = r"[A-Za-z_]\w*"
NATIVE = "native.json"
"""The one file of a source that is C and no Modelica, as that of a switched circuit is."""
_ENTRIES = ("/package.mo", ".mo")


@dataclass(frozen=True)
class Source:
    name: str
    """The FMU's file name and model identifier."""
    model: str
    """The full name of the Modelica class."""
    files: Mapping[str, bytes]
    entries: Sequence[str]
    """The files to load, in order."""
    libraries: Sequence[Library] = ()
    """Those on disk that it names, each after those that it uses."""
    missing: Mapping[str, str] = field(default_factory=dict)
    """What to say of each library that it names and that was not found."""

    @property
    def is_the_users(self) -> bool:
        """Whether a user wrote it or chose it."""
        return bool(self.libraries) or any(entry.startswith("user/") for entry in self.entries)

    def write(self, folder: Path) -> list[Path]:
        write_tree(folder, self.files)
        return [folder / entry for entry in self.entries]

    def catalogue(self) -> Catalogue:
        return Catalogue(self.files, self.entries, self.libraries)

    def definition(self) -> syntax.Class:
        """Return the definition of the class to export."""
        if (definition := self.catalogue().find(self.model)) and len(definition.tokens) > 2:
            return definition
        raise InputError(f"no file defines the class {self.model}. Check its name.")

    def with_class(self, model: str, text: str) -> "Source":
        """Return it with one more top-level class, which becomes the one to export."""
        entry = f"{model}/{model}.mo"
        files = {**self.files, entry: text.encode()}
        return replace(self, model=model, files=files, entries=[*self.entries, entry])

    def with_defaults(self, values: Mapping[str, Any], starts: Collection[str] = ()) -> "Source":
        """Return it with other defaults, which are start values for the names in `starts`.

        A value is a number, a truth value or an enumeration's item by its full name. Arrays are
        given whole, element by element.
        """
        if NATIVE in self.files:
            model = json.loads(self.files[NATIVE])
            for variable in model["variables"]:
                variable["start"] = values.get(variable["name"], variable["start"])
            return replace(self, files={NATIVE: json.dumps(model).encode()})
        grouped: dict[tuple[str, bool], dict[tuple[int, ...], str]] = defaultdict(dict)
        for name, value in values.items():
            path = re.sub(r"\[[\d,]+\]", "", name)
            if not _is_name(path):
                raise InputError(f"{name!r} is not a Modelica name. Rename it.")
            index = tuple(int(k) for k in re.findall(r"(?<=[\[,])\d+", name))
            grouped[path, name in starts][index] = _literal(value)
        modifiers = [
            f"{path}{'.start' * is_start} = {_array(elements)}"
            for (path, is_start), elements in grouped.items()
        ]
        return self._extended("(\n    " + ",\n    ".join(modifiers) + ");")

    def with_outputs(self, outputs: Mapping[str, tuple[str, str]]) -> "Source":
        """Return this model with more outputs.

        `outputs` maps each new name to the variable that it shows, and to that variable's type.
        """
        lines = []
        for name, (variable, kind) in outputs.items():
            if not (_is_name(name) and _is_name(re.sub(r"\[[\d,]+\]", "", variable))):
                raise InputError(f"{variable!r} is not a plain Modelica name. Rename it.")
            lines.append(f"\n  output {kind} {name} = {variable};")
        return self._extended(";" + "".join(lines))

    def _extended(self, rest: str) -> "Source":
        """Return a source whose model extends this one. `rest` is the text after `extends NAME`."""
        name = f"Configured{len(self.entries)}"
        short_name = self.definition().tokens[2].text
        description = short_name if short_name.startswith('"') else ""
        text = f"model {name} {description}\n  extends {self.model}{rest}\nend {name};\n"
        return self.with_class(name, text)


def library_source(name: str, model: str) -> Source:
    return Source(name, model, _read(LIBRARY, "PBC"), ["PBC/package.mo"])


def text_source(model: str, text: str) -> Source:
    """Return the source of one class that needs no library."""
    return Source(model, model, {f"user/{model}.mo": text.encode()}, [f"user/{model}.mo"])


def modelica_source(
    folder: Path, given: str, libraries: Sequence[str | os.PathLike[str]]
) -> Source:
    """Read a source from a path, from `PATH:Class`, or by a class's full name in a library."""
    folders = [folder / library for library in libraries]
    if (
        is_class_name(given)
        and not (folder / given).exists()
        and (named := _class_source(given, folders))
    ):
        return named
    return user_source(folder / given, folders)


def is_class_name(text: str) -> bool:
    return _is_name(text) and "." in text and not text.lower().endswith((".mo", ".toml", ".fmu"))


def user_source(given: Path, folders: Sequence[Path] = ()) -> Source:
    """Return the class that a .mo file defines, with its package if it is part of one.

    `PATH:Class` names a class in a file or a package. `folders` hold libraries.
    """
    path, chosen = split_class(given)
    if path.is_dir():
        path /= "package.mo"
    parts, top_class = read_package(path)
    if not _is_name(model := ".".join(parts)):
        raise InputError(f"{model} in {path} is no plain Modelica name. Rename it.")
    files = {f"user/{name}": content for name, content in top_class.items()}
    entry = next(filter(files.__contains__, (f"user/{parts[0]}{end}" for end in _ENTRIES)))
    source = Source(parts[-1] if path.name == "package.mo" else path.stem, model, files, [entry])
    _refuse_a_second_definition(source, path)
    if parts[0] != BUNDLED:  # an edited copy of the library takes its place
        library = library_source("", "")
        source = replace(
            source, files={**library.files, **files}, entries=[*library.entries, entry]
        )
    source = _with_libraries(_choose(source, chosen), folders)
    return replace(source, name=re.sub(r"\W|^(?=\d)", "_", source.name, flags=re.A))


def _refuse_a_second_definition(source: Source, path: Path) -> None:
    """A class that its package's own file defines too would be taken from there."""
    catalogue, stem = source.catalogue(), f"user/{source.model.replace('.', '/')}"
    if catalogue.find(source.model):
        other = catalogue.file_of[source.model]
        if other not in (stem + end for end in _ENTRIES):
            raise InputError(
                f"{source.model} is defined both in {path.name} and in "
                f"{other.removeprefix('user/')}. Rename one of the two classes."
            )


def _class_source(model: str, folders: Sequence[Path] = ()) -> Source | None:
    """Return a class of a library by its full name, or None if there is no such library."""
    name = model.rpartition(".")[2]
    text = f"model {name}_1 extends {model}; end {name}_1;"
    naming = _with_libraries(library_source(name, "").with_class(f"{name}_1", text), folders)
    if not naming.missing and not naming.catalogue().find(model.partition(".")[0]):
        return None
    if remedies := list(naming.missing.values()):
        raise InputError(remedies[0])
    return _choose(replace(library_source(name, model), libraries=naming.libraries), model)


def split_class(given: Path) -> tuple[Path, str]:
    """Split `PATH:Class`. The class is empty if there is none."""
    path, _, model = str(given).rpartition(":")
    return (Path(path), model) if _is_name(model) and path[1:] else (given, "")


def _choose(source: Source, chosen: str) -> Source:
    """The class may be named in full, or from the file or package in hand."""
    catalogue, around = source.catalogue(), source.model
    if chosen:
        for name in (f"{around}.{chosen}", chosen, f"{around.rpartition('.')[0]}.{chosen}"):
            if catalogue.find(name):
                source = replace(source, model=name, name=name.rpartition(".")[2])
                break
        else:
            while not catalogue.find(around):
                around = around.rpartition(".")[0]
            full = chosen if chosen.startswith(f"{around}.") else f"{around}.{chosen}"
            raise InputError(
                f"there is no class {chosen}. {suggest(full, catalogue.models(around))}"
            )
    if source.definition().kind == "package":
        raise InputError(
            f"{source.model} is a package. Name a class in it, as in PATH:Class. "
            f"{suggest('', catalogue.models(source.model)).removesuffix('Remove it.')}"
        )
    return source


def _with_libraries(source: Source, folders: Sequence[Path]) -> Source:
    users_texts = [
        text
        for name, text in source.files.items()
        if name.endswith(".mo") and not name.startswith(f"{BUNDLED}/") and "/Resources/" not in name
    ]
    libraries, missing = find_libraries(
        [text.decode(errors="replace") for text in users_texts], folders
    )
    return replace(source, libraries=libraries, missing=missing)


def _is_name(text: str) -> bool:
    return bool(re.fullmatch(rf"{_NAME}(\.{_NAME})*", text, re.A))


def _literal(value: Any) -> str:
    if isinstance(value, str) and not _is_name(value):
        raise InputError(f"{value!r} is no item of an enumeration. Give a number or an item.")
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, str | int) else repr(float(value))


def _array(elements: Mapping[tuple[int, ...], str]) -> str:
    shape = np.max(list(elements), axis=0).astype(int)
    if len(elements) != shape.prod():
        raise InputError("an array is given only in part. Give all of its elements.")
    nested = np.array([elements[index] for index in sorted(elements)], dtype=object).reshape(shape)
    return str(nested.tolist()).translate(str.maketrans("[]", "{}", "'"))


def _read(root: Path, under: str) -> dict[str, bytes]:
    paths = sorted([*root.rglob("*.mo"), *root.rglob("package.order")])
    return {f"{under}/{path.relative_to(root).as_posix()}": path.read_bytes() for path in paths}
