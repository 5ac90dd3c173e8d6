"""Running OpenModelica's compiler: through OMPython, or by a script where that cannot work."""

import contextlib
import importlib.util
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from pbcfmi.core.errors import RunError
from pbcfmi.modelica.openmodelica.location import environment

TIMEOUT = 600.0

_OUTPUT = "omc.out"

Found = TypeVar("Found")


def run(omc: Path, statements: Sequence[str], folder: Path) -> str:
    """Execute statements of omc's scripting language in `folder`, and return its messages."""
    lines = [f"{statement}; getErrorString()" for statement in statements]
    # As root, omc refuses to be a server.
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    if is_root or not importlib.util.find_spec("OMPython"):
        replies = _run_script(omc, lines, folder)
    else:
        replies = _run_session(omc, lines, folder)
    return _messages(replies)


def quoted(text: str | Path) -> str:
    """Return the text as a Modelica string."""
    plain = text.as_posix() if isinstance(text, Path) else text
    return '"' + plain.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _run_script(omc: Path, lines: Sequence[str], folder: Path) -> str:
    (folder / "build.mos").write_text("".join(f"{line};\n" for line in lines), encoding="utf-8")
    with _started(omc, ["build.mos"], folder) as process:
        _wait(process, folder, until=lambda: process.poll() == 0)
    return _output(folder)


def _run_session(omc: Path, lines: Sequence[str], folder: Path) -> str:
    import OMPython

    def announced() -> re.Match[str] | None:
        return re.search(r"server port in file: (.*)\n", _output(folder) + "\n")

    replies, done = list[str](), threading.Event()

    def converse(port: str) -> None:
        try:
            session = OMPython.OMCSessionPort(port)
            with contextlib.suppress(OSError):  # it opens an empty log in the temporary folder
                session._omc_logfile.unlink()
            replies.extend(session.sendExpression(line, parsed=False) for line in lines)
            session.sendExpression("quit()")
        except OMPython.OMSessionException as error:
            replies.append(f'"Error: {error}"')
        finally:
            done.set()

    # We start the server ourselves, because OMPython cannot give it an environment of its own.
    with _started(omc, ["--interactive=zmq", "-z=pbcfmi"], folder) as process:
        port_file = _wait(process, folder, until=announced)[1]
        # OMPython waits for a reply for ever, even from a process that is gone.
        port = Path(port_file).read_text(encoding="utf-8").strip()
        threading.Thread(target=converse, args=[port], daemon=True).start()
        _wait(process, folder, until=done.is_set)
    return "\n".join(replies)


@contextlib.contextmanager
def _started(omc: Path, arguments: list[str], folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    # Its output goes into a file, since a C compiler that outlives omc would hold a pipe open.
    with (folder / _OUTPUT).open("wb") as output:
        try:
            process = subprocess.Popen(
                [omc, "--locale=C", *arguments],
                cwd=folder,
                env=environment(omc, folder) | {"TMPDIR": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"{omc} cannot start: {error.strerror}.") from None
    try:
        yield process
    finally:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # its compilers must end with it
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()


def _wait(
    process: subprocess.Popen[bytes], folder: Path, until: Callable[[], Found | None]
) -> Found:
    """Wait for `until` to return something, unless omc dies or takes too long."""
    deadline = time.monotonic() + TIMEOUT
    while True:
        code = process.poll()
        time.sleep(0.02)
        if outcome := until():
            return outcome
        if code is not None:
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            raise RunError(
                f"OpenModelica's omc {how} before it was done. Check that `omc --version` works "
                f"and that memory is free.\n{_output(folder)[-2000:]}".strip()
            )
        if time.monotonic() > deadline:
            raise RunError(f"OpenModelica did not finish in {TIMEOUT:g} s.")


def _output(folder: Path) -> str:
    return (folder / _OUTPUT).read_text("utf-8", "replace")


def _messages(replies: str) -> str:
    """Keep the replies of getErrorString(), and drop the values of the statements."""
    strings = re.findall(r'(?ms)^"(.*?)"$', replies)
    messages = (text for text in strings if re.search("Error|Warning|Notification", text))
    return "\n".join(text.replace('\\"', '"').strip() for text in messages)
