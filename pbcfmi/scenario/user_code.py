"""The classes and functions that a scenario names, as in "module:Class"."""

import contextlib
import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.settings import NamedFunction

_loaded: dict[str, tuple[Path, Path, bytes | None]] = {}
"""The modules imported from beside a scenario: their folder, their file, and its content."""


def module_file(name: str, folder: Path) -> Path | None:
    """Return the module's file, if it lies beside the scenario and is not an installed one."""
    path = folder.joinpath(*name.rpartition(":")[0].removesuffix(".py").split("."))
    return file if (file := path.with_name(f"{path.name}.py")).is_file() else None


def code_files(name: str, folder: Path) -> set[Path]:
    """Return the source of a class's module, and of all near it that it may import."""
    if path := module_file(name, folder):
        with contextlib.suppress(InputError):  # a run will say why
            _module_of(name, folder)
        imported = {
            file for home, file, _ in _loaded.values() if home == path.parent and file.is_file()
        }
        return {*path.parent.glob("*.py"), *imported}
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name.rpartition(":")[0].partition(".")[0])
        if spec and spec.submodule_search_locations:
            return {f for home in spec.submodule_search_locations for f in Path(home).rglob("*.py")}
        if spec and spec.origin and spec.has_location:
            return {Path(spec.origin)}
    return set()


def load_class(name: str, folder: Path) -> type:
    return _member(name, folder, "class", lambda value: isinstance(value, type))


def load_function(name: str, folder: Path) -> NamedFunction:
    if isinstance(name, NamedFunction):
        return name
    return NamedFunction.of(_member(name, folder, "function", callable), name)


def _member(name: str, folder: Path, kind: str, is_one: Callable[[Any], bool]) -> Any:
    module_name, _, member = name.rpartition(":")
    members = {key: x for key, x in vars(_module_of(name, folder)).items() if is_one(x)}
    if member not in members:
        raise InputError(f"{module_name} has no {kind} '{member}'. {suggest(member, members)}")
    return members[member]


def _module_of(name: str, folder: Path) -> ModuleType:
    module_name = name.rpartition(":")[0]
    with blaming(f"importing {module_name}"):
        if path := module_file(name, folder):
            return _import_beside(path)
        if importlib.util.find_spec(module_name.partition(".")[0]):
            return importlib.import_module(module_name)
    raise InputError(
        f"no module is named '{module_name}'. Put {module_name}.py beside the scenario."
    )


@contextlib.contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an exception in a user's code into one message that says where it arose."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # The last frame may be the tracer's or NumPy's, while the user's line is at fault.
        libraries = Path(__file__).parents[1], Path(np.__file__).parent, Path(contextlib.__file__)
        places = [
            f" ({place.filename}:{place.lineno})"
            for place in traceback.extract_tb(error.__traceback__)
            if not any(map(Path(place.filename).is_relative_to, libraries))
        ]
        where = places[-1] if places else ""
        raise InputError(
            f"{what} failed with {type(error).__name__}: {error}{where}. Correct it."
        ) from error


def _import_beside(path: Path) -> ModuleType:
    """Import it afresh once it or a module beside it has changed, or another folder's is loaded."""
    if not all(
        folder == path.parent and _content(file) == source
        for folder, file, source in _loaded.values()
    ):
        for name in _loaded:
            sys.modules.pop(name, None)
        _loaded.clear()
    key = f"pbcfmi_user_{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
    if key not in _loaded or key not in sys.modules:
        _execute(key, path)
    return sys.modules[key]


def _execute(key: str, path: Path) -> None:
    before, keeps_no_bytecode = set(sys.modules) - {key}, sys.dont_write_bytecode
    module = sys.modules[key] = ModuleType(key)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # which would miss an edit within the same second
    importlib.invalidate_caches()
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except BaseException:
        del sys.modules[key]
        raise
    finally:
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = keeps_no_bytecode
        for name in set(sys.modules) - before:
            about = getattr(sys.modules[name], "__dict__", {})
            # A folder without __init__.py is a module with no file.
            file = Path(about.get("__file__") or next(iter(about.get("__path__") or ()), ""))
            top = path.parent / name.partition(".")[0]
            if file == path or file == top.with_suffix(".py") or file.is_relative_to(top):
                _loaded[name] = path.parent, file, _content(file)


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None
