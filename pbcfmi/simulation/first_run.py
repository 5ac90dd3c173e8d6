"""Making the first run after installing shorter, by compiling on a second core."""

import hashlib
import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pbcfmi.analysis import vector_field
from pbcfmi.control.sampled import slave
from pbcfmi.core import jit
from pbcfmi.core.storage import cache_folder
from pbcfmi.cosim import loop
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation import replay

_log = logging.getLogger("pbcfmi")


@contextmanager
def compiling_meanwhile(scenario: Scenario, compare: bool) -> Iterator[None]:
    """While the block builds the FMU and the loop, a child compiles the rest into Numba's cache."""
    marker = cache_folder() / f"compiled-{hashlib.sha256(__file__.encode()).hexdigest()[:12]}"
    if marker.exists() or not scenario.setup or (os.cpu_count() or 1) < 2:
        yield
        return
    _log.info("Compiling the simulator, which is needed only once after installing")
    parts: list[Callable[[], Any]] = [slave.run_parts]
    parts += [part.load for diagram in scenario.setup.diagrams for part in diagram.parts()]
    reference = [vector_field.rates, vector_field.controls]
    later = reference * (compare and not scenario.setup.is_extended) + parts
    names = [jit.name_of(loader) for loader in dict.fromkeys(later)]
    own = {"PYTHONPATH": os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command = [sys.executable, "-P", "-m", "pbcfmi.core.ahead", *names]
    with subprocess.Popen(command, env=os.environ | own, **quiet) as child:
        try:
            yield
            loop.advance()
            if compare:
                replay.by_series()
            for load in reversed(parts):  # from the other end, until the two meet
                load()
        except BaseException:
            child.kill()
            raise
    marker.touch()
