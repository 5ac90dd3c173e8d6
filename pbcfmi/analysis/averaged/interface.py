"""What the averaged solution and the search for a steady state need of a controller."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pbcfmi.analysis.averaged.sensing import Measurement
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Vector
from pbcfmi.plants.dynamics import Readout
from pbcfmi.plants.model import Model

NO_RAMP = 1e300
"""The slope of a set-point that has none."""

Overruling = Callable[[Vector], Vector]
"""It takes the limiter's place, from the law's control to the plant's."""


class Instant(NamedTuple):
    u: Vector
    rates: Any
    """The derivative of the controller's state."""
    v: Vector
    """The control before saturation."""
    x: Vector
    """The law's own state."""
    z: Vector
    """The plant's state, as the controller has it."""
    e: Vector
    offset: Vector
    z_star: Vector
    u_star: Vector
    is_held_back: Any
    """Whether the operating point is only the nearest to the set-points."""


class Averaged(Protocol):
    """Its state is a dataclass of vectors."""

    @property
    def design(self) -> Design: ...

    @property
    def at_once(self) -> int:
        """How many of its last states only stand in for an equation, with a very short lag."""

    def start(self, readings: Vector, z_rate: Vector) -> Any:
        """Return its first state. `z_rate` is the plant's dz/dt under u*."""

    def guess(self, plant: Model, readout: Readout) -> tuple[Vector, Vector, Any]:
        """Return a z, a u and a state of its own, from which to search for a steady state."""

    def scales(self, z_scale: Vector) -> Any:
        """Return the size of each state that has about as much effect as `z_scale` has."""

    def __call__(
        self, state: Any, measure: Measurement, overruled: Overruling | None = None
    ) -> Instant: ...
