"""From a scenario's keys to the blocks that start, stop and trip its controller."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbcfmi.control.blocks.supervisor import STATUSES, StuckSensors, Supervisor
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.sensing import Sensing
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.settings import pairs_by_name
from pbcfmi.core.units import to_si
from pbcfmi.plants.model import state_scales

HYSTERESIS = 0.05
"""Unless that is given, it starts again this fraction above the measurement at which it stops."""
_IMPLAUSIBLE = 0.1
"""A stuck sensor is reported once its source has moved by this fraction of its equation's terms."""


@dataclass(frozen=True)
class Supervision:
    """What a supervised controller needs beyond the keys of its law."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest measurement of some sensors."""
    only_trips: bool = False
    """If so, it equals a controller with no supervisor until there is a fault.

    It then neither takes over a running converter at its first start, nor bounds the integrator.
    """


def lockouts(law: ControlLaw, first: Nominal) -> dict[str, tuple[float, float]]:
    """Return, for each signal that has a lockout, the measurements at which it stops and starts."""
    plant = first.plant
    prefix = first.converter.prefix_of_signals
    thresholds = dict[str, tuple[float, float]]()
    units = {**plant.states, **plant.outputs, **{n: unit for n, (_, unit) in plant.inputs.items()}}
    signals = [name for name in units if name.startswith(prefix)]
    for key, given in pairs_by_name(law.lockout).items():
        name = key if key in signals else prefix + key
        if name not in signals:
            raise UnknownKeyError(f"lockout.{key}: unknown key. {suggest(key, signals)}")
        with about(f"lockout.{key}"):
            if isinstance(given, list):
                thresholds[name] = rising_pair(
                    given, units[name], "to stop at, and that to start at"
                )
            else:
                stop = to_si(given, units[name])
                thresholds[name] = stop, stop + HYSTERESIS * abs(stop)
    return thresholds


def rising_pair(given: Any, unit: str, meaning: str) -> tuple[float, float]:
    ends = [to_si(end, unit) for end in given] if isinstance(given, list) else []
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"needs two rising values: the measurement {meaning}.")
    return ends[0], ends[1]


def safe_output(law: ControlLaw, first: Nominal) -> Vector:
    # A frequency cannot be 0, and its highest passes the least power.
    default = first.high.tolist() if (first.low > 100).all() else [0.0]
    count, given = len(first.u_star), law.safe_output or default
    if len(given) not in (1, count):
        raise InputError(f"safe_output: needs one value, or one for each of {count} controls.")
    u, (least, most) = np.broadcast_to(given, count).astype(float), possible_controls(first)
    if ((u < least) | (u > most)).any():
        raise InputError(
            f"safe_output: no modulator can give {given}. Choose a value from {least.max():g} to "
            f"{most.min():g}."
        )
    return u


def possible_controls(first: Nominal) -> tuple[Vector, Vector]:
    """Return the widest limits: 0 to 1 for a duty cycle, and −1 to 1 for a signed control."""
    size = np.maximum(1.0, np.maximum(-first.low, first.high))
    return np.where(first.low < 0, -size, 0.0), size


def supervisor(
    law: ControlLaw, first: Nominal, measurements: list[str], supervision: Supervision
) -> Supervisor:
    ranges = {name: supervision.ranges[name] for name in measurements if name in supervision.ranges}
    locks = lockouts(law, first)
    for name in locks.keys() & ranges.keys():
        if not ranges[name][0] < locks[name][0] <= locks[name][1] < ranges[name][1]:
            raise InputError(
                f"lockout.{name}: is outside sensor.range.{name}, so the controller would trip "
                "and never lock out. Widen the range."
            )
    return Supervisor(
        hold_over=float(3 if law.hold_over is None else law.hold_over),
        safe_output=safe_output(law, first),
        ranged=tuple(map(measurements.index, ranges)),
        range=np.reshape(list(ranges.values()), (-1, 2)).astype(float),
        locking=tuple(map(measurements.index, locks)),
        lockout=np.reshape(list(locks.values()), (-1, 2)).astype(float),
        status={name: float(number) for number, name in enumerate(STATUSES)},
        sensor={name: float(number) for number, name in enumerate(measurements, 1)},
    )


def stuck_sensors(sensing: Sensing, first: Nominal, removes_ripple: bool) -> StuckSensors | None:
    """Watch each sensor of a state in whose equation a source is estimated."""
    sensors = sensing.sensors
    states = {name: sensors.forms[name].state for name in sensors.of_the_state}
    watched = {name: k for name, k in states.items() if k is not None and k in sensing.sources}
    if not watched:
        return None
    F, g = first.model.jacobians(first.z_star, first.u_star)
    # At light load a current is near 0, so each state counts as a tenth of its scale at least.
    z_size = np.maximum(np.abs(first.z_star), 0.1 * state_scales(first.model, first.z_star))
    terms = np.maximum(np.abs(F) @ z_size, 0.5 * np.abs(g) @ (first.high - first.low))
    places, equations = sensors.places(list(watched)), tuple(watched.values())
    numbers = {name: float(place + 1) for name, place in zip(watched, places, strict=True)}
    are_the_states = sensors.read_each_state_directly and not removes_ripple
    implausible = _IMPLAUSIBLE * terms[list(equations)]
    return StuckSensors(places, equations, implausible, numbers, are_the_states)
