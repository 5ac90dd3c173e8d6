"""One loaded FMU instance, through FMPy, with FMI 2.0 and 3.0 made alike."""

import contextlib
import ctypes
import logging
import os
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fmpy import calloc, fmi2, fmi3, free

from pbcfmi.cosim import python_fmu
from pbcfmi.cosim.archive import Archive, Variable
from pbcfmi.errors import InputError
from pbcfmi.timing import Clock

_TOLERANCE = 1e-8
_CLASSES = {
    (2, False): fmi2.FMU2Slave,
    (2, True): fmi2.FMU2Model,
    (3, False): fmi3.FMU3Slave,
    (3, True): fmi3.FMU3Model,
}
_log = logging.getLogger("pbcfmi")


class Instance:
    """Freed, with its unpacked folder, when `stack` closes."""

    def __init__(self, stack: ExitStack, archive: Archive, interface: Any, messages: deque) -> None:
        self.fmi, self.messages = archive.fmi, messages
        self.running = False
        """Whether it is in a state in which FMI allows it to be terminated."""
        self.fatal = False
        self._noisy = "OpenModelica" in (archive.description.generationTool or "")
        # A library that embeds Python crashes the process if it is unloaded.
        self._unload = not archive.has(python_fmu.MARKER)
        self._warned: set[str] = set()

        scratch = tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True)
        self._folder = folder = Path(stack.enter_context(scratch))
        stack.callback(python_fmu.forget, folder)
        library = folder / archive.binary(interface.modelIdentifier)
        archive.unpack(folder)
        is_exchange = interface is archive.description.modelExchange
        try:
            with contextlib.chdir(library.parent):  # FMPy would stay there if loading failed
                self.api = _CLASSES[self.fmi, is_exchange](
                    guid=archive.description.guid,
                    modelIdentifier=interface.modelIdentifier,
                    unzipDirectory=str(folder),
                    libraryPath=str(library),
                    requireFunctions=False,
                )
        except Exception as error:  # FMPy raises plain exceptions
            cause = str(error).replace(f"{folder}{os.sep}", "")
            raise InputError(
                f"{archive.path}: {cause}. Export it again for this machine."
            ) from None
        stack.callback(self._close)

    def instantiate(self) -> None:
        with self.quiet(), python_fmu.own_modules(self._folder):
            if self.fmi == 3:
                self.api.instantiate(
                    logMessage=lambda _, status, __, text: self._hear(status, text)
                )
                return
            callbacks = fmi2.fmi2CallbackFunctions()
            callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
                lambda _, __, status, ___, text: self._hear(status, text)
            )
            callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
            callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
            self._logger = callbacks.logger
            _format_messages(callbacks)
            self.api.instantiate(callbacks=callbacks)

    def enter_initialisation(self, clock: Clock) -> None:
        times = {"tolerance": _TOLERANCE, "startTime": clock.start}
        with self.quiet():
            if self.fmi == 2:
                self.api.setupExperiment(**times)
            self.api.enterInitializationMode(**(times if self.fmi == 3 else {}))

    def exit_initialisation(self) -> None:
        with self.quiet():
            self.api.exitInitializationMode()
        self.running = True

    def get(self, variable: Variable) -> Any:
        return self._get_all(variable)[variable.index]

    def set(self, variable: Variable, value: Any) -> None:
        if variable.type == "Boolean":
            value = bool(value)
        elif variable.is_number and not variable.type.startswith(("Real", "Float")):
            value = round(value)
        values = self._get_all(variable) if variable.size > 1 else [value]
        values[variable.index] = value
        getattr(self.api, f"set{self._type(variable)}")([variable.reference], values)

    @contextlib.contextmanager
    def quiet(self) -> Iterator[None]:
        """OpenModelica's solver prints to C's standard output, past the FMI logger."""
        if not self._noisy:
            yield
            return
        libc = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        libc.fflush(None)
        saved = os.dup(1)
        try:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), 1)
            yield
        finally:
            libc.fflush(None)
            os.dup2(saved, 1)
            os.close(saved)

    def _get_all(self, variable: Variable) -> list[Any]:
        size = [variable.size] if variable.size > 1 else []
        return list(getattr(self.api, f"get{self._type(variable)}")([variable.reference], *size))

    def _type(self, variable: Variable) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self.fmi == 2 else "Int64"
        return variable.type

    def _hear(self, status: int, message: bytes | None) -> None:
        text = (message or b"").decode(errors="replace").strip()
        if status > 1:
            self.messages.append(text)
        elif status == 1 and len(self._warned) < 10 and text not in self._warned:
            self._warned.add(text)
            _log.warning("%s: %s", self.api.modelIdentifier, text)

    def _close(self) -> None:
        if self.fatal:  # FMI allows no call after that
            return
        with self.quiet():
            if self.running:
                with contextlib.suppress(Exception):  # the results are already in
                    self.api.terminate()
            if self.api.component:
                getattr(self.api, f"fmi{self.fmi}FreeInstance")(self.api.component)
        if self._unload:
            self.api.freeLibrary()


def _format_messages(callbacks: Any) -> None:
    """FMI 2.0 logs by printf formats, which ctypes cannot take; FMPy has a proxy in C."""
    with contextlib.suppress(ImportError, OSError):  # not on every platform
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
