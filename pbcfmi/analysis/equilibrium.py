"""Where a closed loop settles, however wrong its controllers' estimates are."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.power_flow import power_flow
from pbcfmi.control.signals import SteadyState
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.plants.model import Model, equilibrium_near, per_mass
from pbcfmi.plants.plant import model_of


@dataclass(frozen=True)
class Equilibrium:
    z: Vector
    u: Vector
    gamma: Vector | None = None
    """The factor γ of each station, which settles at z = γ z*. It is None with leakage."""
    v: Vector | None = None
    """The control before saturation. It is None if w cannot give u, so the loop cannot stay."""
    x: Vector | None = None
    """The states of the continuous laws."""
    inside: SteadyState | None = None
    """What a controller has settled on, if it has more than its law."""

    @property
    def point(self) -> tuple[Vector, Vector, Vector]:
        assert self.v is not None and self.x is not None
        return self.z, self.v, self.x


def find_equilibrium(loop: ClosedLoop) -> Equilibrium | None:
    try:
        return _without_leakage(loop) or _by_continuation(loop)
    except np.linalg.LinAlgError:
        return None


def open_loop(model: Model, at: Equilibrium) -> tuple[Matrix, Matrix]:
    """Return A and B of the plant's linearisation, δ(dz/dt) = A δz + B δu."""
    F, g = model.jacobians(at.z, at.u)
    return per_mass(model, F), per_mass(model, g)


def linearise(loop: ClosedLoop, at: Equilibrium) -> Matrix:
    """Return the system matrix of the continuous loop, whose state is (z, x)."""
    return loop.controllers.closed_loop(*open_loop(loop.model, at), at.point)


def _without_leakage(loop: ClosedLoop) -> Equilibrium | None:
    """Return the equilibrium of a law with no leakage, or None for any other law.

    Its integrators force y = 0, and the power balance gives the rest in closed form.
    """
    passive = loop.passive
    if not passive or any(law.G is not None for law in passive.laws):
        return None
    if (passive.K_I @ passive.K_L).any() or not (flow := power_flow(loop, loop.model)):
        return None
    gamma = np.linalg.solve(flow.P_loss, flow.P_net)
    z = flow.state(gamma)
    u = loop.model.control(z)
    if (v := passive.inverse(u)) is None:
        return Equilibrium(z, u, gamma)
    return Equilibrium(z, u, gamma, v, passive.states(v))


def _by_continuation(loop: ClosedLoop) -> Equilibrium | None:
    """Follow the equilibrium, while the plant's values go from the nominal to the actual ones."""
    changes = {name: value - loop.nominal[name] for name, value in loop.actual.items()}
    at = Equilibrium(loop.z_star, loop.u_star, None, loop.u_star, loop.controllers.start)
    reached, stride = 0.0, 0.25 if any(changes.values()) else 1.0
    while reached < 1:
        fraction, model = min(1.0, reached + stride), loop.model
        if fraction < 1:
            values = {name: loop.nominal[name] + fraction * dx for name, dx in changes.items()}
            model = model_of(loop.setup.plant, values)
        if found := _newton(loop, model, at):
            at, reached, stride = found, fraction, 2 * stride
        elif (stride := stride / 4) < 1e-5:
            return None
    return at


def _newton(loop: ClosedLoop, model: Model, start: Equilibrium) -> Equilibrium | None:
    """Solve for (v, x). With z eliminated, the equations are not stiff, whatever the gains."""
    (z, v, x), m, has_converged = start.point, len(start.u), False
    for _ in range(13):
        u = loop.controllers.saturated(v)
        try:
            z = equilibrium_near(model, z, u)
            if has_converged:
                return Equilibrium(z, u, None, v, x)
            output, control, rate = loop.controllers.linearised(z, v, x)
            F, g = model.jacobians(z, u)
            dz_dv = -np.linalg.solve(F, g) @ control.by_v
            jacobian = np.block(
                [
                    [output.by_z @ dz_dv - np.eye(m), output.by_x],
                    [rate.by_z @ dz_dv + rate.by_v, rate.by_x],
                ]
            )
            step = np.linalg.solve(jacobian, -np.append(output.value - v, rate.value))
        except np.linalg.LinAlgError:
            return None
        size = np.abs(control.by_v @ step[:m] / np.maximum(1, np.abs(u))).max()
        if not size < 0.2:  # so long a step of u may land on another branch
            return None
        v, x = v + step[:m], x + step[m:]
        has_converged = size < 1e-11 and (np.abs(step) < 1e-5 * (1 + np.abs([*v, *x]))).all()
    return None
