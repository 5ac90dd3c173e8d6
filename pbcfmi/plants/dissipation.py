"""What a global proof needs of a plant, found from its equations.

With z̃ = z − z̄, the energy ½ z̃ᵀMz̃ has the rate z̃ᵀ(f(z, u) − f(z̄, u)) + z̃ᵀ(f(z̄, u) − f(z̄, ū)).
The first term must be at most −z̃ᵀR(u)z̃ for every z. The second must be z̃ᵀ ḡ (φ(u) − φ(ū))/φ′(ū),
where each φ rises with its own control. For most converters φ(u) = u.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pbcfmi.codegen import Function
from pbcfmi.codegen.bounds import bounds
from pbcfmi.core.arrays import Array, Matrix, Vector, symmetric_part
from pbcfmi.plants.model import Model, f_for_rows, state_scales
from pbcfmi.plants.port_hamiltonian import form_of

_GRID = np.linspace(0, 1, 401)
"""The fractions of a control's range at which φ is tested."""
_ANY = (-np.inf, np.inf)


@dataclass(frozen=True)
class Dissipation:
    R: list[Matrix]
    """R(u) at the corners of the controls' limits. There is only one if it does not depend on u."""
    steepest: Vector
    """The greatest φ′(u)/φ′(ū) of each control, within its limits."""
    is_affine: bool
    """Whether φ(u) = u."""


def dissipation(model: Model, z: Vector, u: Vector, limits: Matrix) -> Dissipation | str:
    """Return it for the equilibrium (z, u), or else what keeps a proof from being global."""
    if form := form_of(model):
        return (
            "a constant-power load"
            if form.P.any()
            else Dissipation([form.R], np.ones(len(u)), True)
        )
    if (slopes := _slopes_of_phi(model, z, u, limits)) is None:
        return "the way in which the control enters"
    if slopes.min() <= 0:
        return "the control's peak within its limits"
    jacobian = Function(lambda z, u: [model.jacobians(z, u)[0]], len(z), len(u))
    losses = []
    for corner in itertools.product(*limits):
        ends = bounds(jacobian, [*[_ANY] * len(z), *((x, x) for x in corner)])
        least, greatest = np.reshape(np.transpose(ends), (2, len(z), len(z)))
        is_coupled_linearly = ((least == greatest) | np.eye(len(z), dtype=bool)).all()
        if not (is_coupled_linearly and np.isfinite(greatest).all()):
            return "a nonlinear term that is no monotone source or load"
        losses.append(-symmetric_part(greatest))
    is_constant = all(np.allclose(R, losses[0], rtol=1e-12, atol=0) for R in losses)
    is_affine = bool(np.abs(slopes - 1).max() < 1e-9)
    return Dissipation(losses[:1] if is_constant else losses, slopes.max(axis=0), is_affine)


def phi_change(model: Model, z: Vector, u_bar: Vector, u: Matrix) -> Matrix:
    """Return (φ(u) − φ(ū))/φ′(ū) for each row of u."""
    g, columns = model.jacobians(z, u_bar)[1], []
    for j, is_moved in enumerate(np.eye(len(u_bar), dtype=bool)):
        change = f_for_rows(model, z[None], np.where(is_moved, u, u_bar)) - model.f(z, u_bar)
        columns.append(change @ g[:, j] / (g[:, j] @ g[:, j]))
    return np.column_stack(columns)


def squared_controls(model: Model, z: Vector, u: Vector, limits: Matrix) -> list[int]:
    """Return the controls whose square multiplies a loss, as averaging an ESR wrongly gives."""
    if form_of(model) or _slopes_of_phi(model, z, u, limits) is not None:
        return []
    squared = []
    for j, du in enumerate(np.diag(limits[:, 1] - limits[:, 0]) / 100):
        losses = np.array([model.jacobians(z, u + k * du)[0].diagonal() for k in range(4)])
        second, third = np.diff(losses, 2, axis=0)[0], np.diff(losses, 3, axis=0)[0]
        if ((second < -1e-12 * np.abs(losses[0])) & (np.abs(third) < -1e-4 * second)).any():
            squared.append(j)
    return squared


def _slopes_of_phi(model: Model, z: Vector, u: Vector, limits: Matrix) -> Array | None:
    """Return φ′/φ′(ū) over the controls' ranges, if ∂f/∂u = g(z) φ′(u) with g affine in z."""
    n, m = len(z), len(u)
    gain = Function(lambda z, u: [model.jacobians(z, u)[1]], n, m)
    gain_by_z = Function(lambda z, u: [gain.linearised(z, u)[1][0][0]], n, m)
    if any(low != high for low, high in bounds(gain_by_z, [*[_ANY] * n, *((x, x) for x in u)])):
        return None
    # An affine g is known from n + 1 states. Each control goes over its range in its own order.
    states = z + np.vstack([np.zeros(n), np.diag(state_scales(model, z))])
    fractions = np.random.default_rng(0).permuted(np.tile(_GRID[:, None], m), axis=0)
    controls = np.vstack([u, limits[:, 0] + fractions * (limits[:, 1] - limits[:, 0])])
    columns = gain.for_columns([*states.T[:, None, :], *controls.T[:, :, None]])
    g = np.stack([np.broadcast_to(x, (len(controls), n + 1)) for x in columns], axis=-1)
    g = g.reshape(len(controls), n + 1, n, m) / np.sqrt(model.mass.diagonal())[:, None]
    slopes = (g * g[0]).sum(axis=(1, 2)) / (g[0] * g[0]).sum(axis=(0, 1))
    misfit = np.abs(g - slopes[:, None, None] * g[0]).max(axis=(0, 1, 2))
    return slopes if (misfit <= 1e-10 * np.abs(g).max(axis=(0, 1, 2))).all() else None
