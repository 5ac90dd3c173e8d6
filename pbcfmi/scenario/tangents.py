"""The tangents that stand for a circuit's exponential diodes, at each operating point."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pbcfmi.control.nominal import nominal_models
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.timing import Clock, Curve, Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.plant import Plant, whole

if TYPE_CHECKING:  # it needs SymPy, which is slow to import
    from pbcfmi.scenario.circuit import Drawn

_ALIKE = 0.1
"""Operating points whose values differ by less than this fraction share their tangents."""
_REACH = 4.0
"""Up to this multiple of its current, a tangent is within 42 mV·N of the diode's curve."""


def tangent_currents(drawn: "Drawn", plant: Plant, values: Values) -> dict[str, float]:
    """Return the current of each exponential diode, at the set-points among these values."""
    # A set-point that cannot be reached is refused later, with the reason.
    with contextlib.suppress(InputError, RunError, np.linalg.LinAlgError):
        duties = nominal_models(plant, [whole(plant)], values)[0].u_star
        fitted = drawn.circuit.operation(values, duties.tolist()).fitted
        return {name: x for name, x in fitted.items() if name in plant.parameters}
    return {}


def with_moving_tangents(
    drawn: "Drawn",
    plant: Plant,
    timelines: tuple[Timeline, Timeline],
    clock: Clock,
    estimated: Collection[str],
) -> tuple[Timeline, Timeline]:
    """Return the actual and the nominal values, with tangents that hold throughout the run.

    The plant's follow the operating point. The controller has one for each diode, which is moved up
    as far as the heaviest load needs.
    """
    actual, nominal = timelines
    if not (names := [name for name in drawn.moving_tangents if name in plant.parameters]):
        return timelines
    both = Curve.join([actual.curve, nominal.curve], clock)
    rows, count = np.vstack([both.values, both.ends()]), len(actual.names)
    bins = np.hstack([np.sign(rows), np.round(np.log(np.abs(rows) + 1e-12) / _ALIKE)])
    _, firsts, places = np.unique(bins, axis=0, return_index=True, return_inverse=True)

    def currents_at(row: list[float]) -> list[float]:
        values = {**nominal.fixed, **dict(zip(nominal.names, row[count:], strict=True))}
        values |= {**actual.fixed, **dict(zip(actual.names, row[:count], strict=True))}
        values |= tangent_currents(drawn, plant, values)
        return [values[name] for name in names]

    currents = np.array([currents_at(row) for row in rows[firsts].tolist()])[places.ravel()]
    starts, ends = np.split(currents, [len(both.times)])
    slopes = np.vstack([(ends - starts[:-1]) / np.diff(both.times)[:, None], 0 * starts[:1]])
    curve = Curve.join([actual.curve, Curve(both.times, starts, slopes)], clock)
    fixed = {name: x for name, x in actual.fixed.items() if name not in names}
    lifted = zip(names, np.maximum(starts[0], currents.max(axis=0) / _REACH).tolist(), strict=True)
    for_the_controller = {name: x for name, x in lifted if name not in estimated}
    return (
        Timeline(fixed, [*actual.names, *names], curve),
        replace(nominal, fixed={**nominal.fixed, **for_the_controller}),
    )
