"""A level set of a Lyapunov function within which that function falls, for the continuous loop.

The set {V ≤ c} is a region of attraction if dV/dt < 0 throughout. So c is the least V at which
dV/dt ≥ 0. It is sought along many rays from the equilibrium, and then around the best of those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pbcfmi.analysis.certificate import GLOBAL, LOCAL, Certificate
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.core.arrays import Matrix, Vector, is_definite
from pbcfmi.plants.model import f_for_rows, per_mass

PAPERS, QUADRATIC = "the paper's function", "a quadratic function of the linearised loop"
_RAYS, _REFINEMENTS, _KEPT = 2000, 12, 20
_RADII = np.geomspace(1e-4, 30, 140)  # in the norm of energy, as fractions of the stored one
_SAFETY = 0.9

Allowed = Callable[[Matrix, Matrix], Vector]
"""It says for rows of z and of u whether the continuous averaged loop describes the converter."""


@dataclass(frozen=True)
class LevelSet:
    """Its functions take rows x = (z, s), of the plant's state and the integrators."""

    kind: str
    function: Callable[[Matrix], Vector]
    gradient: Callable[[Matrix], Matrix]
    level: float = np.inf


class Attraction:
    def __init__(self, certificate: Certificate, allowed: Allowed | None) -> None:
        loop, (z, v, s) = certificate.loop, certificate.at.point
        passive = PassiveControllers.of(loop)
        assert passive
        self._certificate, self._loop, self._passive = certificate, loop, passive
        self._allowed, self._centre, self._v = allowed, np.append(z, s), v
        self._A = passive.system_matrix(loop.model, z, v, s)

    def level_sets(self) -> list[LevelSet]:
        """Return one for each function that falls near the equilibrium, with the paper's first."""
        return [found for candidate in self._candidates() if (found := self._largest(*candidate))]

    def _candidates(self) -> Iterator[tuple[LevelSet, Matrix]]:
        """Yield each function with its matrix near the equilibrium."""
        certificate, n = self._certificate, len(self._certificate.at.z)
        energy = scipy.linalg.block_diag(self._loop.model.mass, certificate.integral)
        if certificate.verdict.word in (GLOBAL, LOCAL):
            yield (
                LevelSet(
                    PAPERS,
                    lambda x: certificate.lyapunov(x[:, :n], x[:, n:]),
                    lambda x: certificate.gradient(x[:, :n], x[:, n:]),
                ),
                energy,
            )
        if not is_definite(energy) or np.linalg.eigvals(self._A).real.max() >= 0:
            return
        # Aᵀ P + P A = −Q, where Q is the energy, with several weights on the integrators.
        for weight in (1e-2, 1.0, 1e2):
            sizes = np.sqrt(energy.diagonal() * np.where(np.arange(len(energy)) < n, 1.0, weight))
            A = self._A * sizes[:, None] / sizes
            P = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(len(A)))
            P = (P + P.T) / 2 / np.linalg.eigvalsh(P[:n, :n])[-1] * np.outer(sizes, sizes)
            if is_definite(P):
                yield self._quadratic(P), P

    def _quadratic(self, P: Matrix) -> LevelSet:
        def gradient(x: Matrix) -> Matrix:
            return (x - self._centre) @ P

        return LevelSet(
            QUADRATIC, lambda x: 0.5 * (gradient(x) * (x - self._centre)).sum(1), gradient
        )

    def _largest(self, candidate: LevelSet, P: Matrix) -> LevelSet | None:
        """Return the candidate with the highest level below which its function falls."""
        is_global = candidate.kind == PAPERS and self._certificate.verdict.word == GLOBAL
        has_no_singularity = not self._passive.K_D.any()
        if is_global and has_no_singularity and not self._allowed:
            return candidate
        z, random = self._certificate.at.z, np.random.default_rng(0)
        size = np.sqrt(z @ self._loop.model.mass @ z) or 1.0
        to_states = size * np.linalg.inv(np.linalg.cholesky((P + P.T) / 2))

        def levels_along(directions: Matrix) -> Vector:
            units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
            return self._first_rise(candidate, units @ to_states, is_global)

        # The function falls least along the directions in which the linearised loop lets it.
        weakest = np.linalg.eigh(to_states @ (P @ self._A + self._A.T @ P) @ to_states.T)[1].T
        directions = np.vstack([weakest, -weakest, random.normal(size=(_RAYS, len(P)))])
        levels = levels_along(directions)
        for spread in np.geomspace(0.5, 0.003, _REFINEMENTS):
            best = np.argsort(levels)[:_KEPT]
            units = directions[best] / np.linalg.norm(directions[best], axis=1, keepdims=True)
            near = units.repeat(15, axis=0) + spread * random.normal(size=(15 * _KEPT, len(P)))
            directions = np.vstack([units, near])
            levels = np.append(levels[best], levels_along(near))
        level = _SAFETY * levels.min()
        return replace(candidate, level=level) if level else None

    def _first_rise(self, candidate: LevelSet, rays: Matrix, is_global: bool) -> Vector:
        """Return V at the last point of each ray up to which V falls."""

        def falls(radii: Matrix) -> Matrix:
            x = (self._centre + radii[..., None] * rays[:, None]).reshape(-1, len(self._centre))
            with np.errstate(all="ignore"):
                rates = self._rates(x)
                if is_global:
                    return np.reshape(np.isfinite(rates).all(axis=1), radii.shape)
                terms = candidate.gradient(x) * rates
                return (terms.sum(axis=1) <= 1e-9 * np.abs(terms).sum(axis=1)).reshape(radii.shape)

        radii = np.append(0.0, _RADII)
        count = np.cumprod(falls(np.tile(_RADII, (len(rays), 1))), axis=1).sum(axis=1)
        inside, outside = radii[count], radii[np.minimum(count + 1, len(_RADII))]
        for _ in range(6):
            middle = (inside + outside) / 2
            is_inside = falls(middle[:, None])[:, 0] & (count > 0)
            inside, outside = np.where(is_inside, [middle, outside], [inside, middle])
        levels = candidate.function(self._centre + inside[:, None] * rays)
        return np.where(count > 0, levels, 0.0)

    def _rates(self, x: Matrix) -> Matrix:
        """Return dx/dt. It is NaN where the law has no one solution, or the model does not hold."""
        passive, loop, (z, s) = self._passive, self._loop, np.hsplit(x, [len(self._loop.z_star)])
        y = (z - loop.z_star) @ passive.G

        def z_rate(v: Matrix) -> Matrix:
            return per_mass(loop.model, f_for_rows(loop.model, z, passive.saturated(v)).T).T

        v = v_0 = s - y @ passive.K_P.T
        if (D := passive.K_D @ passive.G.T).any():
            v = _solved(lambda v: v - v_0 + z_rate(v) @ D.T, v_0)
        s_rate = -(y + (passive.saturated(s) - loop.u_star) @ passive.K_L.T) @ passive.K_I.T
        rates = np.hstack([z_rate(v), s_rate])
        if self._allowed:
            rates[~self._allowed(z, passive.saturated(v))] = np.nan
        return rates


def _solved(residual: Callable[[Matrix], Matrix], v: Matrix) -> Matrix:
    """Solve each row by Newton's method. A row is NaN if that fails, or if its Jacobian folds."""
    steps = 1e-7 * np.eye(v.shape[1])
    for _ in range(12):
        r = residual(v)
        J = np.nan_to_num(np.stack([(residual(v + d) - r) / 1e-7 for d in steps], axis=-1))
        is_regular = np.linalg.det(J) > 1e-6
        J[~is_regular] = np.eye(len(steps))
        dv = np.linalg.solve(J, -r[..., None])[..., 0]
        v = v + dv
        if (is_done := is_regular & (np.abs(dv) < 1e-8 * (1 + np.abs(v))).all(axis=1)).all():
            break
    return np.where(is_done[:, None], v, np.nan)
