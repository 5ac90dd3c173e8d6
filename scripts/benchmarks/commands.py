"""Whole commands, and how their cost grows. Each function gives rows of (what, ratio, target)."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.cosim.simulation import simulate
from pbcfmi.export import builtin
from pbcfmi.platforms import host
from pbcfmi.scenario.scenario import read_scenario
from pbcfmi.scenario.tables import BUNDLED
from pbcfmi.scenario.wiring import wire

Row = tuple[str, float, str]

_IMPORTS = "import numpy, scipy.integrate, pandas, matplotlib.pyplot, numba, fmpy"
_QUIET = ("--no-compare", "--no-plot")


def least(action: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of a few runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def python(*arguments: Any) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def peak_memory(*arguments: Any) -> int:
    """Read inside the process, since getrusage would count this one's memory too."""
    program = (
        "from pbcfmi.cli import main; assert not main(); print(open('/proc/self/status').read())"
    )
    return int(python("-c", program, *arguments).partition("VmHWM:")[2].split()[0])


def whole_command(folder: Path) -> Iterator[Row]:
    imports = least(lambda: python("-c", _IMPORTS))
    for name in BUNDLED:
        command = ("-m", "pbcfmi", "run", name, "--out", folder / "run")
        yield (
            f"`run {name}` over the imports ({imports:.2f} s)",
            least(lambda c=command: python(*c)) / imports,
            "≤ 3",
        )


def growth(folder: Path) -> Iterator[Row]:
    def run(stop_time: float) -> float:
        changes = {"stop_time": stop_time, "log_interval": 1.5e-3}
        return least(
            lambda: pbcfmi.run(
                "boost-load-step", set=changes, compare=False, plot=False, out=folder / "run"
            )
        )

    yield "time of 30 million steps over 3 million", run(1500) / run(150), "≤ 11"
    command = ("run", "boost-load-step", "--out", folder / "run", *_QUIET)
    long = peak_memory(*command, "--set", "stop_time=1500", "--set", "log_interval=1.5ms")
    yield (
        "memory of 30 million steps with a million rows over a bundled run",
        long / peak_memory(*command),
        "≤ 1.5",
    )


def sweep(folder: Path) -> Iterator[Row]:
    def run(workers: int) -> float:
        vary = {"controller.K_P": "log:1e-7:1e-4:300"}
        return least(lambda: pbcfmi.sweep("boost-load-step", vary, workers=workers), 1)

    yield "speed of a 300-case sweep on two cores over one", run(1) / run(2), "≥ 1.6"


def grid(folder: Path) -> Iterator[Row]:
    def measure(count: int) -> tuple[float, float]:
        scenario = read_scenario(ring(count), exporter="builtin")
        source = scenario.origin.fmu
        build = least(lambda: builtin.export(source, folder / "grid.fmu", 2, [host()]), 1)
        system, ports = wire(scenario)
        return build, least(
            lambda: simulate(system, scenario.clock, list(ports.values()), lambda rows: None)
        )

    (small_build, small_run), (large_build, large_run) = measure(3), measure(30)
    yield (
        f"build time of 30 terminals ({large_build:.0f} s) over 3",
        large_build / small_build,
        "≤ 15",
    )
    yield "time per step of 30 terminals over 3", large_run / small_run, "≤ 15"


def ring(count: int) -> dict[str, Any]:
    names = [f"t{k}" for k in range(count)]
    cables = {f"c{k}": [names[k - 1], names[k]] for k in range(count)}
    powers = {name: {"P": (-1) ** k * 200e6} for k, name in enumerate(names[1:])}
    return {
        "stop_time": 3.0,
        "log_interval": 2e-4,
        "plant": {"model": "dc_grid", "terminals": names, "cables": cables},
        "controller": {"K_P": 2e-10, "K_I": 1e-8, "K_L": 5e10},
        "setpoint": {"t0": {"v": 775e3}, **powers},
        "event": [{"time": 0.5, "plant": {"t1": {"i_0": 200.0}}}],
    }
