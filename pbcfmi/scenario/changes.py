"""Events and profiles: the timelines of values, the enabling of a controller, and failures."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from pbcfmi.control.hardware import FIXED, HEALTHY, NOT_A_NUMBER, STUCK
from pbcfmi.control.slave import ENABLE
from pbcfmi.core import limits
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, Mistakes, UnknownKeyError, about, suggest
from pbcfmi.core.settings import flatten
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.core.units import to_si
from pbcfmi.fmi.variables import Variable
from pbcfmi.measurements.profile import read_profile
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.quantities import Quantities, units_of
from pbcfmi.scenario.schema import Event, Profile

FAILURE = "sensor.failure."
_KINDS = {"none": HEALTHY, "nan": NOT_A_NUMBER, "stuck": STUCK}
PLANT, ESTIMATE, SETPOINT = "plant.", "controller.estimate.", "setpoint."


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
        raise InputError(f'{error} A failure is a measurement, "nan", "stuck" or "none".') from None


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
        return min((min(times) for times in self.failures.values()), default=math.inf)

    def enable_curve(self, clock: Clock, at_first: bool | None) -> Curve:
        levels = {clock.start: at_first is not False, **self.enable}
        return Curve.join([Curve.through(list(levels), list(levels.values()))], clock)

    def failure_curve(self, clock: Clock, names: list[str]) -> Curve:
        """Return two columns for each sensor: the kind of its failure, and its fixed value."""
        curves = []
        for name in names:
            failures = {clock.start: "none", **self.failures[name]}
            rows = [
                (_KINDS[x], 0.0) if isinstance(x, str) else (FIXED, x) for x in failures.values()
            ]
            curves.append(Curve.through(list(failures), rows))
        return Curve.join(curves, clock)


class Changes:
    """Its keys are in full, such as "plant.i_0". Without a clock, it only checks them."""

    def __init__(self, plant: Plant, clock: Clock | None, typed: Mapping[str, Variable]) -> None:
        self._clock = clock
        tables = {
            PLANT: units_of(plant.inputs),
            ESTIMATE: units_of(plant.parameters, plant.inputs),
            SETPOINT: units_of(plant.setpoints),
        }
        units = {
            prefix + name: unit for prefix, table in tables.items() for name, unit in table.items()
        }
        self._quantities = Quantities(units, typed={PLANT + n: v for n, v in typed.items()})
        self._constant = {PLANT + name for name in plant.parameters}
        self._signals = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        self.events: dict[float, dict[str, Any]] = defaultdict(dict)
        self._instants: dict[float, float] = {}
        self.profiles: dict[str, Curve] = {}
        self.profile_tables: list[Table] = []

    def read(self, events: list[Table], profiles: list[Table], folder: Path) -> None:
        if len(events) > limits.EVENTS:
            raise InputError(f"event: there are more than {limits.EVENTS:,}. Use a [[profile]].")
        mistakes = Mistakes()
        for number, table in enumerate(events, 1):
            with mistakes, about(f"event[{number}]", "."):
                self._read_event(table)
        for number, table in enumerate(profiles, 1):
            with mistakes:
                self._read_profile(
                    Profile.read(table, f"profile[{number}]."), f"profile[{number}]", folder
                )
        mistakes.report()

    def _read_profile(self, profile: Profile, key: str, folder: Path) -> None:
        target, path, clock = profile.target, folder / profile.file, self._clock
        with about(f"{key}.target"):
            unit = self._unit(target)
            if target in self.profiles or any(target in e for e in self.events.values()):
                raise InputError(
                    f"an event or another profile also sets {target}. Keep one of them."
                )
        with about(f"{key}.offset"):
            offset = to_si(profile.offset or 0, unit)
        with about(key):
            layout = profile.time_column, profile.decimal, profile.scale, profile.day_first
            times, values = read_profile(path, profile.column, unit, *layout)
            values += offset
            with about(f"{path.name}: {profile.column}"):
                self._quantities.value(target, float(values.min()))
            if clock and len(times) > 1 and (times[0] >= clock.stop or times[-1] <= clock.start):
                raise InputError(
                    f"{path.name} covers {times[0]:g} to {times[-1]:g} s, all outside the run. "
                    "Shift its times or start_time, or state their unit as in `time [ms]`."
                )
        self.profiles[target] = Curve.through(times, values, profile.interpolation == "linear")
        self.profile_tables.append(profile.model_dump(exclude_none=True) | {"file": str(path)})

    def timeline(self, first: Mapping[str, Values], clock: Clock) -> Timeline:
        """Return the timeline from the first values under each prefix. Names lose that prefix."""
        names, curves = [], []
        for prefix, values in first.items():
            for name, value in values.items():
                points = sorted(
                    (t, e[prefix + name]) for t, e in self.events.items() if prefix + name in e
                )
                if points:
                    times, levels = zip((clock.start, value), *points, strict=True)
                    curves.append(Curve.through(times, levels))
                elif prefix + name in self.profiles:
                    curves.append(self.profiles[prefix + name])
                else:
                    continue
                names.append(name)
        fixed = {
            name: v for values in first.values() for name, v in values.items() if name not in names
        }
        return Timeline(fixed, names, Curve.join(curves, clock))

    def event_tables(self) -> list[Table]:
        tables: list[Table] = []
        for time, changes in sorted(self.events.items()):
            tables.append({"time": time})
            for key, value in changes.items():
                prefixes = (PLANT, ESTIMATE, SETPOINT, FAILURE, "controller.")
                prefix = next(p for p in prefixes if key.startswith(p))
                node: Any = tables[-1]
                for part in prefix.split(".")[:-1]:
                    node = node.setdefault(part, {})
                node[key.removeprefix(prefix)] = value
        return tables

    def _read_event(self, table: Table) -> None:
        clock, mistakes = self._clock, Mistakes()
        changes = flatten({key: value for key, value in table.items() if key != "time"})
        for key, given in changes.items():
            with mistakes, about(key):
                changes[key] = self._value_of_an_event(key, given)
        with mistakes:
            time = Event.read({key: table[key] for key in table.keys() & {"time"}}).time
        mistakes.report()
        if not clock:
            return
        if not clock.start <= time <= clock.stop:
            raise InputError(
                f"time: {time:g} s is outside the run, which goes from {clock.start:g} to "
                f"{clock.stop:g} s. "
                "Move the event, raise stop_time, or drop all with --set event=[]."
            )
        if not changes:
            raise InputError(
                "time: nothing changes then. Add a line such as plant.i_0 = 40, or remove it."
            )
        # Times that differ by rounding alone are one instant.
        snapped = float(clock.snap(time))
        same = self._instants.setdefault(snapped, time)
        for key, value in changes.items():
            if (other := self.events[same].setdefault(key, value)) != value:
                raise InputError(
                    f"{key}: is {_shown(value)}, but another event at {time:g} s makes it "
                    f"{_shown(other)}. Remove one."
                )

    def _value_of_an_event(self, key: str, given: Any) -> Any:
        if is_an_incident(key):
            return read_incident(key, given, self._signals)
        self._unit(key, "time", ENABLE, *(FAILURE + name for name in self._signals))
        return self._quantities.value(key, given)

    def _unit(self, key: str, *others: str) -> str:
        if key in self._constant:
            raise InputError(
                f"{key} is a parameter, which cannot change in a run. Set it under [plant]."
            )
        if key not in self._quantities.units and not any(
            k.startswith(f"{key}[") for k in self._quantities.units
        ):
            raise UnknownKeyError(
                f"unknown key '{key}'. {suggest(key, [*self._quantities.units, *others])}"
            )
        return self._quantities.unit(key)

    def starts(self, clock: Clock) -> list[float]:
        """Return when each interval between events begins."""
        times = np.unique(clock.snap([clock.start, *self.events]))
        return times[times < clock.stop].tolist()


def _shown(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | str) else f"{value:g}"
