"""The plant as a controller believes it to be: M dz/dt = f(z, u)."""

from typing import Any

import numpy as np

from pbcfmi.core.jit import portable
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import PortHamiltonian, mass


def model_fields(model: PortHamiltonian) -> dict[str, Array]:
    M, J = mass(model), model.J
    sources = {"E_0": model.E, "E": model.E_u, "P": model.P}
    return {"M": M, "M_inv": np.linalg.inv(M), "F_0": J[0] - model.R, "J": J[1:], **sources}


@portable
def input_matrix(c: Any, z: Any) -> None:
    """g = [J_i z + E_i]."""
    for k in range(c.n):
        for j in range(c.m):
            g = c.E[j, k]
            for i in range(c.n):
                g += c.J[j, k, i] * z[i]
            c.g[k, j] = g


@portable
def balance(c: Any, z: Any, u: Any) -> None:
    """f = (J_0 - R) z + E_0 + g u - P/z, and g with it."""
    input_matrix(c, z)
    for k in range(c.n):
        f = c.E_0[k] - c.P[k] / z[k] if c.P[k] else c.E_0[k]
        for i in range(c.n):
            f += c.F_0[k, i] * z[i]
        for j in range(c.m):
            f += c.g[k, j] * u[j]
        c.f[k] = f


@portable
def lead(c: Any) -> float:
    """How many steps after its sample the law takes its reference."""
    return 0.5 + c.delay if c.centred else 0.0
