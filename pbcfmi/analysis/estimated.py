"""A loop with a source estimator: where it rests, and its linearisation there."""

from dataclasses import replace

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.belief import Belief
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import balance, mass, per_mass, slope


def settle(loop: ClosedLoop) -> tuple[ClosedLoop, Equilibrium, bool] | None:
    """The loop once its estimate has settled, its equilibrium, and if that meets the set-points.

    At rest the plant is at the reference, which is an equilibrium of the estimated model.
    """
    (belief,), (diagram,) = loop.beliefs, loop.setup.diagrams

    def explaining(at: Belief) -> Belief:
        e = -balance(belief.model, at.z, at.u)
        return replace(belief.with_estimate(e), z=at.z, u=at.u)

    at = belief
    for _ in range(12 if diagram.rescales else 1):
        if not (found := _nearest(loop, replace(at, model=loop.model))):
            return None
        at = explaining(found[0])
    for _ in range(200):
        estimated = explaining(at)
        if not (found := _nearest(loop, estimated)):
            return None
        if np.abs(found[0].u - at.u).max() < 1e-9:
            xi = diagram.law.continuous(estimated).start
            rest = Equilibrium(at.z, at.u, None, at.u, xi)
            return replace(loop, settled=estimated), rest, found[1]
        # The estimated model has its greatest output elsewhere than the plant.
        u = (at.u + found[0].u) / 2
        try:
            at = replace(at, z=loop.model.equilibrium(u), u=u)
        except np.linalg.LinAlgError:
            return None
    return None


def only_sources_differ(loop: ClosedLoop) -> bool:
    """Then the estimate's error decays whatever u does, and the loop is a cascade."""
    ours, true = loop.beliefs[0].model, loop.model
    pairs = ((getattr(ours, name), getattr(true, name)) for name in ("J", "R", "E_u", "P"))
    return np.array_equal(mass(ours), mass(true)) and all(np.array_equal(*pair) for pair in pairs)


def linearise(loop: ClosedLoop, at: Equilibrium) -> Array:
    """Of (z, ξ, e), with the integrator in ξ as its distance from u*."""
    law, believed, n, q = loop.law, loop.beliefs[0].model, len(at.z), len(loop.law.start)
    z, xi, e = np.split(np.eye(2 * n + q), [n, n + q])
    z_star, u_star = np.split(_reference_slope(loop) @ e, [n])
    A_z = per_mass(loop.model, slope(loop.model, at.z, at.u))
    B_u, (M_1, M_2) = per_mass(loop.model, loop.model.g(at.z)), at.slopes(law)

    v = law.K @ (z - z_star) + law.C @ xi - law.D @ (A_z @ z + B_u @ u_star)
    u = u_star + M_1[:, None] * np.linalg.solve(np.eye(len(M_1)) + law.D @ B_u * M_1, v)
    dz = A_z @ z + B_u @ u
    dxi = (law.A - law.Lambda * M_2 @ law.C_s) @ xi + law.B @ (z - z_star) + law.H @ dz
    gap = mass(believed) @ dz - slope(believed, at.z, at.u) @ z - believed.g(at.z) @ u
    return np.vstack([dz, dxi, loop.setup.laws[0].estimator_rate * (gap - e)])


def _nearest(loop: ClosedLoop, start: Belief) -> tuple[Belief, bool] | None:
    targets = loop.setup.diagrams[0].targets
    S, r_0, r = targets.conditions(start)
    with np.errstate(all="ignore"):
        return targets.nearest(start, S, r - r_0)


def _reference_slope(loop: ClosedLoop) -> Array:
    """Of (z*, u*) by e, from central differences."""
    (at,), columns = loop.beliefs, []
    M, F = mass(at.model).diagonal(), slope(at.model, at.z, at.u)
    nudges = 1e-6 * np.abs(F) @ np.sqrt(M @ at.z**2 / M)
    for nudge, size in zip(np.diag(nudges), nudges, strict=True):
        ends = [_nearest(loop, at.with_estimate(e)) for e in (nudge, -nudge)]
        above, below = (np.append(end[0].z, end[0].u) if end else np.nan for end in ends)
        columns.append(np.broadcast_to((above - below) / (2 * size), len(at.z) + len(at.u)))
    return np.transpose(columns)
