"""What an FMU logs, and what OpenModelica's FMUs print past the FMI logger."""

import contextlib
import ctypes
import os
import re
import shutil
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
from fmpy import fmi2

from pbcfmi.core.errors import logger
from pbcfmi.fmi.variables import Variable

CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")

_MOST_WARNINGS = 10
_LETTERS = {"Real": "r", "Integer": "i", "Enumeration": "i", "Boolean": "b", "String": "s"}
# OpenModelica sends this by itself, before the message that says what is wrong.
_HEADING = re.compile(r"The following assertion has been violated [\w ]*at time \S+")
_STANDARD_OUTPUT = 1
_LINE = re.compile(r"(LOG_\w+|stdout|assert|\|) *\| (\w+|\|) *\| (?:\| )*(.*)")
_PLACE = re.compile(r"\[(.*?):(\d+):\d+-\d+:\d+:\w+\]")
_ASSERT = re.compile(r'--> "(.*)"', re.S)
# The descriptor belongs to the whole process, so only one thread at a time may borrow it.
_borrowing = threading.RLock()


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
        text = re.sub(r"#([ribs]?\d+|)#", lambda match: self._names.get(match[1], match[0]), text)
        # That is OpenModelica's name for an output that is a state.
        text = text.replace("$outputAlias_", "")
        if _HEADING.fullmatch(text):
            return
        if status > 1:
            if text not in self.errors:
                self.errors.append(text)
        elif len(self._warned) < _MOST_WARNINGS and text not in self._warned:
            self._warned.add(text)
            logger.warning("%s: %s", self._speaker, text)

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


class Printed(NamedTuple):
    status: int
    """As in FMI: 0 for information, 1 for a warning and 3 for an error."""
    text: str


@contextlib.contextmanager
def captured(hear: Callable[[list[Printed]], None]) -> Iterator[None]:
    """Keep what C code prints off the standard output, and give it to `hear` afterwards."""
    libc = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with _borrowing, tempfile.TemporaryFile() as file:
        libc.fflush(None)
        original = os.dup(_STANDARD_OUTPUT)
        try:
            with _python_printing_to(original):
                os.dup2(file.fileno(), _STANDARD_OUTPUT)
                yield
        finally:
            libc.fflush(None)
            os.dup2(original, _STANDARD_OUTPUT)
            os.close(original)
            file.seek(0)
            if text := file.read().decode(errors="replace"):
                hear(_messages(text))


@contextlib.contextmanager
def _python_printing_to(descriptor: int) -> Iterator[None]:
    """Let the print() of a Python slave go where it always does."""
    usual = sys.__stdout__
    if usual is None or sys.stdout is not usual:
        yield
        return
    usual.flush()
    with (
        open(descriptor, "w", 1, usual.encoding, usual.errors, closefd=False) as stream,
        contextlib.redirect_stdout(stream),
    ):
        yield


def _messages(text: str) -> list[Printed]:
    """Read lines of the form `stream | level | text`. A bar in place of the stream continues."""
    blocks: list[tuple[str, str, list[str]]] = []
    for line in text.splitlines():
        if not (match := _LINE.fullmatch(line)):
            print(line, file=sys.stderr)  # from a model's external C code
        elif match[2] == "|" and blocks:
            blocks[-1][2].append(match[3])
        else:
            blocks.append((match[1], match[2], [match[3]]))
    return [_message(*block) for block in blocks]


def _message(stream: str, level: str, lines: list[str]) -> Printed:
    place = _PLACE.fullmatch(lines[0])
    text = " ".join(line.strip() for line in lines[1 if place else 0 :])
    if assertion := _ASSERT.search(text):
        text = assertion[1].rstrip(".")
    if place:
        file = re.split(r"[/\\]", place[1])[-1]
        text += f" ({file}, line {place[2]})."
    is_error = level in ("error", "assert") or (level == "debug" and "ASSERT" in stream.upper())
    return Printed(3 if is_error else 1 if level == "warning" or assertion else 0, text)
