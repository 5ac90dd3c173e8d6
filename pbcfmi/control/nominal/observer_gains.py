"""The observer's constant gains, from the nominal model at the first operating point."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from pbcfmi.codegen.trees import Sparse
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.sensors import Sensors
from pbcfmi.control.nominal.signal_forms import perturbed
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.plants.model import open_loop_poles, whitening
from pbcfmi.plants.plant import model_of

_LEAST_FRACTION = 0.1
_MOST_SETS = 2000


@dataclass(frozen=True)
class ObserverGains:
    """The constant matrices of an observer for this model, in which d are unknown disturbances.

    M dz/dt = f(z, u) + B d
    y       = C z + c_0
    """

    C: Sparse[Matrix]
    c_0: Sparse[Vector]
    B: Sparse[Matrix]
    K_0: Matrix
    """It corrects the state by the innovation: the Kalman gain for sensors with no noise."""
    T: Matrix
    """It gives the error of d from the innovation per second."""
    V: Matrix
    """It gives the error of the state that goes with an error of d."""
    K_first: Matrix
    """It corrects a first guess by the least energy."""

    @classmethod
    def of(cls, nominal: Nominal, sensors: Sensors, sources: list[int], h: float) -> Self:
        """Refuse sensors with which the estimate's error would not decay."""
        forms = [sensors.forms[name] for name in sensors.of_the_state]
        C, c_0 = np.array([form.S for form in forms]), np.array([form.r_0 for form in forms])
        (p, n), W = C.shape, whitening(nominal.model)
        B = np.eye(n)[:, sources]
        _check_the_step(nominal, h)

        # All that follows is in units of √energy, in which the plant's noise is the identity.
        X = h * W @ nominal.model.jacobians(nominal.z_star, nominal.u_star)[0] @ W.T
        half, C_w = np.eye(n) + X / 2, C @ W.T
        A = np.eye(n) + half @ X
        K_0 = _kalman_gain(A, C_w)
        if K_0 is None or _radius((np.eye(n) - K_0 @ C_w) @ A) >= 1 - 1e-7 * np.abs(X).max():
            raise InputError(_undetectable(nominal, sensors))
        steady = np.block([[half @ X / h, half @ W @ B], [C_w, np.zeros((p, p))]])
        Z, T = np.vsplit(np.linalg.solve(steady, np.vstack([K_0, np.zeros((p, p))])), [n])
        return cls(C, c_0, B, W.T @ K_0, T, W.T @ Z @ np.linalg.inv(T), W.T @ np.linalg.pinv(C_w))


def source_equations(nominal: Nominal, sensors: Sensors) -> list[int]:
    """Return the equations whose sources are estimated, one for each sensor.

    The best set moves the measurements most in a steady state. Those equations that the
    plant's line and load enter come first, since the estimate of the state is then right too.
    """
    n, p = len(nominal.z_star), len(sensors.of_the_state)
    if p == n:
        return list(range(n))
    W = whitening(nominal.model)
    F = W @ nominal.model.jacobians(nominal.z_star, nominal.u_star)[0] @ W.T
    C = np.array([sensors.forms[name].S for name in sensors.of_the_state]) @ W.T
    # These rows are those of C F⁻¹, made orthonormal. This way needs no inverse of F.
    stacked = np.vstack([F / (np.abs(F).max() or 1.0), C / np.linalg.norm(C, axis=1)[:, None]])
    effects = np.linalg.qr(scipy.linalg.null_space(stacked.T)[:n, :p])[0].T @ (
        W / np.linalg.norm(W, axis=0)
    )

    def fraction(equations: tuple[int, ...]) -> float:
        return float(np.linalg.svd(effects[:, equations], compute_uv=False)[-1])

    def best(among: list[int]) -> tuple[int, ...]:
        if math.comb(len(among), p) > _MOST_SETS:
            return tuple(among[k] for k in scipy.linalg.qr(effects[:, among], pivoting=True)[2][:p])
        return max(itertools.combinations(among, p), key=fraction)

    entered = equations_with_inputs(nominal)
    if len(entered) >= p and fraction(chosen := best(entered)) >= _LEAST_FRACTION:
        return sorted(chosen)
    return sorted(best(list(range(n))))


def equations_with_inputs(nominal: Nominal, left_out: Collection[str] = ()) -> list[int]:
    """Return the equation that each input of the plant enters most, but for those left out."""
    plant, point, equations = nominal.plant, (nominal.z_star, nominal.u_star), set()
    for name in plant.inputs.keys() - left_out:
        changed = model_of(plant, perturbed(nominal.values, name))
        force = np.abs(changed.f(*point) - nominal.model.f(*point))
        if force.any():
            equations.add(int(np.argmax(force / np.sqrt(nominal.model.mass.diagonal()))))
    return sorted(equations)


def _kalman_gain(A: Matrix, C: Matrix) -> Matrix | None:
    """Return K_0 = P Cᵀ (C P Cᵀ)⁻¹, where P = A (P − K_0 C P) Aᵀ + I.

    Exact sensors leave an error only in the null space of C. There the equation is a regular one.
    """
    unseen, seen, P = scipy.linalg.null_space(C), np.linalg.qr(C.T)[0], np.eye(len(A))
    if unseen.size:
        A_unseen, A_seen = unseen.T @ A @ unseen, seen.T @ A @ unseen
        try:
            error = scipy.linalg.solve_discrete_are(
                A_unseen.T, A_seen.T, np.eye(len(A_unseen)), np.eye(len(C))
            )
        except (np.linalg.LinAlgError, ValueError):
            return None
        P = P + A @ unseen @ error @ unseen.T @ A.T
    return P @ C.T @ np.linalg.inv(C @ P @ C.T)


def _radius(A: Matrix) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def _check_the_step(nominal: Nominal, h: float) -> None:
    fastest = np.abs(open_loop_poles(nominal.model, nominal.z_star, nominal.u_star)).max()
    if h * fastest > 2:
        raise InputError(
            f"sensors: the plant has a mode of {fastest:.3g} 1/s, which an observer cannot predict "
            f"over a step of {show(h, 's')}. Take a step below {show(2 / fastest, 's', 2)}, or "
            "leave that mode out of the model."
        )


def _undetectable(nominal: Nominal, sensors: Sensors) -> str:
    seen = {sensors.forms[name].state for name in sensors.of_the_state}
    others = [name for k, name in enumerate(nominal.states) if k not in seen]
    return (
        f"sensors: the plant has an undamped mode that does not show in "
        f"{' or '.join(sensors.of_the_state)}, so it is not detectable and no observer can work. "
        f"Measure one of {', '.join(others)} too, or give the model its losses."
    )
