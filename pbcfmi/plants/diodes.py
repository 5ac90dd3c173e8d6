"""The test for discontinuous conduction, in which an averaged model does not hold."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.plants.model import Model, per_mass


class Diodes:
    """The diodes of an averaged plant. A subclass knows their currents over a switching period."""

    def least_margins(self, p: Values, u: Vector, z: Matrix) -> dict[str, Vector]:
        """Return how far each stays from blocking, for each row of z near the equilibrium at u."""
        raise NotImplementedError

    def first_to_block(self, p: Values, u: Vector, z: Matrix) -> tuple[int, str, float] | None:
        """Return the first row of z in which a diode blocks, with that diode's name and margin."""
        blocking = [
            (int(row), name, float(margin[row]))
            for name, margin in self.least_margins(p, u, z).items()
            for row in np.flatnonzero(margin < 0)[:1]
        ]
        return min(blocking, key=lambda entry: entry[0], default=None)

    def blocks(self, p: Values, z: Vector, u: Vector) -> bool:
        """Return whether conduction is discontinuous around these means."""
        with contextlib.suppress(InputError):  # the circuit has no intervals to speak of
            return self.first_to_block(p, u, z[None]) is not None
        return False

    def obstacle(self, p: Values, z: Vector, u: Vector) -> str | None:
        """Say why the averaged model does not hold at an equilibrium, if it does not."""
        if not (blocking := self.first_to_block(p, u, z[None])):
            return None
        return f"conduction is discontinuous, since {blocking[1]} would not keep to its intervals"


@dataclass(frozen=True)
class IdealDiodes(Diodes):
    """Those of a switched model. Its ripple is taken to be a triangle around the mean."""

    model: Callable[[Values], Model]
    names: Sequence[str]
    """A diode is named once for each interval in which it has a margin."""
    margins: Callable[[Values, Matrix], Sequence[Vector]]
    """For p and columns of z, it gives each diode a number that is positive if it conducts."""
    period: float

    def least_margins(self, p: Values, u: Vector, z: Matrix) -> dict[str, Vector]:
        """Try each combination of the gates' ripples."""
        half_ripples = self._half_ripples(p, np.median(z, axis=0), u)
        least = {name: np.full(len(z), np.inf) for name in self.names}
        for signs in itertools.product((-1, 1), repeat=len(u)):
            margins = self.margins(p, (z + half_ripples @ signs).T)
            for name, margin in zip(self.names, margins, strict=True):
                least[name] = np.minimum(least[name], margin)
        return least

    def _half_ripples(self, p: Values, z: Vector, u: Vector) -> Matrix:
        """Return ½ T u (1 − u) M⁻¹ g(z), which has a column for each gate."""
        model = self.model(p)
        return per_mass(model, model.jacobians(z, u)[1]) * self.period * u * (1 - u) / 2


class Rectifier(IdealDiodes):
    """The diode of a bundled converter, which carries the first state and feeds the second."""

    def __init__(self, model: Callable[[Values], Model], period: float) -> None:
        super().__init__(model, ["the diode"], lambda p, z: [z[0]], period)

    def load_and_boundary(self, p: Values, z: Vector, u: Vector) -> tuple[float, float]:
        """Return the output current, and that below which conduction is discontinuous."""
        passed_on = self.model(p).jacobians(z, u)[0][1, 0]
        return float(passed_on * z[0]), float(passed_on * abs(self._half_ripples(p, z, u)[0, 0]))

    def obstacle(self, p: Values, z: Vector, u: Vector) -> str | None:
        if not self.first_to_block(p, u, z[None]):
            return None
        load, boundary = (show(current, "A", 3) for current in self.load_and_boundary(p, z, u))
        return f"conduction is discontinuous: the load of {load} is below {boundary}"
