"""The paper's stability conditions, its Lyapunov function, and the rates that it guarantees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.analysis.saturated_proof import SaturatedProof
from pbcfmi.codegen.trees import flat
from pbcfmi.control.blocks.sensors import OutputOffset
from pbcfmi.core.arrays import Array, is_definite, is_semidefinite, symmetric_part
from pbcfmi.loop.period_map import Loop
from pbcfmi.plants.dissipation import Dissipation, dissipation
from pbcfmi.plants.plant import converters

GLOBAL, LOCAL, NONE, UNSTABLE = VERDICTS = (
    "certified globally",
    "certified locally",
    "not certified",
    "unstable",
)


def obstacle(loop: Loop) -> str | None:
    """Say why none of the propositions applies to this loop, if that is so."""
    if not (passive := PassiveControllers.of(loop)):
        return "the proofs do not cover this type of controller"
    for law in passive.laws:
        if law.is_filtered:
            return "the proofs do not cover a filtered derivative"
        if not is_definite(law.K_I):
            return "K_I is not positive definite"
    if loop.is_a_system and not loop.is_plain:
        return "in a system, the proofs cover no estimator and no other sensors"
    structure = loop.tasks[0].structure
    additions = {
        "an observer": not structure.sensors.gives_each_state,
        "a voltage that is measured behind an ESR": structure.sensors.behind_an_esr,
        "a measured input": structure.sensors.inputs,
        "the voltage loop": structure.voltage_loop,
        "a droop": structure.droop,
        "a PLL": structure.pll,
    }
    return next((f"the proofs do not cover {what}" for what, has in additions.items() if has), None)


def only_sources_differ(at: Equilibrium) -> bool:
    """Return whether the plant differs from the nominal one in its sources alone.

    Then the estimate's error decays whatever u does, and the loop is a cascade.
    """
    nominal, actual, (state, sample) = at.loop.tasks[0].nominal.model, at.loop.model, at.inside[0]
    offsets = flat(state.blocks.get(OutputOffset.name))
    if not np.allclose(offsets, 0, atol=1e-9 * np.abs(sample.measurements).max()):
        return False
    points = [(at.z, at.u), (1.01 * at.z + 1e-3, at.u + 1e-3)]
    slopes = [
        [np.hstack(model.jacobians(*point)) for point in points] for model in (nominal, actual)
    ]
    return np.array_equal(nominal.mass, actual.mass) and np.allclose(
        slopes[0], slopes[1], rtol=1e-12, atol=0
    )


@dataclass(frozen=True)
class Verdict:
    word: str
    reason: str


class Certificate:
    """The conditions for a loop with no `obstacle`, at an equilibrium (z̄, s̄) where it can stay.

    V = ½ (z − z̄)ᵀ (M + 𝒦_D) (z − z̄) + γ ∫ (w(s) − w(s̄))ᵀ K_I⁻¹ ds
    """

    def __init__(self, at: Equilibrium) -> None:
        loop, (_, v, s) = at.loop, at.point
        passive, (F, g) = PassiveControllers.of(loop), loop.model.jacobians(at.z, at.u)
        assert passive
        self.loop, self.at, self._passive = loop, at, passive
        G, self.K_I, self.K_L = passive.G, passive.K_I, passive.K_L
        self.M_1, self.M_2 = passive.slope(v), passive.slope(s)
        self.g = g * self.M_1
        # Proposition 3 is Proposition 2 with the gains divided by γ.
        counts = [len(converter.controls) for converter in converters(loop.plant)]
        self.gamma = np.ones(len(at.u)) if at.gamma is None else np.repeat(at.gamma, counts)

        # Near z̄, R is −sym ∂f/∂z. A constant-power load is the negative conductance −P/z̄² in it.
        self._proportional = symmetric_part(self.g @ passive.K_P @ G.T)
        self.damping = self._proportional - symmetric_part(F)
        derivative = self.g @ passive.K_D @ G.T
        self.inertia = loop.model.mass + symmetric_part(derivative)
        self.integral = np.linalg.inv(self.K_I) * self.gamma * self.M_2
        self.is_exact = _nearly_symmetric(derivative) and _nearly_symmetric(self.integral)

        # The controller's output is the passive one only if its operating point is the plant's.
        self.mismatch = G * self.gamma * self.M_2 - self.g
        self.is_matched = bool((np.abs(self.mismatch) <= 1e-9 * np.abs(self.g).max(axis=0)).all())

    @cached_property
    def least_leakage(self) -> Array | None:
        """The matrix that K_L must exceed."""
        if not is_definite(self.damping) or not self.M_2.all():
            return None
        if self.is_matched:
            return np.zeros_like(self.K_L)
        cross = self.mismatch / self.M_2
        return symmetric_part(cross.T @ np.linalg.solve(self.damping, cross) / 4)

    @cached_property
    def conditions(self) -> dict[str, bool]:
        conditions = {} if self.at.gamma is None else {"γ > 0": bool((self.gamma > 0).all())}
        conditions |= {
            "R + 𝒦_P > 0": is_definite(self.damping),
            "M + 𝒦_D > 0": is_definite(self.inertia),
        }
        if not self.is_matched and self.least_leakage is not None:
            conditions["K_L > K_L_min"] = is_definite(self.K_L - self.least_leakage)
        return conditions

    @cached_property
    def under_saturation(self) -> SaturatedProof | None:
        """The global proof for a control that saturates, if it applies to this plant and law."""
        plant = self._dissipation_of_the_plant
        return None if isinstance(plant, str) else SaturatedProof.of(self._passive, self.at, plant)

    @cached_property
    def verdict(self) -> Verdict:
        if self.under_saturation and self.under_saturation.holds:
            return Verdict(GLOBAL, "the proof under saturation")
        if failed := [name for name, holds in self.conditions.items() if not holds]:
            return Verdict(NONE, f"{failed[0]} fails")
        if not (self.M_1.all() and self.M_2.all()):
            return Verdict(NONE, "the control settles in saturation")
        if self.K_L.any():
            name = "Proposition 5" if self._passive.saturates else "Proposition 4"
        else:
            name = "Proposition 2" if np.allclose(self.gamma, 1, rtol=1e-9) else "Proposition 3"
        # Where the proof drops a term, its function is tested on the linearised loop.
        if not self.is_exact and not is_semidefinite(self._dissipation(self._function(0))):
            return Verdict(NONE, f"{name}'s inequalities hold, but its function does not fall")
        if obstacle := self._keeps_it_local():
            return Verdict(LOCAL, f"{name}; {obstacle} confines it to near the equilibrium")
        if not self.is_exact:
            return Verdict(LOCAL, f"{name}; its derivative term holds only near the equilibrium")
        # With K_D the law is an equation in u, which is singular at some distant states.
        has_derivative = (self._passive.K_D @ self._passive.G.T).any()
        solvable = " and wherever the law can be solved for it" if has_derivative else ""
        return Verdict(GLOBAL, f"{name}, for a control without limits{solvable}")

    def rates(self) -> tuple[float, float] | None:
        """Return how fast the state is sure to converge near the equilibrium, in 1/s.

        The first is the paper's bound, which depends on the units. The second is the sharp bound
        for the same function. Both are half the rate at which that function falls.
        """
        weights = [0.0] if is_definite(self.K_L) else np.logspace(-20, 2, 67).tolist()
        bounds = []
        for P in map(self._function, weights):
            if is_definite(P) and is_definite(D := self._dissipation(P)):
                size = np.sqrt(np.outer(D.diagonal(), D.diagonal()))
                largest = np.linalg.eigvalsh(P)[-1] * np.eye(len(P))
                bounds.append(
                    [
                        1 / scipy.linalg.eigh(Q / size, D / size, eigvals_only=True)[-1]
                        for Q in (largest, P)
                    ]
                )
        return (max(f[0] for f in bounds), max(f[1] for f in bounds)) if bounds else None

    def lyapunov(self, z: Array, s: Array) -> Array:
        """Return V for rows of z and s."""
        if self.under_saturation and self.under_saturation.holds:
            return self.under_saturation.lyapunov(z, s)
        z_bar, _, s_bar = self.at.point
        dz, ds = z - z_bar, s - s_bar
        stored = 0.5 * ((dz @ self.inertia) * dz).sum(axis=1)
        if np.count_nonzero(self.K_I) > len(self.K_I):  # then ∫w has no closed form
            return stored + 0.5 * ((ds @ self.integral) * ds).sum(axis=1)
        return stored + self._passive.area(s_bar, s) @ (self.gamma / self.K_I.diagonal())

    def gradient(self, z: Array, s: Array) -> Array:
        """Return ∂V/∂(z, s) for rows of z and s.

        This is the gradient of the paper's V. The proof under saturation has another V.
        """
        z_bar, _, s_bar = self.at.point
        by_s = (s - s_bar) @ symmetric_part(self.integral)
        if np.count_nonzero(self.K_I) == len(self.K_I):
            w_change = self._passive.saturated(s) - self._passive.saturated(s_bar[None])
            by_s = w_change * self.gamma / self.K_I.diagonal()
        return np.hstack([(z - z_bar) @ self.inertia, by_s])

    @cached_property
    def _dissipation_of_the_plant(self) -> Dissipation | str:
        limits = np.array(list(self.loop.plant.controls.values()))
        return dissipation(self.loop.model, self.at.z, self.at.u, limits)

    def _keeps_it_local(self) -> str | None:
        plant = self._dissipation_of_the_plant
        if isinstance(plant, str):
            return plant
        if self._passive.saturates:
            return "saturation"
        if not plant.is_affine:
            return "the way in which the control enters"
        if len(plant.R) > 1:  # with no limits on u, R(u) does not stay positive
            return "a loss that changes with the control"
        # The conditions must also hold with the least slope of each source and load.
        damping = plant.R[0] + self._proportional
        holds = is_definite(damping) and (
            self.is_matched
            or is_definite(self.K_L - self.mismatch.T @ np.linalg.solve(damping, self.mismatch) / 4)
        )
        return None if holds else "a source or load whose slope changes"

    def _function(self, epsilon: float) -> Array:
        """Return the matrix of V. Without leakage, only the cross term makes it fall strictly."""
        cross = -epsilon * self.g
        return np.block([[self.inertia, cross], [cross.T, symmetric_part(self.integral)]])

    def _dissipation(self, P: Array) -> Array:
        return -symmetric_part(P @ self._jacobian)

    @cached_property
    def _jacobian(self) -> Array:
        return self._passive.system_matrix(self.loop.model, *self.at.point)


def _nearly_symmetric(A: Array) -> bool:
    return bool(np.abs(A - A.T).max() <= 1e-9 * np.abs(A).max())
