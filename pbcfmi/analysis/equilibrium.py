"""Where a closed loop rests, whatever its controllers believe."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop, jacobian
from pbcfmi.control.continuous import IDENTITY, Continuous
from pbcfmi.control.pbc import Pbc
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import is_the_papers, mass, per_mass, slope
from pbcfmi.plants.model import PortHamiltonian, stations


@dataclass(frozen=True)
class Equilibrium:
    z: Array
    u: Array
    gamma: Array | None = None
    """Without leakage, for each station: its z over its z*."""
    v: Array | None = None
    """The argument of w; None where w cannot give u, so that the loop cannot rest here."""
    xi: Array | None = None

    def slopes(self, law: Continuous) -> tuple[Array, Array]:
        """M_1 and M_2: of w at v, and at s."""
        assert self.v is not None and self.xi is not None
        return law.shape(self.v)[1], law.shape(law.C_s @ self.xi)[1]


@dataclass(frozen=True)
class PowerFlow:
    """With the states z*·γ, each station's balance is P_loss γ = P_net.

    The states that no control touches, such as a cable's currents, are eliminated.
    """

    P_net: Array
    P_loss: Array
    directions: Array
    offset: Array

    def state(self, gamma: Array) -> Array:
        return self.directions @ gamma + self.offset


def power_flow(loop: ClosedLoop, model: PortHamiltonian) -> PowerFlow | None:
    """None unless y = 0 leaves each station one degree of freedom: the paper's rank test."""
    if not is_the_papers(model) or not is_the_papers(loop.beliefs[0].model):
        return None
    own = stations(loop.setup.plant)
    directions, touched = np.zeros((len(model.M), len(own))), np.zeros(len(model.M), dtype=bool)
    for k, station in enumerate(own):
        active = model.J[1:][station.controls].any(axis=(0, 1))
        if active.sum() != len(station.controls) + 1:
            return None
        directions[active, k], touched = loop.reference[active], touched | active
    F, rest, offset = model.J[0] - model.R, np.flatnonzero(~touched), np.zeros(len(model.M))
    try:
        inverse = np.linalg.inv(F[np.ix_(rest, rest)])
    except np.linalg.LinAlgError:
        return None
    active_only = directions.copy()
    directions[rest], offset[rest] = -inverse @ F[rest] @ directions, -inverse @ model.E[rest]
    P_net, P_loss = active_only.T @ (F @ offset + model.E), -active_only.T @ F @ directions
    return PowerFlow(P_net, P_loss, directions, offset)


def find_equilibrium(loop: ClosedLoop) -> Equilibrium | None:
    laws = loop.setup.laws
    plain = all(isinstance(law, Pbc) and law.G == "passive" for law in laws)
    try:
        if plain and not loop.law.Lambda.any() and (flow := power_flow(loop, loop.model)):
            return _without_leakage(loop, flow)
        return _by_continuation(loop)
    except np.linalg.LinAlgError:
        return None


def linearise(loop: ClosedLoop, at: Equilibrium) -> Array:
    model = loop.model
    A_z, B_u = per_mass(model, slope(model, at.z, at.u)), per_mass(model, model.g(at.z))
    return jacobian(A_z, B_u, loop.law, *at.slopes(loop.law))


def _without_leakage(loop: ClosedLoop, flow: PowerFlow) -> Equilibrium:
    gamma = np.linalg.solve(flow.P_loss, flow.P_net)
    z, law = flow.state(gamma), loop.law
    u = loop.model.control(z)
    kind, low, high = law.w.T[:3]
    if not ((kind == IDENTITY) | ((low < u) & (u < high))).all():
        return Equilibrium(z, u, gamma)
    v = law.unshape(u)
    return Equilibrium(z, u, gamma, v, law.C_s.T @ v)


def _by_continuation(loop: ClosedLoop) -> Equilibrium | None:
    """Follow the equilibrium from the plant as it is believed to be to the plant as it is."""
    law, believed, actual = loop.law, loop.setup.plant.matrices(loop.believed), loop.model
    x, reached, stride = np.append(law.u, law.start), 0.0, 0.25
    while reached < 1:
        share = min(1.0, reached + stride)
        found = _newton(_between(believed, actual, share), law, x)
        if found is not None:
            x, reached, stride = found, share, 2 * stride
        elif (stride := stride / 4) < 1e-5:
            return None
    v, xi = np.split(x, [len(law.u)])
    u = law.shape(v)[0]
    return Equilibrium(actual.equilibrium(u), u, None, v, xi)


def _between(first: PortHamiltonian, last: PortHamiltonian, share: float) -> PortHamiltonian:
    ends = ((mass(m), m.J, m.R, np.vstack([m.E, m.E_u]), m.P) for m in (first, last))
    return PortHamiltonian(*(a + share * (b - a) for a, b in zip(*ends, strict=True)))


def _newton(model: PortHamiltonian, law: Continuous, x: Array) -> Array | None:
    """On x = (v, ξ). With z eliminated the equations are not stiff, whatever the gains."""
    m = len(law.u)
    for _ in range(12):
        v, xi = x[:m], x[m:]
        (u, M_1), (w_s, M_2) = law.shape(v), law.shape(law.C_s @ xi)
        try:
            z = model.equilibrium(u)
        except np.linalg.LinAlgError:
            return None
        dz = -np.linalg.solve(slope(model, z, u), model.g(z)) * M_1
        output = law.v_0 + law.K @ (z - law.z) + law.C @ xi - v
        rate = law.A @ xi + law.B @ (z - law.z) + law.W @ (u - v) - law.Lambda @ (w_s - law.u)
        slopes = np.block(
            [
                [law.K @ dz - np.eye(m), law.C],
                [law.B @ dz + law.W * (M_1 - 1), law.A - law.Lambda * M_2 @ law.C_s],
            ]
        )
        try:
            change = np.linalg.solve(slopes, np.append(output, rate))
        except np.linalg.LinAlgError:
            return None
        size = np.abs(change[:m] * M_1).max()
        if not size < 0.2:  # so long a step may land on another branch
            return None
        x = x - change
        if size < 1e-11 and (np.abs(change) < 1e-5 * (1 + np.abs(x))).all():
            return x
    return None
