"""Where the average of a switched Modelica model holds: while no ideal diode leaves its state."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from pbcfmi.core.timing import Matrix, Values, Vector
from pbcfmi.plants.plant import Plant, model_of


class IdealDiodes:
    """`margins` gives, for p and z, one positive number for each of the `conditions` that holds."""

    def __init__(
        self,
        plant: Plant,
        conditions: Sequence[str],
        margins: Callable[[Values, Matrix], Sequence[Vector]],
        period: float,
    ) -> None:
        self._plant, self._conditions = plant, conditions
        self._margins, self._period = margins, period

    def obstacle(self, p: Values, z: Vector, u: Vector) -> str | None:
        for name, least in self.least_margins(p, u, z[None]).items():
            if least[0] < 0:
                return f"conduction is discontinuous, since {name} would not keep to its intervals"
        return None

    def least_margins(self, p: Values, u: Vector, z: Matrix) -> dict[str, Vector]:
        """Try the peaks of the ripple, z ± ½ T u (1 − u) M⁻¹ g(z), for each gate."""
        model, found = model_of(self._plant, p), dict[str, Vector]()
        g = model.jacobians(np.median(z, axis=0), u)[1]
        half_ripples = np.linalg.solve(model.mass, g) * self._period * u * (1 - u) / 2
        for signs in itertools.product((-1, 1), repeat=len(u)):
            margins = self._margins(p, (z + half_ripples @ signs).T)
            for condition, margin in zip(self._conditions, margins, strict=True):
                name = f"the diode that {condition} decides"
                found[name] = np.minimum(found.get(name, np.full(len(z), np.inf)), margin)
        return found
