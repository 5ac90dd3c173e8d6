"""A bilinear model as matrices, in which a microcontroller evaluates it with the least work."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.codegen import Function
from pbcfmi.codegen.graph import Node
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.plants.model import Model


@dataclass(frozen=True, eq=False)
class Bilinear(Model):
    """M dz/dt = F z + E + Σ u_j (F_u[j] z + E_u[j])."""

    M: Matrix
    F: Matrix
    E: Vector
    F_u: Array
    E_u: Matrix

    @classmethod
    def of(cls, model: Model) -> "Bilinear | None":
        """Return the model's matrices, or None if it has any other term."""
        n, m = model._sizes
        if not _is_bilinear(model._traced, n):
            return None
        z, u = np.zeros(n), np.zeros(m)
        F, g = model.jacobians(z, u)
        F_u = np.array([model.jacobians(z, unit)[0] - F for unit in np.eye(m)])
        return cls(model.M, F, model.f(z, u), F_u, g.T)

    def f(self, z: Vector, u: Vector) -> Vector:
        g = (self.E_u + self.F_u @ z).T
        return np.column_stack([self.E, self.F, g]) @ np.hstack([1.0, z, u])

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.E), len(self.E_u)


def _is_bilinear(f: Function, states: int) -> bool:
    """Return whether no term of f(z, u) is of more than the first degree in z or in u."""
    degrees = {x.serial: np.array([k < states, k >= states], int) for k, x in enumerate(f.inputs)}
    for x in f.nodes:
        each = [degrees[a.serial] if isinstance(a, Node) else np.zeros(2) for a in x.operands]
        if x.operation in ("add", "subtract", "negative"):
            degrees[x.serial] = np.max(each, axis=0)
        elif x.operation == "multiply" or (x.operation == "divide" and not each[1].any()):
            degrees[x.serial] = np.sum(each, axis=0)
        else:
            return False
    return all((degree <= 1).all() for degree in degrees.values())
