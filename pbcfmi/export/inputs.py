"""Which measurements a controller takes once it has left the scenario."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import logger
from pbcfmi.core.timing import Curve
from pbcfmi.plants.port_hamiltonian import form_of


def with_the_inputs_it_names(bench: Bench) -> Bench:
    """Return the scenario, without the measurements that its run takes unasked.

    Firmware and block diagrams for a scenario with no `sensors` supply only the states. An input
    that they left open would be taken for a measurement, and regulated.
    """
    if not bench.laws or bench.laws[0].sensors is not None or bench.is_a_system:
        return bench
    if (structure := bench.structures[0]).pll:  # whose model of the grid is known to be wrong
        return bench
    sensors = structure.sensors
    has_a_formula = all(sensors.forms[name].is_linear for name in sensors.of_setpoints)
    if not (sensors.of_setpoints and has_a_formula and form_of(structure.first.model)):
        return bench
    logger.warning(computed_outputs_note(bench))
    return replace(bench, states_only=True)


def computed_outputs_note(bench: Bench) -> str:
    sensors = bench.structures[0].sensors
    return (
        f"this controller takes only the states, and computes {' and '.join(sensors.of_setpoints)} "
        "by its model, while a run closes the loop on the measured value. A wrong model then "
        f"leaves an error. To measure it, set controller.sensors = {json.dumps(sensors.names)}."
    )


def setpoint_curves(bench: Bench, structures: Sequence[Structure]) -> list[Curve]:
    """Return a column for each set-point of a structure. On a grid, the power flow gives some."""
    plant, names = bench.designed_for, [structure.setpoints.names for structure in structures]

    def given(values: Values) -> Array:
        if all(name in plant.setpoints for group in names for name in group):
            return np.array([values[name] for group in names for name in group])
        now = nominal_models(plant, [structure.first.converter for structure in structures], values)
        each = zip(structures, now, strict=True)
        return np.concatenate([structure.setpoints.values(nominal) for structure, nominal in each])

    whole, ends = bench.nominal.map(given), np.cumsum(list(map(len, names)))[:-1]
    columns = zip(np.hsplit(whole.values, ends), np.hsplit(whole.slopes, ends), strict=True)
    return [Curve(whole.times, values, slopes) for values, slopes in columns]
