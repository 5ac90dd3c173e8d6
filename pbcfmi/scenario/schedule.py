"""The tables whose keys are the plant's names: its values, events, sensors and spec."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.control.supervision import rising_pair
from pbcfmi.core.errors import InputError, Mistakes, about, suggest
from pbcfmi.core.settings import check_sign, pairs_by_name, valid_part
from pbcfmi.core.timing import Clock
from pbcfmi.fmi.variables import Variable
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.library import DC_DC
from pbcfmi.plants.library.lossy import LOSSES
from pbcfmi.plants.plant import Plant, defaults
from pbcfmi.scenario import schema
from pbcfmi.scenario.changes import ESTIMATE, PLANT, SETPOINT, Changes
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.plant_table import PlantTable
from pbcfmi.scenario.quantities import SLOW, Quantities, first_slow_states, start_units, units_of
from pbcfmi.scenario.spec import Requirement, SpecTable, read_spec

MOST_RANGES = 5


@dataclass(frozen=True)
class Schedule:
    stated: dict[str, Any]
    """The values that [plant] gives."""
    actual: dict[str, float]
    """The plant's first parameters and inputs."""
    drifting: dict[str, float]
    """The first values of its slow states."""
    estimate: dict[str, float]
    setpoint: dict[str, float]
    changes: Changes
    sensor: schema.SensorTable
    spec: list[Requirement]
    ranges: dict[str, tuple[float, float]]


def read_schedule(
    top: schema.Top,
    table: PlantTable,
    plant: Plant,
    clock: Clock | None,
    folder: Path,
    typed: Mapping[str, Variable] | None = None,
) -> Schedule:
    """A plant that is only an FMU has `typed` variables, and only the given set-points."""
    units, mistakes = units_of(plant.parameters, plant.inputs), Mistakes()
    actual, controller = defaults({**plant.parameters, **plant.inputs}), top.controller or {}
    signed = isinstance(plant, Derived)  # its form is validated as a whole
    with mistakes:
        losses = LOSSES if table.choice.model in DC_DC else {}
        others = (*schema.plant_keys(top.plant), SLOW, *losses)
        stated = Quantities(units | start_units(plant), others, typed or {}, signed).read(
            table.values, PLANT
        )
        actual |= {n: x for n, x in stated.items() if n in actual and not isinstance(x, str)}
        drifting = first_slow_states(plant, table.slow, stated, actual)
    with mistakes:
        units |= {name: unit for name, unit in plant.states.items() if name in table.slow}
        if top.converter:  # each takes the states and controls of the others as inputs
            units |= {**plant.states, **dict.fromkeys(plant.controls, "")}
        estimates = controller.get("estimate")
        estimate = Quantities(units, signed=signed).read(
            estimates if isinstance(estimates, dict) else {}, ESTIMATE
        )
    with mistakes:
        setpoint = Quantities(units_of(plant.setpoints)).read(top.setpoint, SETPOINT)
        if typed is None:
            setpoint = defaults(plant.setpoints) | setpoint
        else:
            plant.setpoints = {name: plant.setpoints[name] for name in setpoint}
    with mistakes:
        changes = Changes(plant, clock, typed or {})
        changes.read(top.event, top.profile, folder)
    with mistakes:
        sensor = _read_sensor(top.sensor, plant)
    with mistakes:
        signals = {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}
        spec = read_spec(top.spec, signals, units_of(plant.setpoints))
    with mistakes:
        ranges = read_ranges(pairs_by_name(top.range or {}), plant, "range.")
    mistakes.report()
    return Schedule(stated, actual, drifting, estimate, setpoint, changes, sensor, spec, ranges)


def read_ranges(
    table: Mapping[str, Any], plant: Plant, prefix: str
) -> dict[str, tuple[float, float]]:
    """Return the lowest and the highest value of some of the plant's inputs and parameters."""
    if len(table) > MOST_RANGES:
        raise InputError(f"{prefix[:-1]}: takes up to {MOST_RANGES} ranges. Remove some.")
    quantities, ranges = Quantities(units_of(plant.inputs, plant.parameters)), {}
    for key, given in table.items():
        with about(prefix + key):
            if key not in (keys := [PLANT + name for name in quantities.units]):
                raise InputError(f"is no input or parameter of the plant. {suggest(key, keys)}")
            name = key.removeprefix(PLANT)
            form = "[LOW, HIGH]" if prefix == "range." else "LOW:HIGH"
            ranges[name] = read_ends(given, partial(quantities.value, name), form)
    return ranges


def read_ends(
    given: Any, number: Callable[[Any], float], form: str = "LOW:HIGH"
) -> tuple[float, float]:
    """Return the lower and the upper end of a pair, or of a text with a colon."""
    ends = given.split(":") if isinstance(given, str) else np.ravel(np.array(given, object))
    if len(ends) != 2:
        raise InputError(f"needs two ends. Write it as {form}.")
    low, high = sorted(map(number, ends))
    if low == high:
        raise InputError("its ends are equal. Widen it, or use --set.")
    return low, high


def check_without_the_plant(top: schema.Top) -> None:
    """Check as much of these tables as is the same for any plant."""
    mistakes = valid_part(SpecTable, top.spec or {}, "spec.")[1]
    with mistakes:
        schema.SensorTable.read(top.sensor, "sensor.")
    for number, event in enumerate(top.event, 1):
        known = ("plant", "setpoint", "controller", "sensor")
        rest = {key: value for key, value in event.items() if key.partition(".")[0] not in known}
        with mistakes:
            schema.Event.read(rest, f"event[{number}].", known)
    for number, profile in enumerate(top.profile, 1):
        with mistakes:
            schema.Profile.read(profile, f"profile[{number}].")
    mistakes.report()


def _read_sensor(table: Table, plant: Plant) -> schema.SensorTable:
    sensor = schema.SensorTable.read(table, "sensor.")
    quantities = Quantities({**plant.states, **plant.outputs, **units_of(plant.inputs)})
    errors = {}
    for key in ("noise", "resolution"):
        errors[key] = quantities.read(getattr(sensor, key), f"sensor.{key}.")
        for name, size in errors[key].items():
            with about(f"sensor.{key}.{name}"):
                check_sign(size, positive=False)
    ranges = {}
    for name, given in pairs_by_name(sensor.range).items():
        with about(f"sensor.range.{name}"):
            ranges[name] = list(
                rising_pair(given, quantities.unit(name), "at each end of its range")
            )
    counts = _read_adcs(sensor.counts, quantities)
    if twice := sorted(counts.keys() & errors["resolution"].keys()):
        raise InputError(f"sensor.resolution.{twice[0]}: its ADC's counts give that. Remove it.")
    return sensor.model_copy(update=errors | {"range": ranges, "counts": counts})


def _read_adcs(table: Table, quantities: Quantities) -> Table:
    """Return the bits and the range of each ADC in SI, by its signal, whose name may have dots."""
    given: dict[str, Table] = {}
    for key, value in pairs_by_name(table).items():
        name, _, last = key.rpartition(".")
        if not name:
            raise InputError(
                f"sensor.counts.{key}: must be a table, as in "
                '{ bits = 12, range = ["0 V", "16.5 V"] }.'
            )
        given.setdefault(name, {})[last] = value
    adcs = {}
    for name, keys in given.items():
        with about(f"sensor.counts.{name}"):
            unit = quantities.unit(name)
        adc = schema.Adc.read(keys, f"sensor.counts.{name}.")
        with about(f"sensor.counts.{name}.range"):
            ends = rising_pair(adc.range, unit, "at a count of 0, and that at 2^bits")
        adcs[name] = {"bits": adc.bits, "range": list(ends)}
    return adcs
