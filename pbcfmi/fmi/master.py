"""The master, for use alone with any FMUs and Python slaves."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, Interrupted, RunError, suggest
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.core.units import to_si
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.slave import PythonSlave
from pbcfmi.fmi.system import Port, System


class Master:
    """Steps FMUs and Python slaves on a grid of `step` seconds. Ports are named "slave.port".

    Args:
        step: The time between two samples, in s or as a text such as "50 us".
        order: In "gauss-seidel" order, each slave sees the newest outputs of those added before
            it. In "jacobi" order, all take their inputs before any steps.

    Examples:
        >>> class Gain:
        ...     inputs, outputs = ["x"], ["y"]
        ...
        ...     def step(self, t, h, x):
        ...         return 2 * x
        >>> master = Master(0.5)
        >>> master.add("gain", Gain())
        >>> master.drive("gain.x", [0, 1], [0, 3], interpolation="linear")
        >>> master.run(1)["gain.y"].tolist()
        [0.0, 3.0, 6.0]
    """

    def __init__(self, step: float | str, *, order: str = "gauss-seidel") -> None:
        self._jacobi = _is_second(order, "order", ("gauss-seidel", "jacobi"))
        self._step, self._system = to_si(step, "s"), System()

    def add(
        self,
        name: str,
        slave: Any,
        *,
        values: Mapping[str, Any] | None = None,
        every: int = 1,
        interface: str | None = None,
        solver_tolerance: float | None = None,
    ) -> None:
        """Add an FMU by its path, or a Python object, to be stepped `every` so many steps.

        `values` sets parameters and constant inputs. `interface` is "co-simulation" or
        "model-exchange". The default is the first of these that the FMU has, but the second
        for an FMU that OpenModelica made. `solver_tolerance` replaces the relative tolerance to
        which the FMU is integrated.
        """
        if not name or "." in name:
            raise InputError(f"{name!r} cannot name a slave. Choose a name with no dot.")
        if not isinstance(every, int) or every < 1:
            raise InputError(f"every = {every!r} is no count of steps. Give 1, 2, 3, …")
        if solver_tolerance is not None and not 1e-13 <= solver_tolerance <= 1e-2:
            raise InputError(f"solver_tolerance = {solver_tolerance!r} is not from 1e-13 to 1e-2.")
        if isinstance(slave, str | os.PathLike):
            fmu = FmuSlave(
                Archive(Path(slave)), values or {}, interface, tolerance=solver_tolerance
            )
            self._system.add(name, fmu, every)
            return
        self._system.add(name, PythonSlave(slave), every)
        for port, value in (values or {}).items():
            self.drive(f"{name}.{port}", [0.0], [value])

    def connect(self, output: str, input: str) -> None:
        """Feed an input from an output."""
        self._system.connect(_port(output), _port(input))

    def drive(
        self, input: str, times: ArrayLike, values: ArrayLike, *, interpolation: str = "hold"
    ) -> None:
        """Let an input follow points in time, by "hold" or "linear" `interpolation`."""
        linear = _is_second(interpolation, "interpolation", ("hold", "linear"))
        t, v = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
        alike = t.ndim == 1 and len(t) and t.shape == v.shape
        if not alike or not np.isfinite([t, v]).all() or (np.diff(t) < 0).any():
            raise InputError(f"{input}: give one finite value for each time, in order of time.")
        slave, name = _port(input)
        self._system.drive(slave, [name], Curve.through(t, v, linear))

    def run(
        self,
        stop_time: float | str,
        *,
        start_time: float | str = 0.0,
        log_interval: float | str | None = None,
        log: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Simulate, and return `time` and the outputs named in `log` (by default, all).

        FMUs start afresh in each run; Python slaves are used as they are.
        """
        if not self._system.members:
            raise InputError("the master has no slaves. Add one with add().")
        interval = None if log_interval is None else to_si(log_interval, "s")
        clock = Clock(to_si(start_time, "s"), to_si(stop_time, "s"), self._step, interval)
        every = [Port(s, n) for s, m in self._system.members.items() for n in m.slave.outputs]
        ports = every if log is None else [_port(name) for name in log]
        for port in ports:
            self._system.check(port, "output")
        blocks: list[Array] = [np.empty((0, len(ports) + 1))]

        def frame() -> pd.DataFrame:
            return pd.DataFrame(np.concatenate(blocks), columns=["time", *map(str, ports)])

        try:
            simulate(
                self._system, clock, ports, lambda rows: blocks.append(rows.copy()), self._jacobi
            )
        except (RunError, Interrupted) as error:
            error.partial = frame()
            raise
        return frame()


def _port(name: str) -> Port:
    slave, _, port = name.partition(".")
    return Port(slave, port)


def _is_second(given: str, what: str, choices: tuple[str, str]) -> bool:
    if given not in choices:
        raise InputError(f"unknown {what} '{given}'. {suggest(given, choices)}")
    return given == choices[1]
