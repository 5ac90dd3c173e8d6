"""The files of the package around a user's .mo file, under the names of their classes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pbcfmi.core.errors import InputError
from pbcfmi.modelica import syntax
from pbcfmi.modelica.library_paths import modelica_text

_TOP = "package.mo"


def read_package(path: Path) -> tuple[list[str], dict[str, bytes]]:
    """Return the parts of the full name of the file's class, and the files of its package.

    The language wants each file and folder named after its class, but copies such as Boost_v2.mo
    and downloads such as Conv-main are not. The file that was given is stored under its class's
    name, in place of any other file of that class. Other copies are left out.
    """
    path = path.resolve()
    text = _text(path)
    if not (names := _top_level_classes(text)):
        raise InputError(f"{path} defines no Modelica class. It must close with 'end Name;'.")
    # From the file outwards: each folder or file on the way, with the name of its class.
    way = {
        path.parent if path.name == _TOP else path: path.stem if path.stem in names else names[-1]
    }
    beside = path.with_name(_TOP)
    if path != beside and beside.is_file() and _is_a_copy(text, _text(beside)):
        way = {path.parent: names[-1]}
    is_apart = path in way and _is_a_stranger(path, text)
    while (
        not is_apart and ((folder := list(way)[-1].parent) / _TOP).is_file() and folder not in way
    ):
        way[folder] = syntax.first_class_name(_text(folder / _TOP)) or folder.name
    parts, root = list(way.values())[::-1], list(way)[-1]
    if root.is_file():
        return [names[-1]], {f"{names[-1]}.mo": text.encode()}
    files = {f"{parts[0]}/{name}": content for name, content in _files(root, way)}
    is_a_package = path not in way
    files["/".join(parts) + (f"/{_TOP}" if is_a_package else ".mo")] = text.encode()
    return parts, files


def _files(folder: Path, way: dict[Path, str]) -> Iterator[tuple[str, bytes]]:
    children = sorted(folder.iterdir())
    replaced = {way[child] for child in children if child in way}
    for child in children:
        if child.name in (_TOP, "package.order"):
            yield child.name, _text(child).encode()
        elif child.name == "Resources":
            resources = (file for file in sorted(child.rglob("*")) if file.is_file())
            yield from ((f.relative_to(folder).as_posix(), f.read_bytes()) for f in resources)
        elif (child / _TOP).is_file():
            name = syntax.first_class_name(_text(child / _TOP))
            if child in way or (name == child.name and name not in replaced):
                yield from ((f"{name}/{file}", content) for file, content in _files(child, way))
        elif child.suffix == ".mo" and child.is_file() and child.stem not in replaced:
            text = _text(child)
            if child.stem in _top_level_classes(text) and not _is_a_stranger(child, text):
                yield child.name, text.encode()


def _is_a_stranger(path: Path, text: str) -> bool:
    """Return whether a file in a package's folder has no `within`, and is not listed."""
    order = path.with_name("package.order")
    is_top_level = all("." not in definition.name for definition in syntax.classes(text)[:1])
    listed = _text(order).split() if order.is_file() else None
    return is_top_level and listed is not None and not {*listed} & {*_top_level_classes(text)}


def _is_a_copy(text: str, original: str) -> bool:
    """Return whether two texts start by defining the same class, within the same package."""
    first, second = (syntax.classes(version)[:1] for version in (text, original))
    return [(c.name, c.kind) for c in first] == [(c.name, c.kind) for c in second]


def _top_level_classes(text: str) -> Sequence[str]:
    return [
        definition.name
        for definition in syntax.classes(text, "")
        if definition.name and "." not in definition.name
    ]


def _text(path: Path) -> str:
    try:
        return modelica_text(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
