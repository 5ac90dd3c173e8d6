"""The power balance of Proposition 3, which says where a loop without leakage settles."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import stations
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, form_of


@dataclass(frozen=True)
class PowerFlow:
    """The stations' power balances at equilibrium, P_loss γ = P_net.

    Without leakage, each station settles at a multiple γ of its operating point z*.
    The states that no control touches, such as a cable's currents, are eliminated.
    """

    P_net: Vector
    P_loss: Matrix
    directions: Matrix
    offset: Vector

    def state(self, gamma: Vector) -> Vector:
        return self.directions @ gamma + self.offset


def papers_form(model: Model) -> PortHamiltonian | None:
    """Return its form if that has no switched source and no constant power, as in the paper."""
    form = form_of(model)
    return form if form and not (form.E_u.any() or form.P.any()) else None


def power_flow(loop: ClosedLoop, model: Model) -> PowerFlow | None:
    """Return None unless y = 0 leaves each station one degree of freedom: the paper's rank test."""
    form = papers_form(model)
    if not (form and papers_form(loop.nominal_models[0].model)):
        return None
    own, n = stations(loop.setup.plant), len(form.M)
    switched = np.zeros((n, len(own)))
    is_free = np.ones(n, dtype=bool)
    for k, station in enumerate(own):
        is_switched = form.J[1:][station.controls].any(axis=(0, 1))
        if is_switched.sum() != len(station.controls) + 1:
            return None
        switched[is_switched, k] = loop.z_star[is_switched]
        is_free &= ~is_switched

    F = form.J[0] - form.R
    try:
        inverse = np.linalg.inv(F[np.ix_(is_free, is_free)])
    except np.linalg.LinAlgError:
        return None
    directions, offset = switched.copy(), np.zeros(n)
    directions[is_free] = -inverse @ F[is_free] @ switched
    offset[is_free] = -inverse @ form.E[is_free]
    P_net, P_loss = switched.T @ (F @ offset + form.E), -switched.T @ F @ directions
    return PowerFlow(P_net, P_loss, directions, offset)
