"""Classes that a scenario names as "module:Class"."""

import contextlib
import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

from pbcfmi.errors import InputError, suggest


def module_file(name: str, folder: Path) -> Path | None:
    """The module's file, if it lies beside the scenario and is not an installed one."""
    path = folder.joinpath(*name.rpartition(":")[0].removesuffix(".py").split("."))
    return file if (file := path.with_name(f"{path.name}.py")).is_file() else None


def load_class(name: str, folder: Path) -> type:
    module_name, _, class_name = name.rpartition(":")
    with blaming(f"importing {module_name}"):
        if path := module_file(name, folder):
            # Named by path and content, so that two scenarios may each have a model.py.
            source = path.read_bytes()
            key = f"pbcfmi_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
            if key not in sys.modules:
                _execute(key, path, source)
            module = sys.modules[key]
        elif importlib.util.find_spec(module_name.partition(".")[0]):
            module = importlib.import_module(module_name)
        else:
            raise InputError(
                f"no module is named '{module_name}'. Put {module_name}.py beside the scenario."
            )
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if class_name not in classes:
        raise InputError(
            f"{module_name} has no class '{class_name}'. {suggest(class_name, classes)}"
        )
    return classes[class_name]


@contextlib.contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an exception in a user's code into one message that says where it arose."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(place.filename).is_relative_to(Path(__file__).parents[1])
        where = "" if ours else f" ({place.filename}:{place.lineno})"
        raise InputError(
            f"{what} failed with {type(error).__name__}: {error}{where}. Correct it."
        ) from error


def _execute(key: str, path: Path, source: bytes) -> None:
    module = sys.modules[key] = type(sys)(key)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[key]
        raise
    finally:
        sys.path.remove(str(path.parent))
