"""The paper's stability conditions, its Lyapunov function, and the rates that it guarantees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, eigh

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium, linearise
from pbcfmi.control.continuous import TANH
from pbcfmi.control.pbc import Pbc
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import mass, negative_conductance
from pbcfmi.plants.model import is_semidefinite, least_eigenvalue, stations

GLOBAL, LOCAL, NONE, UNSTABLE = VERDICTS = (
    "certified globally",
    "certified locally",
    "not certified",
    "unstable",
)


def obstacle(loop: ClosedLoop) -> str | None:
    """Why none of the propositions applies to these controllers, if that is so."""
    for law, belief in zip(loop.setup.laws, loop.beliefs, strict=True):
        if not isinstance(law, Pbc):
            return "the proofs do not cover this type of controller"
        if law.derivative_filter:
            return "the proofs do not cover a filtered derivative"
        if not is_definite(law.gains(len(belief.u))[1]):
            return "K_I is not positive definite"
    return None


def is_definite(A: Array) -> bool:
    return least_eigenvalue(A) > 1e-13


@dataclass(frozen=True)
class Verdict:
    word: str
    reason: str


class Certificate:
    """For a loop with no `obstacle`, at an equilibrium where it can rest."""

    def __init__(self, loop: ClosedLoop, at: Equilibrium) -> None:
        self.loop, self.at, model = loop, at, loop.model
        own = stations(loop.setup.plant)
        G, gains = np.zeros((len(at.z), len(at.u))), []
        for law, belief in zip(loop.setup.laws, loop.beliefs, strict=True):
            assert isinstance(law, Pbc)
            G[np.ix_(belief.station.states, belief.station.controls)] = law.output_matrix(belief)
            gains.append(law.gains(len(belief.u)))
        K_P, self.K_I, K_D, self.K_L = (block_diag(*blocks) for blocks in zip(*gains, strict=True))
        self.M_1, self.M_2 = at.slopes(loop.law)
        # Proposition 3 is Proposition 2 with the gains divided by γ.
        counts = [len(station.controls) for station in own]
        self.gamma = np.ones(len(at.u)) if at.gamma is None else np.repeat(at.gamma, counts)
        self.g = model.g(at.z) * self.M_1
        self.damping = model.R - negative_conductance(model, at.z) + _symmetric(self.g @ K_P @ G.T)
        derivative = self.g @ K_D @ G.T
        self.inertia = mass(model) + _symmetric(derivative)
        self.mismatch = G * self.gamma * self.M_2 - self.g
        self.is_matched = bool((np.abs(self.mismatch) <= 1e-9 * np.abs(self.g).max(axis=0)).all())
        self.integral = np.linalg.inv(self.K_I) * self.gamma * self.M_2
        self.is_exact = _nearly_symmetric(derivative) and _nearly_symmetric(self.integral)
        self.saturates = bool((loop.law.w[:, 0] == TANH).any())

    @cached_property
    def least_leakage(self) -> Array | None:
        """The matrix that K_L must exceed."""
        if not is_definite(self.damping) or not self.M_2.all():
            return None
        if self.is_matched:
            return np.zeros_like(self.K_L)
        cross = self.mismatch / self.M_2
        return _symmetric(cross.T @ np.linalg.solve(self.damping, cross) / 4)

    @cached_property
    def conditions(self) -> dict[str, bool]:
        found = {} if self.at.gamma is None else {"γ > 0": bool((self.gamma > 0).all())}
        found |= {
            "R + 𝒦_P > 0": is_definite(self.damping),
            "M + 𝒦_D > 0": is_definite(self.inertia),
        }
        if not self.is_matched and self.least_leakage is not None:
            found["K_L > K_L_min"] = is_definite(self.K_L - self.least_leakage)
        return found

    @cached_property
    def verdict(self) -> Verdict:
        if failed := [name for name, holds in self.conditions.items() if not holds]:
            return Verdict(NONE, f"{failed[0]} fails")
        if not (self.M_1.all() and self.M_2.all()):
            return Verdict(NONE, "the control rests in saturation")
        if self.K_L.any():
            name = "Proposition 5" if self.saturates else "Proposition 4"
        else:
            name = "Proposition 2" if np.allclose(self.gamma, 1, rtol=1e-9) else "Proposition 3"
        # Where the proof drops a term, its function is tested on the linearised loop.
        if not self.is_exact and not is_semidefinite(self._dissipation(self._function(0))):
            return Verdict(NONE, f"{name}'s inequalities hold, but its function does not fall")
        if self.loop.model.P.any():
            return Verdict(
                LOCAL, f"{name}; a constant-power load confines it to near the equilibrium"
            )
        if self.saturates:
            return Verdict(LOCAL, f"{name}; saturation confines it to near the equilibrium")
        if not self.is_exact:
            return Verdict(LOCAL, f"{name}; its derivative term holds only near the equilibrium")
        # With K_D the law is an equation in u, which is singular at some distant states.
        solvable = " and wherever the law can be solved for it" if self.loop.law.D.any() else ""
        return Verdict(GLOBAL, f"{name}, for a control without limits{solvable}")

    def rates(self) -> tuple[float, float] | None:
        """How fast the state is sure to converge near the equilibrium, in 1/s.

        First by the paper's bound, which depends on the units, then by the sharp one for the
        same function. Both are half the rate at which that function falls.
        """
        weights = [0.0] if is_definite(self.K_L) else np.logspace(-20, 2, 67).tolist()
        found = []
        for P in map(self._function, weights):
            if is_definite(P) and is_definite(D := self._dissipation(P)):
                size = np.sqrt(np.outer(D.diagonal(), D.diagonal()))
                largest = np.linalg.eigvalsh(P)[-1] * np.eye(len(P))
                found.append(
                    [1 / eigh(Q / size, D / size, eigvals_only=True)[-1] for Q in (largest, P)]
                )
        return (max(f[0] for f in found), max(f[1] for f in found)) if found else None

    def lyapunov(self, z: Array, s: Array) -> Array:
        """The function's value for rows of z and s."""
        assert self.at.xi is not None
        dz, ds = z - self.at.z, s - self.at.xi
        stored = 0.5 * ((dz @ self.inertia) * dz).sum(axis=1)
        if np.count_nonzero(self.K_I) > len(self.K_I):  # no closed form of ∫w in that case
            return stored + 0.5 * ((ds @ self.integral) * ds).sum(axis=1)
        kind, low, high, steepness, u_0 = self.loop.law.w.T
        a, d = steepness * self.at.xi - u_0, steepness * ds
        log_cosh = np.logaddexp(a + d, -a - d) - np.logaddexp(a, -a)
        area = np.where(
            kind == TANH, (high - low) / 2 / steepness * (log_cosh - np.tanh(a) * d), ds**2 / 2
        )
        return stored + area @ (self.gamma / self.K_I.diagonal())

    def _function(self, epsilon: float) -> Array:
        """Its matrix. The cross term makes it fall strictly where there is no leakage."""
        cross = -epsilon * self.g
        return np.block([[self.inertia, cross], [cross.T, _symmetric(self.integral)]])

    def _dissipation(self, P: Array) -> Array:
        return -_symmetric(P @ self._jacobian)

    @cached_property
    def _jacobian(self) -> Array:
        return linearise(self.loop, self.at)


def _symmetric(A: Array) -> Array:
    return (A + A.T) / 2


def _nearly_symmetric(A: Array) -> bool:
    return bool(np.abs(A - A.T).max() <= 1e-9 * np.abs(A).max())
