"""FMUs made by PythonFMU run in this interpreter, and need keeping apart from each other."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from pathlib import Path

MARKER = "resources/slavemodule.txt"


@contextlib.contextmanager
def own_modules(folder: Path) -> Iterator[None]:
    """Around instantiation: the FMU imports its own modules, though others had the same names."""
    if not (folder / MARKER).is_file():
        yield
        return
    main, resources = (folder / MARKER).read_text().strip(), folder / "resources"
    names = {path.stem for path in resources.glob("*.py")}
    hidden = {name: sys.modules.pop(name) for name in names & sys.modules.keys()}
    try:
        yield
    finally:
        if main in sys.modules:
            keep_alive(vars(sys.modules[main]))
        for name, module in list(sys.modules.items()):
            if Path(getattr(module, "__dict__", {}).get("__file__") or "").is_relative_to(
                resources
            ):
                del sys.modules[name]
        sys.modules.update(hidden)


def forget(folder: Path) -> None:
    sys.path[:] = [entry for entry in sys.path if not Path(entry).is_relative_to(folder)]


def keep_alive(namespace: dict) -> None:
    """Each instantiation drops a reference to the slave's globals that PythonFMU 0.7 never took.

    Unless that is made good, the interpreter crashes at a later garbage collection.
    """
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(namespace))
