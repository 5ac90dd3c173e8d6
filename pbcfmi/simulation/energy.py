"""Energy along a logged run."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pbcfmi.analysis.certificate import Certificate
from pbcfmi.core.timing import Array, Matrix, Vector
from pbcfmi.core.tracing import Function
from pbcfmi.core.tracing.trees import Template
from pbcfmi.plants.dynamics import Dynamics
from pbcfmi.simulation.moving_plant import MovingPlant


class PowerBalance:
    """The stored energy H = ½ zᵀMz and the residual dH/dt − zᵀf(z, u), for blocks of rows.

    The residual is a mean over the time since the row before, by the trapezoidal rule. It is
    small only if the FMU obeys the Python model's balance and the log resolves the transient.
    """

    def __init__(self, plant: MovingPlant) -> None:
        self._plant, self._M = plant, plant.template.tree.model.mass
        self._power = _supplied_power(plant.template, len(plant.plant.controls))
        self._last_row: tuple[Vector, Matrix, Matrix] | None = None

    def __call__(self, times: Vector, z: Matrix, u: Matrix) -> tuple[Vector, Vector]:
        t_0, z_0, u_0 = self._last_row or (times[:1], z[:1], u[:1])
        self._last_row = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        times = np.append(t_0, times)
        states, held = np.hstack([z_0.T, z.T]), np.hstack([u_0.T, u[:-1].T])

        template, values = self._plant.template, list(self._plant.template.values)
        in_the_middle = self._plant.curve.at((times[1:] + times[:-1]) / 2)
        for place, column in zip(template.changing, in_the_middle.T, strict=True):
            values[place] = column
        (first,), (last,) = (
            self._power.for_columns([*values, *own, *held])
            for own in (states[:, :-1], states[:, 1:])
        )
        supplied = (first + last) / 2

        energy, span = 0.5 * (self._M @ states * states).sum(axis=0), np.diff(times)
        stored = np.divide(np.diff(energy), span, out=supplied.copy(), where=span > 0)
        return energy[1:], stored - supplied


@lru_cache(maxsize=32)
def _supplied_power(template: Template[Dynamics], controls: int) -> Function:
    def power(values: Vector, z: Vector, u: Vector) -> list[Vector]:
        return [z @ template.with_values(values).model.f(z, u)]

    return Function(power, len(template.values), len(template.tree.M_inverse), controls)


def lyapunov(
    starts: Sequence[float],
    certificates: Sequence[Certificate | None],
    times: Vector,
    z: Array,
    s: Array,
) -> Vector:
    """Return V about each interval's own equilibrium, and NaN in an interval that has none."""
    values, firsts = np.full(len(times), np.nan), np.searchsorted(times, [*starts, np.inf])
    for k in np.flatnonzero(np.diff(firsts)).tolist():
        if certificate := certificates[k]:
            rows = slice(firsts[k], firsts[k + 1])
            values[rows] = certificate.lyapunov(z[rows], s[rows])
    return values
