"""Whole commands, and how their cost grows. Each function gives rows of (what, ratio)."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import tomli_w

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.core.platforms import host
from pbcfmi.fmi.simulation import simulate
from pbcfmi.modelica.builtin import exporter as builtin
from pbcfmi.modelica.source import LIBRARY
from pbcfmi.scenario.document import BUNDLED
from pbcfmi.simulation.wiring import wire

Row = tuple[str, float]

_IMPORTS = "import numpy, scipy.integrate, pandas, matplotlib.pyplot, fmpy"
_BUILTIN = ("--exporter", "builtin")
_QUIET = ("--no-compare", "--no-plot", *_BUILTIN)
_ROOT = LIBRARY.parents[1]
_CUK: dict[str, Any] = {
    "stop_time": 0.1,
    "step": 1e-5,
    "plant": {"modelica": str(_ROOT / "examples/cuk/Cuk.mo"), "controls": {"u": [0.1, 0.9]}},
    "controller": {"sampling": "centred", "estimator": 100},
    "setpoint": {"v_2": 36},
    "event": [{"time": 0.02, "plant": {"G_0": 0.15}}],
}
_SEPIC = _CUK | {
    "stop_time": 0.05,
    "plant": {"modelica": str(_ROOT / "tests/converters/Sepic.mo"), "controls": {"u": [0, 0.9]}},
    "controller": {"sampling": "centred", "delay": 1, "estimator": 1e3, "sensors": ["i_1", "v"]},
    "setpoint": {"v": 18},
    "event": [{"time": 0.005, "plant": {"G": 0.15}}],
}


def ratio(first: Callable[[], Any], second: Callable[[], Any], repeats: int) -> float:
    """Of their shortest times. They run in turns, so that a busy spell slows both."""
    times = [(timeit(first, number=1), timeit(second, number=1)) for _ in range(repeats)]
    best, other = map(min, zip(*times, strict=True))
    return best / other


def python(*arguments: Any, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    options: dict[str, Any] = {
        "capture_output": True,
        "text": True,
        # An installed package has its bytecode, as the libraries that it is compared with do.
        "env": os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment,
    }
    return subprocess.run(command, check=True, **options).stdout


def peak_memory(*arguments: Any) -> int:
    """Read inside the process, since getrusage would count this one's memory too."""
    program = (
        "from pbcfmi.cli import main; assert not main(); print(open('/proc/self/status').read())"
    )
    return int(python("-c", program, *arguments).partition("VmHWM:")[2].split()[0])


def whole_command(folder: Path) -> Iterator[Row]:
    for name in BUNDLED:
        run = partial(python, "-m", "pbcfmi", "run", name, "--out", folder / "run", *_BUILTIN)
        imports = partial(python, "-c", _IMPORTS)
        yield f"time of `run {name}` over the imports", ratio(run, imports, 5)


def answering(folder: Path) -> Iterator[Row]:
    """The cache is warm, since each command keeps its best time."""
    buck = _ROOT / "examples/circuit/buck.toml"
    imports = partial(python, "-c", "import numpy, scipy.linalg, pandas")

    def mistyped() -> None:
        with suppress(subprocess.CalledProcessError):
            python("-m", "pbcfmi", "run", buck, "--set", "plant.Rlaod=3")
            raise SystemExit("the mistyped key was not refused")

    commands = {
        "refusing a mistyped key": mistyped,
        "`check`": partial(python, "-m", "pbcfmi", "check", buck),
        "`run --no-plot`": partial(
            python, "-m", "pbcfmi", "run", buck, "--no-plot", "--out", folder / "run"
        ),
    }
    for what, command in commands.items():
        yield f"time of {what} of the README's buck over the imports", ratio(command, imports, 9)


def comparison(folder: Path) -> Iterator[Row]:
    options = {"controller.estimator": 20, "controller.limit.i_L": 90, "controller.ramp.v_C": 500}
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "boost": ("boost-load-step", {}),
        "with the estimator, a limit and a ramp": ("boost-load-step", options),
        "with PWM": ("boost-pwm", {}),
        "HVDC grid": ("hvdc-three-terminal", {}),
    }
    for what, (name, changes) in cases.items():
        run = partial(pbcfmi.run, name, set=changes, exporter="builtin")
        times = ratio(run, partial(run, compare=False), 5)
        yield f"time of a compared run over a bare one, {what}", times


def first_run(folder: Path) -> Iterator[Row]:
    def times(cache: Path) -> list[float]:
        empty = {"PBCFMI_CACHE": str(cache)}
        command = ("-m", "pbcfmi", "run", "boost-load-step", "--out", cache / "run", *_BUILTIN)
        run = partial(python, *command, **empty)
        return [timeit(run, number=1) for _ in range(2)]

    first, second = map(min, zip(*(times(folder / f"cache{k}") for k in range(3)), strict=True))
    yield "time of the first run after installing over the second", first / second


def growth(folder: Path) -> Iterator[Row]:
    def run(stop_time: float) -> Callable[[], Any]:
        changes = {"stop_time": stop_time, "log_interval": 1.5e-3}
        options = {"compare": False, "plot": False, "out": folder / "run", "exporter": "builtin"}
        return partial(pbcfmi.run, "boost-load-step", set=changes, **options)

    yield "time of 30 million steps over 3 million", ratio(run(1500), run(150), 3)
    command = ("run", "boost-load-step", "--out", folder / "run", *_QUIET)
    long = peak_memory(*command, "--set", "stop_time=1500", "--set", "log_interval=1.5ms")
    yield (
        "memory of 30 million steps with a million rows over a bundled run",
        long / peak_memory(*command),
    )


def sweep(folder: Path) -> Iterator[Row]:
    gains = {"controller.K_P": "log:1e-7:1e-4:300"}
    run = partial(pbcfmi.sweep, "boost-load-step", gains, exporter="builtin")
    speed = ratio(partial(run, workers=1), partial(run, workers=2), 2)
    yield "speed of a 300-case sweep on two cores over one", speed


def waiting(folder: Path) -> Iterator[Row]:
    """For `tune`, count the CPU time of whole commands, so that more cores would hide nothing."""

    def seconds(command: str, tables: dict[str, Any], *flags: str) -> float:
        (path := folder / "waiting.toml").write_text(tomli_w.dumps(tables))
        out = folder / ("tuned.toml" if command == "tune" else "run")
        times = []
        for _ in range(3):
            before = sum(os.times()[2:4])
            python("-m", "pbcfmi", command, path, *flags, "--out", out, *_BUILTIN)
            times.append(sum(os.times()[2:4]) - before)
        return min(times)

    cases = {"SEPIC": (_SEPIC, "plant.G=0.1:0.2"), "Ćuk": (_CUK, "plant.G_0=0.1:0.2")}
    for what, (tables, loads) in cases.items():
        times = seconds("tune", tables, "--range", loads) / seconds("run", tables)
        yield f"CPU time of `tune` over `run`, {what}", times

    # Noise, delay and sampling each miss this tolerance, so the search goes on as long as it may.
    noisy = _SEPIC | {"stop_time": 3.0, "sensor": {"noise": {"v": 0.01}}}
    failing, passing = (
        partial(pbcfmi.run, noisy | {"tolerance": own}, exporter="builtin") for own in (1e-4, 1.0)
    )
    times = ratio(failing, passing, 3) - 1
    yield "time of a failing run's search for a cause over the run", times


def grid(folder: Path) -> Iterator[Row]:
    builds, runs = [], []
    for count in (30, 3):
        scenario = prepare(ring(count), exporter="builtin")
        builds.append(partial(builtin.export, scenario.origin.fmu, folder / "g.fmu", 2, [host()]))
        system, ports = wire(scenario)
        runs.append(partial(simulate, system, scenario.clock, list(ports.values()), len))
    yield "build time of 30 terminals over 3", ratio(*builds, 2)
    yield "time per step of 30 terminals over 3", ratio(*runs, 7)


def openmodelica(folder: Path) -> Iterator[Row]:
    def builds(cache: Path) -> list[float]:
        command = ("-m", "pbcfmi", "build", "--exporter", "openmodelica", "--out", cache / "out")
        build = partial(python, *command, PBCFMI_CACHE=str(cache))
        models = (LIBRARY / "Plants/Buck.mo", _ROOT / "examples/cuk/Cuk.mo")
        return [timeit(partial(build, model), number=1) for model in models]

    first, second = map(min, zip(*(builds(folder / f"omc{k}") for k in range(2)), strict=True))
    yield "time of OpenModelica's build of another model over its first", second / first

    # Noise moves the control at every step, which Model Exchange takes as an event.
    changes = {"stop_time": 15, "sensor.noise.i_L": 1e-6}
    runs = []
    for exporter in ("openmodelica", "builtin"):
        scenario = prepare("boost-load-step", changes, exporter)
        system, ports = wire(scenario)
        runs.append(partial(simulate, system, scenario.clock, list(ports.values()), len))
    yield "time of a step on OpenModelica's FMU over the built-in one", ratio(*runs, 7)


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
