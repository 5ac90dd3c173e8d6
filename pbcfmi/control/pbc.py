"""The passivity-based PID family: PID, PLID, mPID and mPLID are one law."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from pbcfmi import limits
from pbcfmi.control import pbc_kernel
from pbcfmi.control.law import IDENTITY, TANH, Belief, Continuous, Law, Point, named_after
from pbcfmi.cosim.slave import KernelSlave, Slave
from pbcfmi.errors import InputError, suggest
from pbcfmi.plants.model import is_semidefinite
from pbcfmi.settings import Positive, quantity
from pbcfmi.timing import Array
from pbcfmi.units import to_si


def _matrix(value: Any) -> list[list[float]]:
    rows = isinstance(value, list) and value and all(isinstance(row, list) for row in value)
    if not rows or len({len(row) for row in value}) != 1:
        raise InputError(f"{value!r} is no matrix. Write rows of equal length: [[1, 0], [0, 1]].")
    return [[to_si(entry, "") for entry in row] for row in value]


def _gain(value: Any) -> float | list[list[float]]:
    if isinstance(value, list) and value and not any(isinstance(row, list) for row in value):
        value = np.diag([to_si(entry, "") for entry in value]).tolist()
    gain = _matrix(value) if isinstance(value, list) else to_si(value, "")
    K = np.atleast_2d(gain)
    if K.shape[0] != K.shape[1] or not is_semidefinite(K):
        raise InputError(
            f"{gain} is not positive semidefinite. Give a number of 0 or more, or a symmetric "
            "matrix with no negative eigenvalue."
        )
    return gain


Gain = Annotated[float | list[list[float]], BeforeValidator(_gain)]
Output = Annotated[
    str | list[list[float]], BeforeValidator(lambda G: G if isinstance(G, str) else _matrix(G))
]


class Pbc(Law):
    """With y = Gᵀ(z − z*), where G = g(z*) gives the passive output:

    ds/dt = −K_I (y + K_L (w(s) − u*))
    u     = w(−K_P y + s − K_D dy/dt)
    w(a)  = (u_max − u_min)/2 · tanh(λ a − u_0) + (u_max + u_min)/2,  with w(u*) = u*

    `derivative_filter` is the time constant of a first-order filter on dy/dt.
    """

    logs = ("y", "s")

    K_P: Gain
    K_I: Gain
    K_D: Gain = 0.0
    K_L: Gain = 0.0
    G: Output = "passive"
    steepness: Positive = 1.0
    saturate: bool = True
    derivative_filter: Annotated[float, quantity("s")] = 0.0
    sampling: Literal["implicit", "explicit"] = "implicit"
    compensate_delay: bool = True

    def gains(self, m: int) -> list[Array]:
        """K_P, K_I, K_D and K_L as m×m matrices."""
        given = (self.K_P, self.K_I, self.K_D, self.K_L)
        return [np.array(K) if isinstance(K, list) else K * np.eye(m) for K in given]

    def output_matrix(self, belief: Belief) -> Array:
        if isinstance(self.G, list):
            return np.array(self.G)
        if self.G == "passive":
            return belief.model.g(belief.z)
        named = belief.plant.output_matrices(belief.values)
        if self.G not in named:
            raise InputError(f"G: unknown name '{self.G}'. {suggest(self.G, ['passive', *named])}")
        return np.asarray(named[self.G])[np.ix_(belief.station.states, belief.station.controls)]

    def check(self, belief: Belief) -> None:
        n, m = len(belief.z), len(belief.u)
        if n > limits.CONTROLLER_STATES or m > limits.CONTROLLER_CONTROLS:
            raise InputError(
                f"type: one controller takes at most {limits.CONTROLLER_STATES} states and "
                f"{limits.CONTROLLER_CONTROLS} controls, not {n} and {m}. Reduce the model."
            )
        matrices = [*self.gains(m), self.output_matrix(belief)]
        for name, matrix in zip(("K_P", "K_I", "K_D", "K_L", "G"), matrices, strict=True):
            if matrix.shape != (shape := (n if name == "G" else m, m)):
                raise InputError(
                    f"{name}: is {matrix.shape[0]}×{matrix.shape[1]}, but the plant has {n} "
                    f"states and {m} controls. Make it {shape[0]}×{shape[1]}."
                )

    def continuous(self, belief: Belief) -> Continuous:
        m, G, tau = len(belief.u), self.output_matrix(belief), self.derivative_filter
        K_P, K_I, K_D, K_L = self.gains(m)
        kind, steepness = (
            np.full(m, TANH if self.saturate else IDENTITY),
            np.full(m, self.steepness),
        )
        w = np.column_stack([kind, belief.low, belief.high, steepness, self._offset(belief)])
        # ξ is s, and then the filter's state if there is a filter.
        s = np.eye(m, 2 * m if tau else m)
        terms = {"K": -K_P @ G.T, "B": -s.T @ K_I @ G.T, "Lambda": s.T @ K_I @ K_L, "C_s": s}
        if tau:
            d = np.eye(m, 2 * m, m)
            terms |= {"C": s - K_D @ d, "A": -d.T @ d / tau, "H": d.T @ G.T / tau}
        else:
            terms |= {"C": s, "D": K_D @ G.T}
        return Continuous.of(belief, w, s.T @ belief.u, **terms)

    def design(self, belief: Belief) -> Array:
        G = self.output_matrix(belief)
        parts = [belief.z, belief.u, self._offset(belief), G.T.ravel()]
        return np.concatenate([*parts, self._sensitivity(belief, G).ravel()])

    def slave(self, belief: Belief, delay: int) -> Slave:
        m, memory = len(belief.u), np.zeros(1, pbc_kernel.MEMORY)
        record = memory[0]
        K_P, K_I, K_D, K_L = self.gains(m)
        for name, K in {"K_P": K_P, "K_I": K_I, "K_D": K_D, "K_IL": K_I @ K_L}.items():
            record[name][:m, :m] = K
        record["n"], record["m"], record["delay"] = len(belief.z), m, self._known(delay)
        record["saturate"], record["leaks"] = self.saturate, K_L.any()
        record["steepness"], record["tau"] = self.steepness, self.derivative_filter
        record["half"][:m] = (belief.high - belief.low) / 2
        record["middle"][:m] = (belief.high + belief.low) / 2
        record["s"][:m] = record["v"][:m] = record["past"][:, :m] = belief.u
        outputs = [named_after(name, letter) for letter in self.logs for name in belief.controls]
        return KernelSlave(
            pbc_kernel.implicit if self.sampling == "implicit" else pbc_kernel.explicit,
            memory,
            [*belief.states, *self.design_names(belief)],
            [*belief.controls, *outputs],
            "its implicit equation did not converge, as happens far from the reference when "
            "the loop diverges. See what `pbcfmi check` says, or lower the step",
        )

    def linearised(self, belief: Belief, point: Point, h: float, delay: int) -> Array:
        n, m, G = len(belief.z), len(belief.u), self.output_matrix(belief)
        K_P, K_I, K_D, K_L = self.gains(m)
        M_1, leak = np.diag(point.M_1), h * K_I @ K_L * point.M_2
        implicit, fresh = self.sampling == "implicit", h / (self.derivative_filter + h)
        # Each signal is the matrix that picks it from (δz, δ(dz/dt), s, d, past controls).
        blocks = 2 + (self._known(delay) + 1 if implicit else 0)
        basis = np.eye(2 * n + blocks * m)
        y, measured = G.T @ basis[:n], G.T @ basis[n : 2 * n]
        s, d, *past = np.split(basis[2 * n :], blocks)
        if not implicit:
            d = (1 - fresh) * d + fresh * measured
            return np.vstack([M_1 @ (s - K_P @ y - K_D @ d), s - h * K_I @ y - leak @ s, d])

        B = self._sensitivity(belief, G) @ point.z
        drift = measured - B @ past[-1]
        ahead = y + h * sum(drift + B @ u for u in past[:-1])

        def law(rate: Array, y: Array | float, s: Array | float, d: Array | float) -> list[Array]:
            y, d = y + h * rate, (1 - fresh) * d + fresh * rate
            s_next = np.linalg.solve(np.eye(m) + leak, s - h * K_I @ y)
            return [M_1 @ (s_next - K_P @ y - K_D @ d), s_next, d]

        u = np.linalg.solve(np.eye(m) - law(B, 0, 0, 0)[0], law(drift, ahead, s, d)[0])
        _, s, d = law(drift + B @ u, ahead, s, d)
        return np.vstack([u, s, d, u, *past[:-1]])

    def _known(self, delay: int) -> int:
        return delay if self.compensate_delay else 0

    def _offset(self, belief: Belief) -> Array:
        """u_0."""
        if not self.saturate:
            return np.zeros_like(belief.u)
        share = (belief.high + belief.low - 2 * belief.u) / (belief.high - belief.low)
        return self.steepness * belief.u + np.arctanh(share)

    @staticmethod
    def _sensitivity(belief: Belief, G: Array) -> Array:
        """N, such that N z = Gᵀ M⁻¹ g(z) is the sensitivity of dy/dt to u."""
        return (G.T / belief.model.M @ belief.model.J[1:]).transpose(1, 0, 2)
