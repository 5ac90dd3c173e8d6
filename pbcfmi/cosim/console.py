"""What OpenModelica's FMUs print. They write to C's standard output, past the FMI logger."""

import contextlib
import ctypes
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

_STANDARD_OUTPUT = 1
_LINE = re.compile(r"(LOG_\w+|stdout|assert|\|) *\| (\w+|\|) *\| (?:\| )*(.*)")
_PLACE = re.compile(r"\[(.*?):(\d+):\d+-\d+:\d+:\w+\]")
_ASSERT = re.compile(r'--> "(.*)"', re.S)
# The descriptor belongs to the whole process, so only one thread at a time may borrow it.
_borrowing = threading.RLock()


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
    if own_words := _ASSERT.search(text):
        text = own_words[1].rstrip(".")
    if place:
        file = re.split(r"[/\\]", place[1])[-1]
        text += f" ({file}, line {place[2]})."
    is_error = level in ("error", "assert") or (level == "debug" and "ASSERT" in stream.upper())
    return Printed(3 if is_error else 1 if level == "warning" or own_words else 0, text)
