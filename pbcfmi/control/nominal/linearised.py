"""The nominal model near its operating point, as a linear controller sees it by its sensors."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pbcfmi.control.blocks.filter import LinearLimiter
from pbcfmi.control.blocks.limiter import APPROACH, QUICK
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import per_mass, whitening
from pbcfmi.plants.plant import model_of, signal_jacobians, signal_values

_CROSS_COUPLING = 0.2
"""Other controls may move a limited current by this fraction of what its own control does."""


class Linearised(NamedTuple):
    """M dz/dt = by_y (y − y*) + by_u (u − u*), with the measurements y.

    What no sensor shows is taken to be at the operating point.
    """

    nominal: Nominal
    sensors: Sequence[str]
    y_star: Vector
    by_y: Matrix
    by_u: Matrix

    @classmethod
    def of(cls, nominal: Nominal, sensors: Sequence[str]) -> Self:
        plant, values, point = nominal.plant, nominal.values, (nominal.z_star, nominal.u_star)
        (F, g), W = nominal.model.jacobians(*point), whitening(nominal.model)
        y_by_z = signal_jacobians(plant, sensors, values, *point)[0]
        by_y = F @ W.T @ np.linalg.pinv(y_by_z @ W.T, rcond=1e-8)
        for k, name in enumerate(sensors):
            if name in plant.inputs:
                change = 1e-4 * (abs(values[name]) or 1.0)
                moved = model_of(plant, {**values, name: values[name] + change})
                by_y[:, k] = (moved.f(*point) - nominal.model.f(*point)) / change
        return cls(nominal, sensors, signal_values(plant, sensors, values, *point), by_y, g)

    def holding(self) -> Matrix:
        """Return the map from (1, y) to the control under which the switched currents stay."""
        is_a_current = np.array([unit.endswith("A") for unit in self.nominal.plant.states.values()])
        W = whitening(self.nominal.model)
        if self.by_u[is_a_current].any():
            W = W[is_a_current]
        u_by_y = -np.linalg.pinv(W @ self.by_u) @ W @ self.by_y
        return np.column_stack([self.nominal.u_star - u_by_y @ self.y_star, u_by_y])

    def limiter(self, limits: Vector, h: float, delay: int) -> LinearLimiter:
        """Return the limiter for the states whose `limits` are above 0.

        In one step a current changes by b (u − u_hold), with u_hold = d − c·y. The unknown d is
        filtered from the changes that were measured, so the limit holds even if the model errs.
        Each signal here is a row of its coefficients by (y, drift, controls).
        """
        limited = np.flatnonzero(limits).tolist()
        i_by_y, i_by_u = (h * per_mass(self.nominal.model, X) for X in (self.by_y, self.by_u))
        p, m = len(self.sensors), len(self.nominal.u_star)
        y, drifts, u = np.split(np.eye(p + len(limited) + m), [p, p + len(limited)])
        controls, widths, centres, next_drifts, first_drifts = [], [], [], [], []
        for k, drift in zip(limited, drifts, strict=True):
            j = self._control_of(k, i_by_u[k])
            b = i_by_u[k, j]
            i, c_y = y[self.sensors.index(self.nominal.states[k])], i_by_y[k] @ y / b
            d = drift + QUICK * (c_y / 2 - i / b)
            u_hold = d - c_y
            centre = u_hold - APPROACH * (i / b - delay * u_hold)
            controls.append(j)
            widths.append(APPROACH / abs(b))
            centres.append(np.append(centre[:-m], np.tile(-APPROACH * u[j, -m:], delay)))
            next_drifts.append((1 - QUICK) * d + QUICK * (u[j] + i / b + c_y / 2))
            d_nominal = self.nominal.u_star[j] + c_y[:p] @ self.y_star
            first_drifts.append(np.append(d_nominal, (drift - d)[:p]))
        matrices = map(np.array, (widths, centres, next_drifts, first_drifts))
        return LinearLimiter(limits, tuple(limited), tuple(controls), delay, *matrices)

    def _control_of(self, k: int, effects: Vector) -> int:
        sizes, name = np.abs(effects), self.nominal.states[k]
        if name not in self.sensors:
            raise InputError(f"limit.{name}: this current is not measured. Add it to sensors.")
        if sizes.sum() > (1 + _CROSS_COUPLING) * sizes.max():
            raise InputError(
                f"limit.{name}: several controls drive this current, and a linear controller "
                "limits it by one. Use the full form of pbc, or remove the limit."
            )
        return int(sizes.argmax())
