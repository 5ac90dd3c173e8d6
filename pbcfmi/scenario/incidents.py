"""The events that enable or disable a controller, and those that make a sensor fail."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from pbcfmi.control.hardware import FIXED, HEALTHY, NOT_A_NUMBER, STUCK
from pbcfmi.control.slave import ENABLE
from pbcfmi.core.errors import InputError, UnknownKeyError, suggest
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.core.units import to_si

FAILURE = "sensor.failure."
_KINDS = {"none": HEALTHY, "nan": NOT_A_NUMBER, "stuck": STUCK}


def is_an_incident(key: str) -> bool:
    return key == ENABLE or key.startswith(FAILURE)


def read_incident(key: str, given: Any, units: Mapping[str, str]) -> bool | str | float:
    """Return an event's value as a resolved scenario has it. `units` are those of all signals."""
    if key == ENABLE:
        if not isinstance(given, bool):
            raise InputError(f"{given!r} is no truth value. Write true or false.")
        return given
    if (name := key.removeprefix(FAILURE)) not in units:
        raise UnknownKeyError(f"unknown key. {suggest(name, units)}")
    if isinstance(given, float) and math.isnan(given):
        return "nan"
    if isinstance(given, str) and given.strip().lower() in _KINDS:
        return given.strip().lower()
    try:
        return to_si(given, units[name])
    except InputError as error:
        raise InputError(f'{error} A failure is a reading, "nan", "stuck" or "none".') from None


@dataclass(frozen=True)
class Incidents:
    enable: Mapping[float, bool] = field(default_factory=dict)
    """Whether the controller is enabled from each time on."""
    failures: Mapping[str, Mapping[float, str | float]] = field(default_factory=dict)
    """For each sensor that fails, how it does so from each time on."""

    @classmethod
    def of(cls, events: Mapping[float, Mapping[str, Any]]) -> Self:
        enable, failures = {}, dict[str, dict[float, str | float]]()
        for time, changes in sorted(events.items()):
            for key, value in changes.items():
                if key == ENABLE:
                    enable[time] = value
                elif key.startswith(FAILURE):
                    failures.setdefault(key.removeprefix(FAILURE), {})[time] = value
        return cls(enable, failures)

    @property
    def first_failure(self) -> float:
        return min((min(own) for own in self.failures.values()), default=math.inf)

    def enable_curve(self, clock: Clock, at_first: bool | None) -> Curve:
        levels = {clock.start: at_first is not False, **self.enable}
        return Curve.join([Curve.through(list(levels), list(levels.values()))], clock)

    def failure_curve(self, clock: Clock, names: list[str]) -> Curve:
        """Return two columns for each sensor: the kind of its failure, and its fixed reading."""
        curves = []
        for name in names:
            failures = {clock.start: "none", **self.failures[name]}
            rows = [
                (_KINDS[x], 0.0) if isinstance(x, str) else (FIXED, x) for x in failures.values()
            ]
            curves.append(Curve.through(list(failures), rows))
        return Curve.join(curves, clock)
