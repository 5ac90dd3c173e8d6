"""What one FMU instance logs."""

import contextlib
import ctypes
import logging
import re
import shutil
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2

from pbcfmi.cosim.variables import Variable

CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")

_MOST_WARNINGS = 10
_LETTERS = {"Real": "r", "Integer": "i", "Enumeration": "i", "Boolean": "b", "String": "s"}
# OpenModelica sends this by itself, before the message that says what is wrong.
_HEADING = re.compile(r"The following assertion has been violated [\w ]*at time \S+")
_log = logging.getLogger("pbcfmi")


class Messages:
    """Passes warnings on, and keeps the last errors to explain a failure."""

    def __init__(self, speaker: str, variables: Iterable[Variable], fmi: int) -> None:
        self.errors: deque[str] = deque(maxlen=3)
        self._speaker, self._warned = speaker, set[str]()
        self._proxy: ctypes.CDLL | None = None
        self._names: dict[str, str] = {"": "#"}
        for v in variables:
            letter = _LETTERS.get(v.type, "") if fmi == 2 else ""
            self._names.setdefault(
                f"{letter}{v.reference}", v.name.partition("[")[0] if v.size > 1 else v.name
            )

    def hear(self, status: int, message: bytes | None) -> None:
        if not status:
            return
        text = (message or b"").decode(errors="replace").strip()
        # FMI writes a variable as #r4# or #4#, and a number sign as ##.
        text = re.sub(r"#([ribs]?\d+|)#", lambda found: self._names.get(found[1], found[0]), text)
        # That is OpenModelica's name for an output that is a state.
        text = text.replace("$outputAlias_", "")
        if _HEADING.fullmatch(text):
            return
        if status > 1:
            if text not in self.errors:
                self.errors.append(text)
        elif len(self._warned) < _MOST_WARNINGS and text not in self._warned:
            self._warned.add(text)
            _log.warning("%s: %s", self._speaker, text)

    def fmi2_callbacks(self, scratch: Path) -> Any:
        """FMI 2.0 logs by printf formats, which ctypes cannot take. FMPy has a proxy in C.

        That keeps a single logger in a global, so each instance loads a copy of its own.
        """
        callbacks = fmi2.fmi2CallbackFunctions()
        self._logger = callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
            lambda _, __, status, ___, text: self.hear(status, text)
        )
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
        name = f"logging{fmpy.sharedLibraryExtension}"
        original = Path(fmpy.__file__).parent / "logging" / fmpy.platform / name
        with contextlib.suppress(OSError):  # not on every platform
            self._proxy = ctypes.CDLL(str(shutil.copy(original, scratch / f"pbcfmi-{name}")))
            self._proxy.addLoggerProxy(ctypes.byref(callbacks))
        return callbacks

    def close(self) -> None:
        if self._proxy:
            fmpy.freeLibrary(self._proxy._handle)
