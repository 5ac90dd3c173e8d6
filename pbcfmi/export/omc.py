"""Running OpenModelica's compiler: through OMPython, or by a script where that cannot work."""

import contextlib
import importlib.util
import logging
import os
import re
import subprocess
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pbcfmi.base.errors import RunError

TIMEOUT = 600.0
_START_TIMEOUT = 30.0


def run(omc: Path, statements: Sequence[str], folder: Path) -> str:
    """Returns what it had to say."""
    # As root, omc refuses to be a server. OMPython can start only HOME/bin/omc.
    if _is_root() or omc.parent.name != "bin" or not importlib.util.find_spec("OMPython"):
        return _run_script(omc, statements, folder)
    return _run_session(omc, statements)


def _is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def _timed_out() -> RunError:
    return RunError(f"OpenModelica did not finish in {TIMEOUT:g} s. Try --exporter builtin.")


def _died(code: int, said: str) -> RunError:
    how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
    return RunError(
        f"OpenModelica's omc {how} before it was done.{f' It said: {said[-2000:]}' * bool(said)}\n"
        "Check that `omc --version` works and that memory is free, or try --exporter builtin."
    )


def _run_script(omc: Path, statements: Sequence[str], folder: Path) -> str:
    script, output = folder / "build.mos", folder / "build.out"
    script.write_text("".join(f"{s};\ngetErrorString();\n" for s in statements), encoding="utf-8")
    # Into a file, since a compiler that outlives omc would hold a pipe open.
    with output.open("wb") as file:
        try:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            code = subprocess.call([omc, script.name], cwd=folder, timeout=TIMEOUT, **streams)
        except subprocess.TimeoutExpired:
            raise _timed_out() from None
        except OSError as error:
            raise RunError(
                f"{omc} cannot start: {error.strerror}. Try --exporter builtin."
            ) from None
    lines = output.read_text("utf-8", "replace").replace("\\n", "\n").splitlines()
    values = ("", "true", "false", folder.as_posix())
    said = "\n".join(s for s in (line.strip().strip('"') for line in lines) if s not in values)
    if code and not any(folder.glob("*.fmu")):
        raise _died(code, said)
    return said


def _run_session(omc: Path, statements: Sequence[str]) -> str:
    import OMPython

    # Its exceptions carry everything that it would also print.
    logging.getLogger("OMPython").addHandler(logging.NullHandler())
    sessions, said, done = [], [], threading.Event()

    class Watched(OMPython.OMCSessionLocal):
        """Known here while it starts, since omc may die then too."""

        def __init__(self, **options: Any) -> None:
            sessions.append(self)
            super().__init__(**options)

    def converse() -> None:
        try:
            session = Watched(timeout=_START_TIMEOUT, omhome=omc.parents[1])
            for statement in statements:
                if session.sendExpression(statement) is False:
                    said.append(f"{statement} failed.")
                    break
        except Exception as error:  # OMPython's own, or those of starting a process
            said.append(_readable(str(error)))
        finally:
            done.set()

    # OMPython waits for a reply for ever, even from a process that is gone.
    threading.Thread(target=converse, daemon=True).start()
    deadline = time.monotonic() + TIMEOUT
    while not done.wait(0.05):
        process = getattr(sessions[0], "_omc_process", None) if sessions else None
        if process and process.poll() is not None:
            raise _died(process.returncode, sessions[0].get_log().strip())
        if time.monotonic() > deadline:
            if process:
                process.kill()
            raise _timed_out()
    with contextlib.suppress(Exception):  # it may never have started
        sessions[0].sendExpression("quit()")
    return "\n".join(said)


def _readable(report: str) -> str:
    """From "00: [syntax:error:2] [file:false:1:15:1:15] text" to "file:1:15: text"."""
    entry = r"\[\w+:error:\d+\] \[(.*?):(?:true|false):(\d+):(\d+):\d+:\d+\] (.*?)(?=\n\d\d: \[|\Z)"
    lines = [
        f"{file}:{line}:{column}: {text}" if file else text
        for file, line, column, text in re.findall(entry, report, re.S)
    ]
    return "\n".join(lines) or report
