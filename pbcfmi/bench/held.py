"""The choice of how a plant's FMU is linearised, where no exact Python model stands for it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pbcfmi.bench.region import Frozen
from pbcfmi.bench.setup import Setup
from pbcfmi.core.arrays import Values, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.fmi.archive import MODEL_EXCHANGE, Archive
from pbcfmi.loop import orbits
from pbcfmi.loop.held import HeldFlow
from pbcfmi.loop.sines import NotSettledError
from pbcfmi.loop.tangents import DERIVATIVES, PERTURBATION, Differentiated, HeldPlant, Tangent
from pbcfmi.plants.plant import model_of


class NoLinearModelError(InputError):
    """Neither the FMU's state equations nor its answer to sines gave a linear model."""


def held_flow(
    setup: Setup, point: Frozen, sensors: Sequence[str], wanted: Values, u: Vector
) -> HeldFlow:
    """Return the flow of the first method that predicts the FMU where the samples are as `wanted`.

    The search for that steady state begins at the control u.
    """
    plant, actual, held = setup.plant, point.actual, _held_plant(setup, point.actual, u)
    flow_of = partial(HeldFlow, plant, actual, model_of(plant, actual), sensors)
    fmu = held.open_plant()
    methods = []
    if fmu.interface == MODEL_EXCHANGE:  # only then can its state be set
        methods = [DERIVATIVES, PERTURBATION] if fmu.has_derivatives else [PERTURBATION]
    for method in methods:
        flow = flow_of(Differentiated(held, method))
        x = flow.rig.first_state
        orbit = orbits.regulated(flow, wanted, u, x) or orbits.under(flow, u, x, tries=3)
        if orbit and flow.predicts_the_fmu(orbit):
            return flow
    try:
        return flow_of(Tangent(held)).measured_where(wanted, u)
    except NotSettledError as reason:
        if fmu.interface == MODEL_EXCHANGE:
            remedy = "Its state equations do not predict it either. Export its averaged form"
        else:
            remedy = "Export it for Model Exchange too, which lets its state be set"
        raise NoLinearModelError(
            f"no linear model of the FMU was found, since under a constant control it {reason}. "
            f"{remedy}. If it is only slow, raise stop_time."
        ) from None


def _held_plant(setup: Setup, actual: Values, u: Vector) -> HeldPlant:
    plant, theirs, first = setup.plant, setup.origin.name_of, setup.actual.at(setup.clock.start)
    variables = Archive(setup.fmu.path).variables
    taken = (variables.get(theirs(name)) for name in plant.inputs)
    inputs = [
        name
        for name, variable in zip(plant.inputs, taken, strict=True)
        if variable and variable.causality == "input" and variable.is_real
    ]
    changed = {name: x for name, x in actual.items() if name not in inputs and x != first[name]}
    held = dict(zip(plant.controls, np.ravel(u).tolist(), strict=True))
    held |= {name: actual[name] for name in inputs}
    opened = partial(setup.open_plant, setup.with_parameters(changed))
    signals = [*plant.states, *plant.outputs]
    return HeldPlant(
        opened, setup.clock.step, setup.clock.steps, held, len(plant.controls), signals, theirs
    )
