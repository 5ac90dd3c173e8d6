"""What the columns of a log are, and how far a run is from its reference in each."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.units import family
from pbcfmi.plants.plant import integral_name, named_after
from pbcfmi.results.log import Log

DUTY, SAMPLE = "duty", "sample"
"""A switched run logs the duty cycle, and a flag that is 1 where a controller step starts."""
# A held control lags or leads the continuous one by up to a step wherever that jumps.
CONTROL_ALLOWANCE = 50
_LEAST_RANGE = 1e-3


def duty_name(control: str, controls: Collection[str]) -> str:
    return DUTY if len(controls) == 1 and control != DUTY else named_after(control, DUTY)


def control_column(control: str, controls: Collection[str], columns: Collection[str]) -> str:
    """Return the column of a control's value. Under PWM, the control's own has its gate.

    `columns` are those of a switched run, and are empty for any other.
    """
    duty = duty_name(control, controls)
    return duty if duty in columns else control


def after_name(output: str) -> str:
    """Return the column that holds an output's value just after each switching instant."""
    return f"{output}_after"


def controllers_column(name: str, plants_names: Collection[str]) -> str:
    """Return the column of a controller's signal, which gives way to a plant's of that name."""
    return f"controller.{name}" if name in plants_names else name


@dataclass(frozen=True)
class Layout:
    units: dict[str, str]
    measured: list[str]
    """States and outputs."""
    controls: dict[str, list[float | None]]
    """With their limits, where they have any."""
    setpoints: list[str]
    """The measured signals that have a column `<name>_ref`."""
    switched: bool
    inputs: list[str] = field(default_factory=list)
    """Those of the plant that change."""
    of_the_law: list[str] = field(default_factory=list)
    """The states and other values that a user's law logs."""

    def groups(self, names: Iterable[str] | None = None) -> dict[str, list[str]]:
        """Signals by quantity: i_T holds i_T[1] and i_T[2], v holds north.v and east.v."""
        groups: dict[tuple[str, str], list[str]] = {}
        for name in [*self.measured, *self.controls] if names is None else names:
            quantity = re.sub(r"\[.*\]$", "", name).rpartition(".")[2]
            groups.setdefault((quantity, self.units[name]), []).append(name)
        titles = [quantity for quantity, _ in groups]
        return {q if titles.count(q) == 1 else names[0]: names for (q, _), names in groups.items()}

    def like(self, name: str, among: Iterable[str]) -> list[str]:
        """The signals whose size says what is small for this one."""
        unit = family(self.units[name])
        return [other for other in among if family(self.units[other]) == unit]

    def averaged(self, log: Log, name: str) -> tuple[Array, Array]:
        """Return a signal over time; with switching, its mean over each period."""
        times = log["time"]
        if not self.switched:
            return times, log[name]
        # A period starts at each row that is not a switching instant.
        rows = np.flatnonzero(log[SAMPLE]) if SAMPLE in log.names else np.arange(len(times))
        if len(rows) < 2:
            return times, log[name]
        middles = (times[rows[1:]] + times[rows[:-1]]) / 2
        if name in self.controls:
            return middles, log[control_column(name, self.controls, log.names)][rows[:-1]]
        if integral_name(name) in log.names:
            return middles, np.diff(log[integral_name(name)][rows]) / np.diff(times[rows])
        values = log[name]
        firsts = log[after_name(name)] if after_name(name) in log.names else values
        areas = (np.diff(times) * (values[1:] + firsts[:-1]) / 2)[: rows[-1]]
        return middles, np.add.reduceat(areas, rows[:-1]) / np.diff(times[rows])

    def error(self, signals: Log, reference: Log, name: str) -> tuple[Array, Array]:
        """Co-simulation less reference."""
        times, values = self.averaged(signals, name)
        return times, values - self.averaged(reference, name)[1]


def compare(layout: Layout, signals: Log, reference: Log, tolerance: float) -> list[dict[str, Any]]:
    """Return each signal's errors, and whether the RMS one is within a fraction of its range."""
    names = [*layout.measured, *layout.controls]
    extremes = {name: (reference[name].min(), reference[name].max()) for name in names}
    rows = []
    for name in names:
        # A signal that barely moves is evaluated by the size of the others in its unit.
        size = max(np.abs(extremes[other]).max() for other in layout.like(name, names))
        span = float(max(np.ptp(extremes[name]), _LEAST_RANGE * size, np.finfo(float).tiny))
        error = np.abs(layout.error(signals, reference, name)[1])
        largest = float(error.max())
        rms = largest * float(np.sqrt(np.mean((error / (largest or 1.0)) ** 2)))
        limit = tolerance * (CONTROL_ALLOWANCE if name in layout.controls else 1)
        rows.append(
            {
                "signal": name,
                "range": span,
                "max_error": largest,
                "rms_error": rms,
                "max_share": largest / span,
                "rms_share": rms / span,
                "limit": limit,
                "passed": rms / span <= limit,
            }
        )
    return rows
