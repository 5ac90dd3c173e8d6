"""Modelica classes by name, read only when asked for, and which of them a model reaches."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath

from pbcfmi.modelica import syntax
from pbcfmi.modelica.library_paths import Library, modelica_text

LIBRARIES = "libraries"


class Catalogue:
    """Files are named as in a `Source`, and a library's as `libraries/Name/…`."""

    def __init__(
        self, files: Mapping[str, bytes], entries: Sequence[str], libraries: Sequence[Library]
    ) -> None:
        self._files, self._libraries = files, {library.name: library for library in libraries}
        self._classes: dict[str, syntax.Class] = {}
        self._nested: dict[str, list[str]] = defaultdict(list)
        self._bases: dict[str, list[str]] = {}
        self._absent: set[str] = set()
        self.texts: dict[str, str] = {}
        self.file_of: dict[str, str] = {}
        for entry in entries:
            self._load(entry, "")

    def __getitem__(self, name: str) -> syntax.Class:
        """Return a class that has been found before."""
        return self._classes[name]

    def find(self, name: str) -> syntax.Class | None:
        """By its full name, as it is declared."""
        if name not in self._classes and name not in self._absent:
            self._absent.add(name)
            parent, _, last = name.rpartition(".")
            folder = self._folder(parent) if parent else LIBRARIES
            if folder and name not in self._classes:
                self._load(f"{folder}/{last}/package.mo", parent)
                self._load(f"{folder}/{last}.mo", parent)
        return self._classes.get(name)

    def children(self, name: str) -> list[str]:
        """Return the classes in it, in its own file or beside it."""
        names = list(self._nested[name])
        if folder := self._folder(name):
            on_disk = self._on_disk(folder)
            stored = [
                f.removeprefix(f"{folder}/") for f in self._files if f.startswith(f"{folder}/")
            ]
            stored += [path.name for path in on_disk.iterdir()] if on_disk else []
            names += sorted({f"{name}.{f.partition('/')[0].removesuffix('.mo')}" for f in stored})
        return [child for child in dict.fromkeys(names) if self.find(child)]

    def models(self, name: str) -> list[str]:
        """Return those that could be exported, in a package and in the packages in it."""
        models = []
        for child in self.children(name):
            definition = self._classes[child]
            if definition.kind == "package":
                models += self.models(child)
            elif definition.kind in ("model", "block") and "partial" not in syntax.joined(
                definition.prefixes
            ):
                models.append(child)
        return models

    def reached(self, model: str) -> dict[str, syntax.Class]:
        """Return the classes that a model may use and their packages. It errs to more."""
        reached: dict[str, syntax.Class] = {}
        pending, whole = [(model, True)], set()
        while pending:
            name, with_children = pending.pop()
            if not (definition := self.find(name)):
                continue
            if with_children and name not in whole:
                whole.add(name)
                pending += [(child, True) for child in self.children(name)]
            if name not in reached:
                reached[name] = definition
                pending.append((name.rpartition(".")[0], False))
                pending += self._used(definition)
                # These change what their package inherits, even if nothing names them.
                pending += [(n, True) for n in self._nested[name] if self._is_redeclared(n)]
        return reached

    def resolve(self, scope: str, parts: Sequence[str], inherited: bool = True) -> list[str]:
        """The classes along a dotted name, as seen from a class. It may end in components."""
        while scope and not (first := self._in_scope(scope, parts[0], inherited)):
            scope, inherited = scope.rpartition(".")[0], True
        path = [first] if scope else [parts[0]] if self.find(parts[0]) else []
        for part in parts[1:]:
            if not path or not (member := self.member(path[-1], part)):
                break
            path.append(member)
        return path

    def member(self, owner: str, name: str) -> str:
        """The full name of a class in another, its own or inherited. Empty if there is none."""
        if self.find(f"{owner}.{name}"):
            return f"{owner}.{name}"
        inherited = (f"{base.name}.{name}" for base in self.lineage(owner))
        return next(filter(self.find, inherited), "")

    def bases(self, name: str) -> list[str]:
        if name not in self._bases:
            self._bases[name], definition = [], self._classes[name]
            for element in definition.elements():
                if definition.is_short or element[0].text == "extends":
                    self._bases[name] += self.type_of(name, element, inherited=False)
        return self._bases[name]

    def lineage(self, name: str) -> list[syntax.Class]:
        """Return a class and all that it extends, nearest first."""
        names = [name]
        for known in names:
            names += [base for base in self.bases(known) if base not in names]
        return [self._classes[known] for known in names]

    def type_of(
        self, scope: str, element: Sequence[syntax.Token], inherited: bool = True
    ) -> list[str]:
        """Return the class that a declaration names: one, or none if it is built in or unknown."""
        for name in syntax.names(element):
            if name[0].text not in syntax.KEYWORDS:
                parts, path = self._along(scope, name, inherited)
                return path[-1:] if len(path) == len(parts) else []
        return []

    def _along(
        self, scope: str, name: Sequence[syntax.Token], inherited: bool = True
    ) -> tuple[list[str], list[str]]:
        parts = [token.text for token in name if token.is_name] or [""]
        return parts, self.resolve("" if name[0].text == "." else scope, parts, inherited)

    def _used(self, definition: syntax.Class) -> Iterator[tuple[str, bool]]:
        """With each class, whether it is named as a whole, and not only on the way to a member."""
        for element in definition.imports:
            for parts in _imported(element).values():
                yield from ((name, False) for name in self.resolve("", parts))
        skipped = {token for element in definition.imports for token in element}
        code = [token for token in definition.code()[2:] if token not in skipped]
        ends = {code[k + 1] for k, token in enumerate(code[:-1]) if token.text == "end"}
        for name in syntax.names([token for token in code if token not in ends]):
            if name[0].text not in syntax.KEYWORDS:
                parts, path = self._along(definition.name, name)
                for k, part in enumerate(path, 1):
                    yield part, k == len(parts) or self._classes[part].kind != "package"

    def _in_scope(self, scope: str, name: str, inherited: bool) -> str:
        if not (definition := self.find(scope)):
            return ""
        if self.find(f"{scope}.{name}") or (inherited and self.member(scope, name)):
            return self.member(scope, name)
        for element in definition.imports:
            imported = _imported(element)
            parts = imported.get(name) or ([*imported["*"], name] if "*" in imported else [])
            if parts and len(path := self.resolve("", parts)) == len(parts):
                return path[-1]
        return ""

    def _is_redeclared(self, name: str) -> bool:
        definition = self._classes[name]
        return (
            "redeclare" in syntax.joined(definition.prefixes)
            or definition.tokens[1].text == "extends"
        )

    def _folder(self, name: str) -> str:
        """Return the folder of a package that is stored as one."""
        if self.find(name) and (file := PurePosixPath(self.file_of[name])).name == "package.mo":
            return str(file.parent) if file.parent.name == name.rpartition(".")[2] else ""
        return ""

    def _on_disk(self, file: str) -> Path | None:
        top, name, *rest = [*file.split("/"), ""]
        if top != LIBRARIES or not (library := self._libraries.get(name.removesuffix(".mo"))):
            return None
        if library.is_folder:
            return None if name.endswith(".mo") else library.path.parent.joinpath(*rest)
        return library.path if name.endswith(".mo") else None

    def _load(self, file: str, within: str) -> None:
        path = self._on_disk(file)
        content = path.read_bytes() if path and path.is_file() else self._files.get(file)
        if content is None or file in self.texts:
            return
        self.texts[file] = modelica_text(content)
        for definition in syntax.classes(self.texts[file], within):
            self._classes[definition.name], self.file_of[definition.name] = definition, file
            self._nested[definition.name.rpartition(".")[0]].append(definition.name)


def _imported(element: Sequence[syntax.Token]) -> dict[str, list[str]]:
    """The names that an import brings in, each with its path. `*` stands for any."""
    words = [token.text for token in element[1:] if token.text[0] != '"']
    path = [token.text for token in element[1:] if token.is_name and not token.depth]
    if "=" in words:
        return {path[0]: path[1:]}
    if "{" in words:
        return {t.text: [*path, t.text] for t in element if t.is_name and t.depth}
    return {"*": path} if words[-1].endswith("*") else {path[-1]: path}
