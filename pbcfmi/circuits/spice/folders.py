"""Finding the files that a netlist or a schematic names."""

import contextlib
from pathlib import Path

from pbcfmi.core import limits
from pbcfmi.core.errors import InputError
from pbcfmi.core.text import read_text

_MOST_FILES = 2000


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
