"""Export by OpenModelica: through OMPython, or by a script where that cannot work."""

import contextlib
import importlib.util
import logging
import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pbcfmi.errors import InputError, RunError
from pbcfmi.export.source import Source

TIMEOUT = 600.0
_START_TIMEOUT = 30.0


def find_omc() -> Path | None:
    """The compiler, looked for where OMPython looks."""
    home = os.environ.get("OPENMODELICAHOME")
    found = (home and shutil.which("omc", path=Path(home, "bin"))) or shutil.which("omc")
    return Path(found) if found else None


def require_omc() -> Path:
    if omc := find_omc():
        return omc
    raise InputError(
        "OpenModelica was asked for, but its compiler omc is not on PATH. Install it from "
        "https://openmodelica.org/download, or use --exporter builtin."
    )


def export(source: Source, target: Path) -> None:
    """Build FMI 2.0 for this machine. CVODE, since the default is one Euler step per step."""
    omc = require_omc()
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as name:
        folder = Path(name, "build")
        folder.mkdir()
        statements = [f"loadFile({_quote(entry)})" for entry in source.write(Path(name, "source"))]
        statements += [
            f"cd({_quote(folder)})",
            'setCommandLineOptions("--fmiFlags=s:cvode")',
            f'buildModelFMU({source.model}, version="2.0", fmuType="me_cs", '
            f'fileNamePrefix="{source.name}", platforms={{"static"}})',
        ]
        # As root, omc refuses to be a server, and OMPython would wait out its time-out.
        if _is_root() or not importlib.util.find_spec("OMPython"):
            errors = _run_script(omc, statements, folder)
        else:
            errors = _run_session(omc, statements)
        # omc reports success even when the build failed, so the file decides.
        built = folder / f"{source.name}.fmu"
        if not built.is_file():
            raise RunError(
                f"OpenModelica could not export {source.model}:\n"
                f"{errors.replace(name, '') or 'It wrote no FMU and gave no reason.'}\n"
                "Correct the model, or try --exporter builtin."
            )
        shutil.copyfile(built, target)


def _is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def _quote(path: Path) -> str:
    return '"' + path.as_posix().replace("\\", "\\\\").replace('"', '\\"') + '"'


def _timed_out() -> RunError:
    return RunError(f"OpenModelica did not finish in {TIMEOUT:g} s. Try --exporter builtin.")


def _run_script(omc: Path, statements: Sequence[str], folder: Path) -> str:
    script = folder / "build.mos"
    script.write_text("".join(f"{s};\ngetErrorString();\n" for s in statements), encoding="utf-8")
    try:
        done = subprocess.run(
            [omc, script.name],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise _timed_out() from None
    lines = (done.stdout + done.stderr).replace("\\n", "\n").splitlines()
    said = (line.strip().strip('"') for line in lines)
    return "\n".join(s for s in said if s not in ("", "true", "false", folder.as_posix()))


def _run_session(omc: Path, statements: Sequence[str]) -> str:
    import OMPython

    # Its exceptions carry everything that it would also print.
    logging.getLogger("OMPython").addHandler(logging.NullHandler())
    try:
        session = OMPython.OMCSessionLocal(timeout=_START_TIMEOUT, omhome=omc.parents[1])
    except OMPython.OMSessionException as error:
        raise RunError(f"OpenModelica did not start: {error}. Try --exporter builtin.") from None
    errors: list[str] = []

    def converse() -> None:
        try:
            for statement in statements:
                if session.sendExpression(statement) is False:
                    errors.append(f"{statement} failed.")
                    return
        except OMPython.OMSessionException as error:
            errors.append(_readable(str(error)))
        finally:
            with contextlib.suppress(OMPython.OMSessionException):
                session.sendExpression("quit()")

    # OMPython's own time-out ends at the connection: it waits for a reply for ever.
    thread = threading.Thread(target=converse, daemon=True)
    thread.start()
    thread.join(TIMEOUT)
    if thread.is_alive():
        process: Any = getattr(session, "_omc_process", None)
        if process:
            process.kill()
        raise _timed_out()
    return "\n".join(errors)


def _readable(report: str) -> str:
    """From "00: [syntax:error:2] [file:false:1:15:1:15] text" to "file:1:15: text"."""
    entry = r"\[\w+:error:\d+\] \[(.*?):(?:true|false):(\d+):(\d+):\d+:\d+\] (.*?)(?=\n\d\d: \[|\Z)"
    lines = [
        f"{file}:{line}:{column}: {text}" if file else text
        for file, line, column, text in re.findall(entry, report, re.S)
    ]
    return "\n".join(lines) or report
