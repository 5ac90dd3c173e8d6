"""The coefficients in z of a linear controller, for a library of difference equations."""

from typing import TypedDict

import numpy as np
import scipy

from pbcfmi.control.blocks.filter import Filter
from pbcfmi.control.laws.linear import Linear
from pbcfmi.control.realisation import as_a_system
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Vector


class Coefficients(TypedDict):
    """den_z(z⁻¹) u = Σ num_z(z⁻¹) w, summed over the inputs w. Each begins with that of z⁰."""

    num_z: dict[str, list[float]]
    den_z: list[float]


def coefficients(structure: Structure) -> dict[str, Coefficients]:
    """Return those of each control, for a controller that acts on errors."""
    law, first, sensors = structure.law, structure.first, structure.sensors
    setpoints = [f"{name}_ref" for name in first.plant.setpoints]
    errors = {
        k: f"{r} - {sensors.names[k]}" for k, r in zip(sensors.regulated, setpoints, strict=False)
    }
    if isinstance(law, Linear):
        num, den = map(_listed, law.in_z())
        each = zip(first.controls, [*errors.values()] * len(first.controls), strict=False)
        return {u: {"num_z": {error: num}, "den_z": den} for u, error in each}
    block = law.sampled(first)
    assert isinstance(block, Filter)
    inputs = [*setpoints, *(errors.get(*sensor) for sensor in enumerate(sensors.names))]
    by_input = [scipy.signal.ss2tf(*as_a_system(block), input=k) for k in range(len(inputs))]
    return {
        u: {
            "num_z": {
                name: _listed(np.atleast_2d(num.T).T[j])
                for name, (num, _) in zip(inputs, by_input, strict=True)
            },
            "den_z": _listed(by_input[0][1]),
        }
        for j, u in enumerate(first.controls)
    }


def _listed(polynomial: Vector) -> list[float]:
    return [float(f"{a:.12g}") for a in np.ravel(polynomial)]
