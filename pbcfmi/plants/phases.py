"""The parallel phases of a converter, which are to share its current."""

from collections.abc import Iterable

import numpy as np

from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.units import amperes
from pbcfmi.plants.model import Model, driven_states

_ALIKE = 0.15


def phase_currents(model: Model, z: Vector, u: Vector, units: Iterable[str]) -> Matrix:
    """Return a row for each phase, which gives its current from z. Without phases, there is none.

    Phases are inductors that have a control each, and lie between the same voltages.
    """
    is_a_current = np.array([bool(amperes(unit)) for unit in units])
    none = np.empty((0, len(z)))
    if len(u) < 2 or not len(z):
        return none
    (F, g), driven = model.jacobians(z, u), driven_states(model, z, u)
    if len(set(driven)) < len(u) or not is_a_current[driven].all():
        return none
    voltages = g[driven, range(len(u))]
    signs = np.sign(voltages)[:, None]  # an inductor may be drawn either way round
    coupling = signs * F[driven][:, ~is_a_current]
    are_alike = (
        np.ptp(u) < _ALIKE
        and np.ptp(np.abs(voltages)) < _ALIKE * np.abs(voltages).max()
        and np.ptp(coupling, axis=0).sum() <= _ALIKE * np.abs(coupling).sum(axis=1).max()
    )
    return signs * np.eye(len(z))[driven] if are_alike else none


def sharing_conditions(model: Model, z: Vector, u: Vector, units: Iterable[str]) -> Matrix:
    """Return S, such that S z = 0 if the phases carry equal currents."""
    return np.diff(phase_currents(model, z, u, units), axis=0)
