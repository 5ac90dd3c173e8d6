"""The conventional baselines: linear PI loops with clipping and back-calculation.

Both get the same feed-forward (z*, u*) as the passivity-based law. Each loop crosses over at
its bandwidth, and has its zero at a quarter of that.
"""

import math
from typing import Annotated, Any

import numba
import numpy as np

from pbcfmi.control.law import CLIP, Belief, Continuous, Law, Point
from pbcfmi.cosim.slave import KernelSlave, Slave
from pbcfmi.errors import InputError
from pbcfmi.jit import kernel
from pbcfmi.plants.boost import Boost
from pbcfmi.plants.grid import DcGrid
from pbcfmi.plants.vsc_hvdc import VscHvdc
from pbcfmi.settings import Frequency, quantity
from pbcfmi.timing import Array

_STATES = 2
_MEMORY = np.dtype(
    [
        *[(name, np.int64) for name in ("n", "m")],
        *[(name, np.float64, _STATES) for name in ("low", "high", "xi", "rate", "excess")],
    ]
)


@kernel
def _forward_euler(t: float, h: float, io: Any, memory: Any) -> int:
    """`io` holds z, z*, u*, the rows of [K C] and of [B A W], and the output u."""
    c = numba.carray(memory, 1, _MEMORY)[0]
    n, m = c.n, c.m
    row = 2 * n + m
    u = row + (m + _STATES) * (n + _STATES) + _STATES * m
    for i in range(m + _STATES):
        total = 0.0
        for k in range(n):
            total += io[row + k] * (io[k] - io[n + k])
        for k in range(_STATES):
            total += io[row + n + k] * c.xi[k]
        row += n + _STATES
        if i < m:
            v = io[2 * n + i] + total
            io[u + i] = min(max(v, c.low[i]), c.high[i])
            c.excess[i] = io[u + i] - v
        else:
            for k in range(m):
                total += io[row + k] * c.excess[k]
            row += m
            c.rate[i - m] = total
    for k in range(_STATES):
        c.xi[k] += h * c.rate[k]
    return 0


class _LinearPi(Law):
    bandwidth: Frequency = 1000.0

    def _terms(self, belief: Belief) -> dict[str, Array]:
        raise NotImplementedError

    def continuous(self, belief: Belief) -> Continuous:
        w = np.array(
            [(CLIP, *ends, 1.0, 0.0) for ends in zip(belief.low, belief.high, strict=True)]
        )
        return Continuous.of(belief, w, np.zeros(_STATES), v_0=belief.u, **self._terms(belief))

    def design(self, belief: Belief) -> Array:
        c = self.continuous(belief)
        return np.concatenate([c.z, c.u, *np.hstack([c.K, c.C]), *np.hstack([c.B, c.A, c.W])])

    def slave(self, belief: Belief, delay: int) -> Slave:
        m, memory = len(belief.u), np.zeros(1, _MEMORY)
        memory["n"], memory["m"] = len(belief.z), m
        memory["low"][0, :m], memory["high"][0, :m] = belief.low, belief.high
        inputs = [*belief.states, *self.design_names(belief)]
        return KernelSlave(_forward_euler, memory, inputs, belief.controls)

    def linearised(self, belief: Belief, point: Point, h: float, delay: int) -> Array:
        c = self.continuous(belief)
        v = np.hstack([c.K, c.D, c.C])
        u, xi = point.M_1[:, None] * v, np.hstack([h * c.B, c.H, np.eye(_STATES) + h * c.A])
        return np.vstack([u, xi + h * c.W @ (u - v)])


class Pi2d(_LinearPi):
    """For the boost: a voltage PI with droop sets the reference of a current PI.

    The voltage error is v* − v_C − droop·(i_L − i_L*). `bandwidth` is the current loop's. The
    voltage loop's is a tenth of it, or a fifth of the right-half-plane zero if that is lower.
    """

    droop: Annotated[float, quantity("Ohm")] = 0.0

    def check(self, belief: Belief) -> None:
        if not isinstance(belief.plant, Boost):
            raise InputError("type: pi2d is a controller for the boost. Choose pbc or power_pi.")

    def _terms(self, belief: Belief) -> dict[str, Array]:
        (L, C), (i, v), off = belief.model.M, belief.z, 1 - belief.u[0]
        inner = 2 * math.pi * self.bandwidth
        outer = min(inner / 10, off * v / (L * i) / 5 if i > 0 else math.inf)
        k_i, k_v = inner * L / v, outer * C / off
        # Droop feeds the current back through k_v; this keeps the inner loop's crossover.
        k_i /= 1 + k_v * self.droop
        voltage_error = np.array([-self.droop, -1.0])
        current_error = k_v * voltage_error - [1.0, 0.0]
        # ξ holds the integral parts of the current's reference and of u.
        return {
            "K": k_i * current_error[None],
            "C": np.array([[k_i, 1.0]]),
            "B": np.array([k_v * outer / 4 * voltage_error, k_i * inner / 4 * current_error]),
            "A": np.array([[0.0, 0.0], [k_i * inner / 4, 0.0]]),
            "W": np.array([[outer / 4 / k_i], [inner / 4]]),
        }


class PowerPi(_LinearPi):
    """For a VSC: a PI on P and on Q, with dq decoupling and DC-voltage feed-forward."""

    def check(self, belief: Belief) -> None:
        if not isinstance(belief.plant, VscHvdc | DcGrid):
            raise InputError("type: power_pi is a controller for a VSC. Choose pbc or pi2d.")
        if f"{belief.station.prefix}P" not in belief.plant.setpoints:
            raise InputError(
                "type: power_pi cannot hold a DC voltage. Choose pbc for that terminal."
            )

    def _terms(self, belief: Belief) -> dict[str, Array]:
        crossover, v = 2 * math.pi * self.bandwidth, belief.z[2]
        # P and Q are i_d and i_q times a constant, which the gain absorbs.
        proportional = -crossover * belief.value("L") / v * np.eye(2, len(belief.z))
        K = proportional.copy()
        K[:, :2] -= belief.model.J[0, :2, :2] / v
        K[:, 2] = -belief.u / v
        zero = crossover / 4
        return {"K": K, "C": np.eye(2), "B": zero * proportional, "W": zero * np.eye(2)}
