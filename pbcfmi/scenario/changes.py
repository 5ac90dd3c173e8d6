"""Events and profiles, turned into timelines."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.control.slave import ENABLE
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.timing import Clock, Curve, Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.core.units import to_si
from pbcfmi.cosim.variables import Variable
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario.incidents import FAILURE, is_an_incident, read_incident
from pbcfmi.scenario.measured.profile import read_profile
from pbcfmi.scenario.quantities import Quantities, units_of
from pbcfmi.scenario.schema import Event, Profile
from pbcfmi.scenario.tables import Table

PLANT, ESTIMATE, SETPOINT = "plant.", "controller.estimate.", "setpoint."


class Changes:
    """Keys are in full, such as "plant.i_0"."""

    def __init__(self, plant: Plant, clock: Clock, typed: Mapping[str, Variable]) -> None:
        self._clock = clock
        tables = {
            PLANT: units_of(plant.inputs),
            ESTIMATE: units_of(plant.parameters, plant.inputs),
            SETPOINT: units_of(plant.setpoints),
        }
        units = {
            prefix + name: unit for prefix, own in tables.items() for name, unit in own.items()
        }
        self._quantities = Quantities(units, typed={PLANT + n: v for n, v in typed.items()})
        self._constant = {PLANT + name for name in plant.parameters}
        self._signals = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        self.events: dict[float, dict[str, Any]] = defaultdict(dict)
        self._instants: dict[float, float] = {}
        self.profiles: dict[str, Curve] = {}
        self.profile_tables: list[Table] = []

    def read_events(self, tables: list[Table]) -> None:
        if len(tables) > limits.EVENTS:
            raise InputError(f"event: there are more than {limits.EVENTS:,}. Use a [[profile]].")
        for number, table in enumerate(tables, 1):
            with about(f"event[{number}]", "."):
                self._read_event(table)

    def read_profiles(self, tables: list[Table], folder: Path) -> None:
        for number, table in enumerate(tables, 1):
            profile = Profile.read(table, f"profile[{number}].")
            target, path = profile.target, folder / profile.file
            with about(f"profile[{number}].target"):
                unit = self._unit(target)
                if target in self.profiles or any(target in e for e in self.events.values()):
                    raise InputError(
                        f"an event or another profile also sets {target}. Keep one of them."
                    )
            with about(f"profile[{number}].offset"):
                offset = to_si(profile.offset or 0, unit)
            with about(f"profile[{number}]"):
                times, values = read_profile(
                    path,
                    profile.column,
                    unit,
                    profile.time_column,
                    profile.decimal,
                    profile.scale,
                    profile.day_first,
                )
                values += offset
                with about(f"{path.name}: {profile.column}"):
                    self._quantities.value(target, float(values.min()))
                if len(times) > 1 and (
                    times[0] >= self._clock.stop or times[-1] <= self._clock.start
                ):
                    raise InputError(
                        f"{path.name} covers {times[0]:g} to {times[-1]:g} s, all outside the run. "
                        "Shift its times or start_time, or state their unit as in `time [ms]`."
                    )
            self.profiles[target] = Curve.through(times, values, profile.interpolation == "linear")
            self.profile_tables.append(profile.model_dump(exclude_none=True) | {"file": str(path)})

    def timeline(self, first: Mapping[str, Values]) -> Timeline:
        """From the first values under each prefix. Names lose their prefix."""
        names, curves = [], []
        for prefix, values in first.items():
            for name, value in values.items():
                points = sorted(
                    (t, e[prefix + name]) for t, e in self.events.items() if prefix + name in e
                )
                if points:
                    times, levels = zip((self._clock.start, value), *points, strict=True)
                    curves.append(Curve.through(times, levels))
                elif prefix + name in self.profiles:
                    curves.append(self.profiles[prefix + name])
                else:
                    continue
                names.append(name)
        fixed = {
            name: v for values in first.values() for name, v in values.items() if name not in names
        }
        return Timeline(fixed, names, Curve.join(curves, self._clock))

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
        clock = self._clock
        changes = flatten({key: value for key, value in table.items() if key != "time"})
        for key, given in changes.items():
            with about(key):
                changes[key] = self._value_of_an_event(key, given)
        time = Event.read({key: table[key] for key in table.keys() & {"time"}}).time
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

    def starts(self) -> list[float]:
        """When each interval between events begins."""
        times = np.unique(self._clock.snap([self._clock.start, *self.events]))
        return times[times < self._clock.stop].tolist()


def _shown(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | str) else f"{value:g}"
