"""The whole continuous loop, compiled and solved."""

import ctypes
from functools import lru_cache

import numpy as np

from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.core import native
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve, Matrix, Values, Vector
from pbcfmi.core.tracing import Function
from pbcfmi.core.tracing.trees import Template, flat
from pbcfmi.cosim.slave import address
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.plant import stations
from pbcfmi.simulation.averaged.controller import AveragedController, Response
from pbcfmi.simulation.moving_plant import Dynamics, MovingPlant
from pbcfmi.simulation.radau import Radau, SolverError
from pbcfmi.simulation.rates import rates_in_c

_TOLERANCE = 1e-9
# Each row of a profile starts a small transient, which it would take long to follow so closely.
_TOLERANCE_FOR_PROFILES, _MOST_KNOTS = 1e-7, 1000

Controllers = Template[dict[str, AveragedController]]
Measured = tuple[tuple[int, ...], ...]
"""The states of each station."""


def solve(
    setup: Setup, clock: Clock, start: Vector, times: Vector, plant: MovingPlant | None = None
) -> tuple[Matrix, Matrix]:
    """Return the states and the controls at `times`, one row for each, from the state `start`."""
    plant = plant or MovingPlant(setup.plant, setup.actual)

    def controllers(values: Values) -> dict[str, AveragedController]:
        each = zip(setup.diagrams, setup.nominal_models(values), strict=True)
        return {own.station.name: AveragedController.of(d, own, clock.step) for d, own in each}

    _, changing, curve = setup.nominal.map_varying(lambda values: flat(controllers(values)))
    template = Template(controllers(setup.nominal.at(clock.start)), changing)
    measured = tuple(tuple(station.states) for station in stations(setup.plant))

    # An error counts by the energy that it stands for, or by its effect on the control.
    loop = setup.at(clock.start)
    z_scale = 0.01 * state_scales(loop.model, loop.z_star)
    each = list(zip(template.tree.values(), map(list, measured), strict=True))
    first = np.concatenate([start, *(own.start(start[i]) for own, i in each)])
    scale = np.concatenate([z_scale, *(own.scales(z_scale[i]) for own, i in each)])

    curve = Curve.join([plant.curve, curve], clock)
    places = np.append(plant.template.changing, len(plant.template.values) + template.changing)
    p, rates = (
        np.append(plant.template.values, template.values),
        compiled(plant.template, template, measured),
    )
    tolerance = _TOLERANCE if len(curve.times) <= _MOST_KNOTS else _TOLERANCE_FOR_PROFILES
    solver = Radau(address(rates.rates), len(setup.plant.controls), p, scale, tolerance)
    try:
        log = solver.follow(first, curve, places, times, len(start))
    except SolverError as error:
        raise RunError(
            f"the reference model cannot be solved after t = {error.time:g} s: "
            "it diverges or chatters."
        ) from None
    return log[:, : len(start)], log[:, len(start) :]


@lru_cache(maxsize=32)
def compiled(
    plant: Template[Dynamics], controllers: Controllers, measured: Measured
) -> ctypes.CDLL:
    """Compile the loop's equations. In its numbers and in its states, the plant's come first."""
    sizes = [len(plant.tree.M_inverse), *(sum(own.sizes) for own in controllers.tree.values())]
    counts = [len(own.design.u_star) for own in controllers.tree.values()]

    def equations(p: Vector, x: Vector) -> tuple[Vector, Vector]:
        dynamics = plant.with_values(p[: len(plant.values)])
        stations = controllers.with_values(p[len(plant.values) :]).values()
        z, *states = np.split(x, np.cumsum(sizes)[:-1])
        responses = _responses(dynamics, z, measured, counts)
        each = zip(stations, states, measured, responses, strict=True)
        u, rates = zip(
            *(own(state, z[list(i)], answer) for own, state, i, answer in each), strict=True
        )
        return np.concatenate([dynamics.rate(z, np.concatenate(u)), *rates]), np.concatenate(u)

    numbers = len(plant.values) + len(controllers.values)
    return native.library(rates_in_c(equations, numbers, sum(sizes), "EXPORTED"))


def _responses(
    dynamics: Dynamics, z: Vector, measured: Measured, counts: list[int]
) -> list[Response]:
    """Return each station's dz/dt as a function of its own controls, which alone act on it."""
    whole = Function(lambda u: [dynamics.rate(z, u)], sum(counts))
    found: list[Response] = []
    for i, j in zip(
        measured, np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]), strict=True
    ):
        own = whole.restricted(inputs=j.tolist(), outputs=i)

        def response(u: Vector, own: Function = own) -> tuple[Vector, Matrix]:
            (rate,), ((gain,),) = own.linearised(u)
            return rate, gain

        found.append(response)
    return found
