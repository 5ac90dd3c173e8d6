"""Where a run has left its plant's model: a voltage has collapsed, or a diode would block."""

from collections.abc import Mapping

import numpy as np
import scipy

from pbcfmi.bench.bench import Bench
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import CollapseError, logger
from pbcfmi.plants.plant import model_of
from pbcfmi.results.layout import SAMPLE, control_column
from pbcfmi.results.log import Log

_RUNAWAY = 1e3
"""A rate that grows by this factor within a step is on its way to infinity."""
_MOST_EVALUATIONS = 20_000
"""A run that has diverged can leave the plant too stiff to solve, and that is no collapse."""


def find_collapse(bench: Bench, last_row: Mapping[str, float]) -> CollapseError | None:
    """Solve the step that follows the run's last row, and return the collapse if it has one.

    Each FMU's solver fails in other words, so the plant's Python model is asked for the cause.
    """
    plant = bench.plant
    if not (bench.has_model and last_row) or bench.switches_a_circuit:
        return None
    start = last_row["time"]
    z, u = (
        np.array([last_row[name] for name in names]) for names in (plant.states, plant.controls)
    )
    model = model_of(plant, bench.actual.at(start))
    storage = np.diag(model.mass)

    def rates(t: float, z: Vector) -> Vector:
        return np.linalg.solve(model.mass, model.f(z, u))

    def speeds(z: Vector) -> Vector:
        """Return each state's rate, weighted so that amperes and volts compare by energy."""
        return np.sqrt(storage) * np.abs(rates(0.0, z))

    with np.errstate(all="ignore"):
        if not np.isfinite(rates(0.0, z)).all():
            return None
        solver = scipy.integrate.RK45(rates, 0.0, z, bench.clock.step, rtol=1e-9, atol=1e-30)
        while solver.status == "running" and speeds(solver.y).max() < _RUNAWAY * speeds(z).max():
            if solver.nfev > _MOST_EVALUATIONS:
                return None
            solver.step()
        fastest = int(speeds(solver.y).argmax())
    name, unit = list(plant.states.items())[fastest]
    if solver.status == "finished" or unit != "V" or abs(solver.y[fastest]) >= abs(z[fastest]):
        return None
    return CollapseError(
        f"{name} collapsed at t = {start + solver.t:.6g} s, and the plant has no solution beyond "
        "that time. A constant-power load draws ever more current as its voltage falls. "
        "Lower its power, raise the current limit, or start nearer to the operating point."
    )


def warn_if_discontinuous(bench: Bench, log: Log) -> None:
    if blocking := blocking_diode(bench, log):
        logger.warning(
            "at t = %.6g s %s would block, and from there the averaged model does not "
            'hold. Set controller.modulation = "pwm" to simulate that.',
            *blocking,
        )


def blocking_diode(bench: Bench, log: Log) -> tuple[float, str] | None:
    """Return the first time at which a diode's current reaches 0, and that diode's name."""
    times, plant = log["time"], bench.plant
    if not bench.diodes:
        return None
    z = np.column_stack([log[name] for name in plant.states])
    switched = log.names if bench.modulator else ()
    duties = [log[control_column(u, plant.controls, switched)] for u in plant.controls]
    samples = np.flatnonzero(log[SAMPLE]) if bench.modulator else np.arange(len(times))
    intervals = np.split(samples, np.searchsorted(times[samples], bench.starts[1:]))
    for start, rows in zip(bench.starts, intervals, strict=True):
        if not len(rows):
            continue
        settled = np.array([np.median(duty[rows]) for duty in duties])
        if blocking := bench.diodes.first_to_block(bench.actual.at(start), settled, z[rows]):
            return times[rows[blocking[0]]], blocking[1]
    return None
