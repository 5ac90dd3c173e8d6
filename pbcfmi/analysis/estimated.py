"""A loop with a source estimator: where it settles, and its linearisation there."""

from dataclasses import replace

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium, open_loop
from pbcfmi.control.operating_point import nearest
from pbcfmi.core.timing import Matrix
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.port_hamiltonian import form_of


def settle(loop: ClosedLoop) -> tuple[ClosedLoop, Equilibrium, bool] | None:
    """Return the loop with its settled estimate, its equilibrium, and if that meets the set-points.

    In a steady state the plant is at (z*, u*), and the estimate e is what makes that an
    equilibrium of the nominal model too.
    """
    (nominal,), (diagram,) = loop.nominal_models, loop.setup.diagrams
    conditions, r = diagram.conditions(nominal), diagram.setpoints.values(nominal)

    # First find where the plant itself meets the set-points, whose meaning may depend on e.
    at, e = nominal.design, nominal.e
    for _ in range(12 if diagram.conditions_follow_the_estimate else 1):
        found = nearest(replace(at, model=loop.model), conditions.given_estimate(e), r, 0 * e)
        if not found:
            return None
        at = replace(found[0], model=nominal.model)
        e = -nominal.model.f(at.z_star, at.u_star)

    # The controller may stop elsewhere, since its model has its greatest output elsewhere.
    for _ in range(200):
        if not (found := nearest(at, conditions.given_estimate(e), r, e)):
            return None
        wanted, is_reached = found
        if np.abs(wanted.u_star - at.u_star).max() < 1e-9:
            settled = replace(
                loop, settled=replace(nominal, z_star=at.z_star, u_star=at.u_star, e=e)
            )
            steady = Equilibrium(at.z_star, at.u_star, None, at.u_star, settled.controllers.start)
            return settled, steady, is_reached
        u = (at.u_star + wanted.u_star) / 2
        try:
            at = replace(at, z_star=loop.model.equilibrium(u), u_star=u)
        except np.linalg.LinAlgError:
            return None
        e = -nominal.model.f(at.z_star, at.u_star)
    return None


def only_sources_differ(loop: ClosedLoop) -> bool:
    """Return whether the plant differs from the nominal one in its sources alone.

    Then the estimate's error decays whatever u does, and the loop is a cascade.
    """
    nominal, actual = form_of(loop.nominal_models[0].model), form_of(loop.model)
    parts = ("mass", "J", "R", "E_u", "P")
    return all(np.array_equal(getattr(nominal, name), getattr(actual, name)) for name in parts)


def linearise(loop: ClosedLoop, at: Equilibrium) -> Matrix:
    """Return the system matrix of the continuous loop, whose state is (z, x, e)."""
    by_e, n = _operating_point_by_estimate(loop), len(at.z)
    dz_rate, dx_rate, du = loop.controllers.closed_loop(*open_loop(loop.model, at), at.point, by_e)
    identity, nominal = np.eye(du.shape[1]), loop.nominal_models[0].model
    F, g = nominal.jacobians(at.z, at.u)
    residual = nominal.mass @ dz_rate - F @ identity[:n] - g @ du
    Gamma = 2 * np.pi * loop.setup.laws[0].estimator_bandwidth
    return np.vstack([dz_rate, dx_rate, Gamma * (residual - identity[-n:])])


def _operating_point_by_estimate(loop: ClosedLoop) -> Matrix:
    """Return ∂(z*, u*)/∂e, by central differences, which also hold on a limit of u."""
    (nominal,), (diagram,) = loop.nominal_models, loop.setup.diagrams
    conditions, r = diagram.conditions(nominal), diagram.setpoints.values(nominal)
    size = len(nominal.z_star) + len(nominal.u_star)

    def operating_point(e: Matrix) -> Matrix:
        found = nearest(nominal.design, conditions.given_estimate(e), r, e)
        return np.append(found[0].z_star, found[0].u_star) if found else np.full(size, np.nan)

    F = nominal.model.jacobians(nominal.z_star, nominal.u_star)[0]
    steps = 1e-6 * np.abs(F) @ state_scales(nominal.model, nominal.z_star)
    changes = [
        operating_point(nominal.e + de) - operating_point(nominal.e - de) for de in np.diag(steps)
    ]
    return np.transpose(changes) / (2 * steps)
