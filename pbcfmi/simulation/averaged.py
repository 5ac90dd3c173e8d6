"""The averaged solution: the Python model under the continuous law, compiled and solved."""

import ctypes
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from pbcfmi.analysis.continuous.loop import (
    Averaged,
    ContinuousLoop,
    are_coupled,
    averaged,
    sensed_by,
)
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.codegen import native
from pbcfmi.codegen.printing import rates_in_c
from pbcfmi.codegen.trees import Template, flat
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.fmi.slave import address
from pbcfmi.loop.period_map import averaged_loop
from pbcfmi.plants.dynamics import MovingPlant
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.plant import converters, signal_values
from pbcfmi.simulation.radau import Radau, SolverError

_TOLERANCE = 1e-9
# Each row of a profile starts a small transient, which it would take long to follow so closely.
_TOLERANCE_FOR_PROFILES, _MOST_KNOTS = 1e-7, 1000


def solve(
    structures: Sequence[Structure],
    nominal: Timeline,
    plant: MovingPlant,
    clock: Clock,
    start: Vector,
    times: Vector,
    settled: Equilibrium | None = None,
) -> tuple[Matrix, Matrix]:
    """Return the states and the controls at `times`, one row for each, from the state `start`.

    `plant` may have slow states, which the controllers' own plant takes as inputs.
    The controllers start as they do at a reset, or else as they are where the loop has `settled`.
    """
    states, designed_for = list(plant.plant.states), structures[0].first.whole

    sensed = partial(sensed_by, structures, plant.plant)

    def controllers(values: Values) -> dict[str, Averaged]:
        each = zip(
            structures, nominal_models(designed_for, converters(designed_for), values), strict=True
        )
        return {nominal.converter.name: averaged(d, nominal) for d, nominal in each}

    actual, estimates = plant.actual.at(clock.start), nominal.at(clock.start)
    _, read, sensed_curve = plant.actual.map_varying(lambda p: flat(sensed(p)))
    _, changing, curve = nominal.map_varying(lambda values: flat(controllers(values)))
    loop = ContinuousLoop(
        plant.template,
        Template(sensed(actual), read),
        Template(controllers(estimates), changing),
        are_coupled(structures),
    )

    # An error counts by the energy that it stands for, or by its effect on the control.
    at_first = averaged_loop(structures, actual, estimates)
    scales = dict(zip(states, 0.01 * (np.abs(start) + 1), strict=True))
    z_scale = 0.01 * state_scales(at_first.model, at_first.z_star)
    scales |= dict(zip(designed_for.states, z_scale, strict=True))
    first, scale = [start], [np.array(list(scales.values()))]
    with np.errstate(all="ignore"):
        z_rate = dict(zip(states, plant.template.tree.rate(start, at_first.u_star), strict=True))
    each_controller = zip(structures, loop.controllers.tree.values(), strict=True)
    for k, (structure, controller) in enumerate(each_controller):
        measurements = signal_values(
            plant.plant, structure.sensors.names, actual, start, at_first.u_star
        )
        if settled:
            first.append(flat(controller.settled(*settled.inside[k], settled.law_states[k])))
        else:
            its_rate = np.array([z_rate[z] for z in structure.first.states])
            first.append(flat(controller.start(measurements, its_rate)))
        scale.append(flat(controller.scales(z_scale[structure.first.converter.states])))

    curve = Curve.join([plant.curve, sensed_curve, curve], clock)
    each = zip(loop.first_numbers, loop.parts, strict=True)
    places = np.concatenate([before + part.changing for before, part in each])
    tolerance = _TOLERANCE if len(curve.times) <= _MOST_KNOTS else _TOLERANCE_FOR_PROFILES
    rates = address(_compiled(loop, sum(map(len, first))).rates)
    solver = Radau(
        rates, len(designed_for.controls), loop.numbers, np.concatenate(scale), tolerance
    )
    try:
        log = solver.follow(np.concatenate(first), curve, places, times, len(start))
    except SolverError as error:
        raise RunError(
            f"the reference model cannot be solved after t = {error.time:g} s: "
            "it diverges or chatters."
        ) from None
    return log[:, : len(start)], log[:, len(start) :]


@lru_cache(maxsize=32)
def _compiled(loop: ContinuousLoop, states: int) -> ctypes.CDLL:
    return native.library(rates_in_c(loop.equations, len(loop.numbers), states, "EXPORTED"))
