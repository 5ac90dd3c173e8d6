"""Where a converter with a diode leaves continuous conduction."""

import numpy as np

from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.plants.model import Model, f_for_rows


def half_ripple(model: Model, z: Matrix, u: Matrix, period: float) -> Vector:
    """Return half the ripple of the first state, a current under one switch, for each row."""
    on, off = (f_for_rows(model, z, np.full_like(u, gate))[:, 0] for gate in (1, 0))
    duty = u[:, 0]
    return 0.5 * period * duty * (1 - duty) * np.abs(on - off) / model.M[0]


def load_and_boundary(model: Model, z: Vector, u: Vector, period: float) -> tuple[float, float]:
    """Return the output current, and that below which the inductor's reaches 0 in each period."""
    passed_on = model.jacobians(z, u)[0][1, 0]
    return float(passed_on * z[0]), float(
        passed_on * half_ripple(model, z[None], u[None], period)[0]
    )
