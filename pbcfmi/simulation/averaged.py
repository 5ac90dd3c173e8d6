"""The averaged solution: the Python model under the continuous law, compiled and solved."""

import ctypes
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pbcfmi.analysis.averaged.controller import averaged
from pbcfmi.analysis.averaged.interface import Averaged
from pbcfmi.analysis.averaged.sensing import measurements
from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.core import native
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve, Matrix, Values, Vector
from pbcfmi.core.tracing.trees import Template, filled, flat
from pbcfmi.cosim.slave import address
from pbcfmi.plants.dynamics import Dynamics, Readout
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.plant import signal_values
from pbcfmi.simulation.moving_plant import MovingPlant
from pbcfmi.simulation.radau import Radau, SolverError
from pbcfmi.simulation.rates import rates_in_c

_TOLERANCE = 1e-9
# Each row of a profile starts a small transient, which it would take long to follow so closely.
_TOLERANCE_FOR_PROFILES, _MOST_KNOTS = 1e-7, 1000

Controllers = Template[dict[str, Averaged]]
Sensed = Template[dict[str, tuple[int, ...] | Readout]]
"""What each station reads: the places of states, or signals of any kind."""


@dataclass(frozen=True)
class _Loop:
    """In its numbers and in its states, the plant's come first."""

    plant: Template[Dynamics]
    sensed: Sensed
    controllers: Controllers

    @property
    def parts(self) -> list[Template]:
        return [self.plant, self.sensed, self.controllers]

    @property
    def first_numbers(self) -> Vector:
        """Where the numbers of each part start among all, and where they end."""
        return np.cumsum([0, *(len(part.values) for part in self.parts)])


def solve(
    setup: Setup, clock: Clock, start: Vector, times: Vector, plant: MovingPlant | None = None
) -> tuple[Matrix, Matrix]:
    """Return the states and the controls at `times`, one row for each, from the state `start`.

    `plant` may have slow states, which the controllers' own plant takes as inputs.
    """
    plant = plant or MovingPlant(setup.plant, setup.actual)
    states = list(plant.plant.states)

    def sensed(p: Values) -> dict[str, tuple[int, ...] | Readout]:
        found: dict[str, tuple[int, ...] | Readout] = {}
        for diagram in setup.diagrams:
            names, station = diagram.sensors.names, diagram.first.station.name
            if set(names) <= plant.plant.states.keys():
                found[station] = tuple(map(states.index, names))
            else:
                found[station] = Readout.of(plant.plant, names, p)
        return found

    def controllers(values: Values) -> dict[str, Averaged]:
        each = zip(setup.diagrams, setup.nominal_models(values), strict=True)
        return {own.station.name: averaged(d, own, clock.step) for d, own in each}

    actual, nominal = plant.actual.at(clock.start), setup.nominal.at(clock.start)
    _, read, sensed_curve = plant.actual.map_varying(lambda p: flat(sensed(p)))
    _, changing, curve = setup.nominal.map_varying(lambda values: flat(controllers(values)))
    loop = _Loop(
        plant.template, Template(sensed(actual), read), Template(controllers(nominal), changing)
    )

    # An error counts by the energy that it stands for, or by its effect on the control.
    at_first = setup.at(clock.start)
    scales = dict(zip(states, 0.01 * (np.abs(start) + 1), strict=True))
    z_scale = 0.01 * state_scales(at_first.model, at_first.z_star)
    scales |= dict(zip(setup.plant.states, z_scale, strict=True))
    first, scale = [start], [np.array(list(scales.values()))]
    with np.errstate(all="ignore"):
        z_rate = dict(zip(states, plant.template.tree.rate(start, at_first.u_star), strict=True))
    for diagram, own in zip(setup.diagrams, loop.controllers.tree.values(), strict=True):
        readings = signal_values(plant.plant, diagram.sensors.names, actual, start, at_first.u_star)
        first.append(flat(own.start(readings, np.array([z_rate[z] for z in diagram.first.states]))))
        scale.append(flat(own.scales(z_scale[diagram.first.station.states])))

    curve = Curve.join([plant.curve, sensed_curve, curve], clock)
    each = zip(loop.first_numbers, loop.parts, strict=False)
    places = np.concatenate([before + part.changing for before, part in each])
    p = np.concatenate([part.values for part in loop.parts])
    tolerance = _TOLERANCE if len(curve.times) <= _MOST_KNOTS else _TOLERANCE_FOR_PROFILES
    rates, controls = address(_compiled(loop).rates), len(setup.plant.controls)
    solver = Radau(rates, controls, p, np.concatenate(scale), tolerance)
    try:
        log = solver.follow(np.concatenate(first), curve, places, times, len(start))
    except SolverError as error:
        raise RunError(
            f"the reference model cannot be solved after t = {error.time:g} s: "
            "it diverges or chatters."
        ) from None
    return log[:, : len(start)], log[:, len(start) :]


@lru_cache(maxsize=32)
def _compiled(loop: _Loop) -> ctypes.CDLL:
    shapes = [own.scales(np.ones(len(own.design.z_star))) for own in loop.controllers.tree.values()]
    sizes = [len(loop.plant.tree.M_inverse), *(len(flat(shape)) for shape in shapes)]
    counts = [len(own.design.u_star) for own in loop.controllers.tree.values()]

    def equations(p: Vector, x: Vector) -> tuple[Vector, Vector]:
        numbers = np.split(p, loop.first_numbers[1:-1])
        plant, sensed, controllers = map(Template.with_values, loop.parts, numbers)
        z, *states = np.split(x, np.cumsum(sizes)[:-1])
        measures = measurements(plant, z, list(sensed.values()), counts)
        each = zip(controllers.values(), map(filled, shapes, states), measures, strict=True)
        instants = [own(state, measure) for own, state, measure in each]
        u = np.concatenate([instant.u for instant in instants])
        return np.concatenate([plant.rate(z, u), *(flat(own.rates) for own in instants)]), u

    return native.library(rates_in_c(equations, loop.first_numbers[-1], sum(sizes), "EXPORTED"))
