"""One loaded FMU instance, through FMPy, with FMI 2.0 and 3.0 made alike."""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from fmpy import fmi2, fmi3

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Clock
from pbcfmi.fmi import messages
from pbcfmi.fmi.archive import MODEL_EXCHANGE, Archive
from pbcfmi.fmi.messages import CATEGORIES, Messages
from pbcfmi.fmi.slave import address
from pbcfmi.fmi.variables import Variable

_CLASSES = {
    (2, False): fmi2.FMU2Slave,
    (2, True): fmi2.FMU2Model,
    (3, False): fmi3.FMU3Slave,
    (3, True): fmi3.FMU3Model,
}
MARKER = "resources/slavemodule.txt"


def is_fatal(error: Exception) -> bool:
    """Return whether FMPy raised it for the status after which FMI allows no call at all."""
    return getattr(error, "status", None) == fmi2.fmi2Fatal


class Instance:
    """Freed, with its unpacked folder, when `stack` closes."""

    def __init__(self, stack: ExitStack, archive: Archive, interface: str) -> None:
        self.archive, self.fmi = archive, archive.fmi
        identifier = archive.interfaces[interface].modelIdentifier
        self.messages = Messages(identifier, archive.variables.values(), self.fmi)
        self.running = False
        """Whether it is in a state in which FMI allows it to be terminated."""
        self.fatal = False
        self.terminated = np.zeros(1, np.int32)
        """It becomes 1 when the model of an OpenModelica FMU calls terminate()."""
        self._arrays: dict[int, list[Any]] = {}

        scratch = tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True)
        self._folder = folder = Path(stack.enter_context(scratch))
        stack.callback(forget, folder)
        library = folder / archive.binary(identifier)
        archive.unpack(folder)
        try:
            with contextlib.chdir(library.parent):  # FMPy would stay there if loading failed
                self.api = _CLASSES[self.fmi, interface == MODEL_EXCHANGE](
                    guid=archive.description.guid,
                    modelIdentifier=identifier,
                    unzipDirectory=str(folder),
                    libraryPath=str(library),
                )
        except Exception as error:  # FMPy raises plain exceptions
            cause = str(error).replace(f"{folder}{os.sep}", "")
            raise InputError(
                f"{archive.path}: {cause}. Export it again for this machine."
            ) from None
        stack.callback(self._close)
        if archive.by_openmodelica:
            self._catch_terminate()

    def instantiate(self) -> None:
        """With only warnings and errors logged, since some FMUs would trace every call."""
        if self.fmi == 2:
            listener = {"callbacks": self.messages.fmi2_callbacks(self._folder)}
        else:
            listener = {"logMessage": lambda _, status, __, text: self.messages.hear(status, text)}
        with isolated_modules(self._folder):
            try:
                self.api.instantiate(**listener)
            except Exception:  # it may say why only if logging is on
                self.api.instantiate(loggingOn=True, **listener)
            declared = [category.name for category in self.archive.description.logCategories]
            if wanted := [name for name in CATEGORIES if name in declared]:
                self.api.setDebugLogging(True, wanted)

    def configure(self, values: Mapping[str, Any], changing: Iterable[Variable]) -> None:
        """Set all that FMI takes before initialisation. `changing` will be set later."""
        given = [(self.archive.variables[name], value) for name, value in values.items()]
        if structure := [pair for pair in given if pair[0].causality == "structuralParameter"]:
            self._remember(variable for variable, _ in structure)
            self.api.enterConfigurationMode()
            self.set(structure)
            self.api.exitConfigurationMode()
        self._remember([*changing, *(variable for variable, _ in given)])
        # FMI 2.0 takes inputs only once initialisation has begun, and guesses only before.
        self.set(p for p in given if p[0].causality not in ("input", "structuralParameter"))

    def enter_initialisation(self, clock: Clock, tolerance: float) -> None:
        times = {"tolerance": tolerance, "startTime": clock.start}
        if self.fmi == 2:
            self.api.setupExperiment(**times)
        self.api.enterInitializationMode(**(times if self.fmi == 3 else {}))

    def exit_initialisation(self) -> None:
        self.api.exitInitializationMode()
        self.running = True

    def get(self, variables: Sequence[Variable]) -> list[Any]:
        one_each = {variable.reference: variable for variable in variables if variable.size > 1}
        arrays = {reference: self._get_whole(v) for reference, v in one_each.items()}
        return [
            (arrays[v.reference] if v.size > 1 else self._get_whole(v))[v.index] for v in variables
        ]

    def set(self, pairs: Iterable[tuple[Variable, Any]]) -> None:
        calls = {}
        for variable, value in pairs:
            whole = self._arrays[variable.reference] if variable.size > 1 else [None]
            whole[variable.index] = variable.fitted(value)
            calls[self._type(variable), variable.reference] = whole
        for (kind, reference), whole in calls.items():
            getattr(self.api, f"set{kind}")([reference], whole)

    def address(self, name: str, name_in_3: str | None = None) -> int:
        """Return the address of an FMI function, which is named without its prefix."""
        chosen = name_in_3 if name_in_3 and self.fmi == 3 else name
        return address(getattr(self.api.dll, f"fmi{self.fmi}{chosen}"))

    def _catch_terminate(self) -> None:
        """Replace the function that OpenModelica calls for terminate(), which would crash."""
        self._on_terminate = ctypes.CFUNCTYPE(None)(lambda: self.terminated.fill(1))
        with contextlib.suppress(ValueError):  # the FMU does not export the pointer
            pointer = ctypes.c_void_p.in_dll(self.api.dll, "omc_terminate")
            pointer.value = address(self._on_terminate)

    def _release_its_thread_key(self) -> None:
        """OpenModelica creates a thread key for each instance, and never deletes it.

        A process has only about 1000 keys. Past those, the FMU would overwrite Python's own.
        """
        if os.name == "posix" and self.api.component:
            with contextlib.suppress(ValueError):  # the FMU does not export its key
                kind = ctypes.c_ulong if sys.platform == "darwin" else ctypes.c_uint
                if (key := kind.in_dll(self.api.dll, "mmc_thread_data_key")).value:
                    ctypes.CDLL(None).pthread_key_delete(key)

    def _remember(self, variables: Iterable[Variable]) -> None:
        """An array is set whole, and during a run FMI allows no get after a set."""
        for variable in variables:
            if variable.size > 1 and variable.reference not in self._arrays:
                self._arrays[variable.reference] = self._get_whole(variable)

    def _get_whole(self, variable: Variable) -> list[Any]:
        size = [variable.size] if variable.size > 1 else []
        return list(getattr(self.api, f"get{self._type(variable)}")([variable.reference], *size))

    def _type(self, variable: Variable) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self.fmi == 2 else "Int64"
        return variable.type

    def _close(self) -> None:
        if self.fatal:  # FMI allows no call after that
            return
        prints = self.archive.by_openmodelica
        with messages.captured(lambda _: None) if prints else contextlib.nullcontext():
            if self.running:
                try:
                    self.api.terminate()
                except Exception as error:  # the results are already in
                    if is_fatal(error):
                        return
            if self.api.component:
                getattr(self.api, f"fmi{self.fmi}FreeInstance")(self.api.component)
        if self.archive.by_openmodelica:
            self._release_its_thread_key()
        # A library that embeds Python crashes the process if it is unloaded.
        if not self.archive.has(MARKER):
            self.api.freeLibrary()
            self.messages.close()


@contextlib.contextmanager
def isolated_modules(folder: Path) -> Iterator[None]:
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
