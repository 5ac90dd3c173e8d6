"""A scenario with the files that it needs, for a process that shares no disk with this one."""

import copy
import hashlib
from pathlib import Path

from pbcfmi.errors import InputError
from pbcfmi.scenario.tables import Document, Table
from pbcfmi.scenario.user_code import module_file


class Luggage:
    """Files by name. Data is named by its content, so a table changes when its files do."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}
        self._code_folders: set[Path] = set()

    def pack(self, document: Document, fmu: Path) -> Table:
        """The document's tables, with paths that point into `files`."""
        table = copy.deepcopy(document.table)
        table["plant"].pop("modelica", None)
        table["plant"]["fmu"] = self._add(fmu)
        for profile in table.get("profile", []):
            profile["file"] = self._add(document.folder / str(profile.get("file")))
        named = (table["plant"].get("model"), table.get("controller", {}).get("type"))
        for name in (name for name in named if isinstance(name, str) and ":" in name):
            module = module_file(name, document.folder)
            if module and module.parent not in self._code_folders:
                self._code_folders.add(module.parent)
                # With its neighbours, which it may import.
                for path in module.parent.glob("*.py"):
                    self.files[path.relative_to(document.folder).as_posix()] = path.read_bytes()
        return table

    def code(self) -> list[tuple[str, bytes]]:
        return sorted(item for item in self.files.items() if item[0].endswith(".py"))

    def _add(self, path: Path) -> str:
        if path not in self._names:
            try:
                content = path.read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
            self._names[path] = f"{hashlib.sha256(content).hexdigest()[:16]}{path.suffix}"
            self.files[self._names[path]] = content
        return self._names[path]
