"""The passivity-based PID family: PID, PLID, mPID and mPLID are one law."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from pbcfmi.control.belief import Belief
from pbcfmi.control.continuous import IDENTITY, TANH, Continuous
from pbcfmi.control.law import Law, Point
from pbcfmi.control.sampled import passive
from pbcfmi.control.sampled.record import Part
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.settings import Positive, quantity
from pbcfmi.core.timing import Array
from pbcfmi.core.units import to_si
from pbcfmi.plants.model import is_semidefinite

GAINS = ("K_P", "K_I", "K_D", "K_L")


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

    logs = {"y": "y", "s": "s_now"}
    aim, hold = passive.aim, passive.hold

    K_P: Gain = 0.0
    K_I: Gain = 0.0
    K_D: Gain = 0.0
    K_L: Gain = 0.0
    G: Output = "passive"
    steepness: Positive = 1.0
    saturate: bool = True
    derivative_filter: Annotated[float, quantity("s")] = 0.0
    sampling: Literal["implicit", "explicit", "centred"] = "implicit"
    compensate_delay: bool = True
    estimator: Annotated[float, quantity("Hz")] = 0.0

    @property
    def estimator_rate(self) -> float:
        return 2 * math.pi * self.estimator

    @property
    def to_design(self) -> list[str]:
        """The gains that are left out. Where K_P and K_I are given, a K_L that is not is 0."""
        missing = [name for name in ("K_P", "K_I", "K_L") if name not in self.model_fields_set]
        return [] if missing == ["K_L"] else missing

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
        matrices = [*self.gains(m), self.output_matrix(belief)]
        for name, matrix in zip((*GAINS, "G"), matrices, strict=True):
            if matrix.shape != (shape := (n if name == "G" else m, m)):
                raise InputError(
                    f"{name}: is {matrix.shape[0]}×{matrix.shape[1]}, but the plant has {n} "
                    f"states and {m} controls. Make it {shape[0]}×{shape[1]}."
                )
        if self.estimator and n < len(belief.plant.states):
            raise InputError(
                "estimator: this controller measures only its own terminal, so it would take the "
                "cables' currents for a load and undo the droop that shares the grid's power. "
                "Remove it."
            )
        super().check(belief)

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

    def parts(self) -> list[Part]:
        if self.sampling == "explicit":
            return [passive.measure, passive.explicit]
        centring = [passive.centre] if self.sampling == "centred" else []
        return [passive.measure, passive.predict, *centring, passive.implicit]

    def fields(self, belief: Belief, delay: int) -> dict[str, Any]:
        gains = dict(zip(GAINS, self.gains(len(belief.u)), strict=True))
        return gains | {
            **{"saturate": self.saturate, "steepness": self.steepness},
            **{"filtered": self.derivative_filter > 0, "tau": self.derivative_filter},
            **{"passive": self.G == "passive", "centred": self.sampling == "centred"},
            **{"estimator": self.estimator, "delay": self._known(delay)},
            **{"theta": np.ones_like(belief.u), "theta_s": np.ones_like(belief.u), "theta_d": 1.0},
            **{"s": belief.u, "v": belief.u, "past": np.tile(belief.u, (delay + 2, 1))},
        }

    def design(self, belief: Belief) -> dict[str, Any]:
        return {} if self.G == "passive" else {"G_given": self.output_matrix(belief)}

    def at_rest(self, point: Point, delay: int) -> dict[str, Array]:
        state = {"s": point.xi[: len(point.u)], "d": np.zeros_like(point.u)}
        if self.sampling != "explicit":
            state["past"] = np.tile(point.u, (self._known(delay) + 2, 1))
        if self.sampling == "centred":
            state["z_rate_before"] = np.zeros_like(point.z)
        return state

    def _known(self, delay: int) -> int:
        return delay if self.compensate_delay else 0

    def _offset(self, belief: Belief) -> Array:
        """u_0."""
        if not self.saturate:
            return np.zeros_like(belief.u)
        share = (belief.high + belief.low - 2 * belief.u) / (belief.high - belief.low)
        return self.steepness * belief.u + np.arctanh(share)
