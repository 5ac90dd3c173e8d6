"""The conventional baselines: linear PI loops with clipping and back-calculation.

Both get the same feed-forward (z*, u*) as the passivity-based law. Each loop crosses over at
its bandwidth, and has its zero at a quarter of that.
"""

import math
from typing import Annotated, Any

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.control.continuous import CLIP, Continuous
from pbcfmi.control.law import Law, Point
from pbcfmi.control.sampled import pi
from pbcfmi.control.sampled.record import INTEGRATORS, Part
from pbcfmi.core.errors import InputError
from pbcfmi.core.settings import Frequency, quantity
from pbcfmi.core.timing import Array
from pbcfmi.plants.boost import Boost
from pbcfmi.plants.buck import Buck, BuckBoost
from pbcfmi.plants.grid import DcGrid
from pbcfmi.plants.vsc_hvdc import VscHvdc


class _LinearPi(Law):
    hold = pi.hold

    bandwidth: Frequency = 1000.0

    def _terms(self, belief: Belief) -> dict[str, Array]:
        raise NotImplementedError

    def continuous(self, belief: Belief) -> Continuous:
        w = np.array(
            [(CLIP, *ends, 1.0, 0.0) for ends in zip(belief.low, belief.high, strict=True)]
        )
        return Continuous.of(belief, w, np.zeros(INTEGRATORS), v_0=belief.u, **self._terms(belief))

    def parts(self) -> list[Part]:
        return [pi.forward_euler]

    def fields(self, belief: Belief, delay: int) -> dict[str, Any]:
        return self.model_dump(include={"bandwidth", "droop"})

    def at_rest(self, point: Point, delay: int) -> dict[str, Array]:
        return {"xi": point.xi}


class Pi2d(_LinearPi):
    """For a DC-DC converter: a voltage PI with droop sets the reference of a current PI.

    The voltage error is v* − v_C − droop·(i_L − i_L*). `bandwidth` is the current loop's. The
    voltage loop's is a tenth of it, or a fifth of the right-half-plane zero if that is lower.
    """

    aim = pi.aim_cascade

    droop: Annotated[float, quantity("Ohm")] = 0.0

    def check(self, belief: Belief) -> None:
        if not isinstance(belief.plant, Boost | Buck | BuckBoost):
            raise InputError(
                "type: pi2d is a controller for the boost, the buck and the buck-boost. "
                "Choose pbc or power_pi."
            )
        super().check(belief)

    def _terms(self, belief: Belief) -> dict[str, Array]:
        # The control drives the current by `drive`, and the share `passed` of that goes on.
        (L, C), (drive, diverted) = belief.model.M, belief.model.g(belief.z)[:, 0]
        passed, inner = belief.model.F(belief.u)[1, 0], 2 * math.pi * self.bandwidth
        outer = min(inner / 10, passed * drive / (L * -diverted) / 5 if diverted < 0 else math.inf)
        k_i, k_v = inner * L / drive, outer * C / passed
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

    aim = pi.aim_powers

    def check(self, belief: Belief) -> None:
        if not isinstance(belief.plant, VscHvdc | DcGrid):
            raise InputError("type: power_pi is a controller for a VSC. Choose pbc or pi2d.")
        if f"{belief.station.prefix}P" not in belief.plant.setpoints:
            raise InputError(
                "type: power_pi cannot hold a DC voltage. Choose pbc for that terminal."
            )
        super().check(belief)

    def design(self, belief: Belief) -> dict[str, Any]:
        return {"L_phase": belief.value("L")}

    def _terms(self, belief: Belief) -> dict[str, Array]:
        crossover, v = 2 * math.pi * self.bandwidth, belief.z[2]
        # P and Q are i_d and i_q times a constant, which the gain absorbs.
        proportional = -crossover * belief.value("L") / v * np.eye(2, len(belief.z))
        K = proportional.copy()
        K[:, :2] -= belief.model.J[0, :2, :2] / v * (belief.value("L") / belief.model.M[0])
        K[:, 2] = -belief.u / v
        zero = crossover / 4
        return {"K": K, "C": np.eye(2), "B": zero * proportional, "W": zero * np.eye(2)}
