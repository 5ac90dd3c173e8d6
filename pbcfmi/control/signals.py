"""What a control law is given."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from pbcfmi.codegen.trees import Setting, Sparse
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class Design:
    """What is worked out before a sample, from the nominal model and the set-points."""

    model: Sparse[Model]
    """The nominal model: the plant as the controller takes it to be."""
    M_inverse: Sparse[Matrix]
    z_star: Vector
    """The state at the operating point."""
    u_star: Vector
    """The control at the operating point."""
    low: Setting[Vector]
    high: Setting[Vector]

    def values(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Design)}

    def at(self, z: Vector, z_rate: Vector, **changes: Any) -> "Signals":
        return Signals(**self.values() | changes, z=z, z_rate=z_rate)

    def at_the_operating_point(self) -> "Signals":
        return self.at(self.z_star, 0 * self.z_star)


@dataclass(frozen=True)
class Signals(Design):
    """What a control law is given at one instant, in SI.

    Attributes:
        z: The state as it is measured, in the order of the plant's `states`.
        z_star: The state at the operating point.
        u_star: The control at the operating point.
        low: The lowest value of each control.
        high: The highest value of each control.
        model: The nominal model. It has `f(z, u)`, `mass`, which is M, and `jacobians(z, u)`,
            which returns ∂f/∂z and ∂f/∂u.
        parameters: The plant's parameters and inputs as the controller takes them to be, by name.
        u_applied: The control that the plant has until the next sample, after the limits and the
            delay. Only `derivative` is given it, since it follows from `output`.
    """

    z: Vector
    z_rate: Vector
    """dz/dt, for the built-in laws. A sampled controller has its mean over the last step."""
    parameters: dict[str, Any] = field(default_factory=dict, kw_only=True)
    u_applied: Any = field(default=None, kw_only=True)


class Settled(NamedTuple):
    """The signals of one controller in a steady state, from which its blocks' states follow."""

    measurements: Vector
    z: Vector
    u: Vector
    v: Vector
    """The control before saturation."""
    e: Vector
    """The error of the nominal model's sources."""
