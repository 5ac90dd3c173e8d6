"""The command line. Each command imports what it needs, so that `--help` is quick."""

import atexit
import gc
import importlib
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from pbcfmi.cli.parser import make_parser
from pbcfmi.core.errors import InputError, RunError, logger


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit 0: done; 1: the work failed; 2: bad input; 130: interrupted."""
    options = make_parser().parse_args(arguments)
    _set_up_process()
    try:
        home = options.command if options.command in ("check", "new", "setup", "tune") else "calls"
        return getattr(importlib.import_module(f"pbcfmi.cli.{home}"), options.command)(options) or 0
    except InputError as error:
        for mistake in error.args:
            logger.error("%s", mistake)
        return 2
    except RunError as error:
        logger.error("%s", error)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        remedy = "Free some space"
        if isinstance(error, PermissionError):
            place = f" ({error.filename2})" if error.filename2 else place
            remedy = "Close any program that has the file open"
        logger.error("%s%s. %s, or choose another folder.", error.strerror or error, place, remedy)
    except KeyboardInterrupt as error:
        logger.error("%s", str(error) or "interrupted.")
        return 130
    return 1


class _Notes(logging.Handler):
    """On standard error, so that standard output stays the command's result."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # A command may open one FMU several times, and each time would warn of the same.
        if record.getMessage() in self._shown:
            return
        self._shown.add(record.getMessage())
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        print(level + record.getMessage(), file=sys.stderr, flush=True)


def _set_up_process() -> None:
    logger.handlers = [h for h in logger.handlers if not isinstance(h, _Notes)] + [_Notes()]
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no γ
            stream.reconfigure(errors="replace")
    # The matrices are small, and idle BLAS threads only take cores from other work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A command is short, and searching the libraries' objects for garbage takes a tenth of it.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _as_interrupt)


def _as_interrupt(number: int, frame: Any) -> None:
    """A polite kill ends a run as Ctrl-C does, keeping the log."""
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(number, frame)
