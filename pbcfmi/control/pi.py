"""The conventional baselines: linear PI loops, with clipping and back-calculation.

Both get the same feed-forward (z*, u*) as the passivity-based law. Each loop crosses over at
its bandwidth, and has its zero at a quarter of that.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np

from pbcfmi.control.law import Gain
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.own_law import Law
from pbcfmi.control.signals import Signals
from pbcfmi.core.errors import InputError
from pbcfmi.core.settings import Frequency, quantity
from pbcfmi.core.timing import Vector
from pbcfmi.plants.boost import Boost
from pbcfmi.plants.buck import Buck, BuckBoost
from pbcfmi.plants.grid import DcGrid
from pbcfmi.plants.lossy import ideal_of
from pbcfmi.plants.vsc_hvdc import VscHvdc

_GAINS = {
    "bandwidth": Gain("of the inner PI loop", "Hz", least=1e-30),
    "droop": Gain("of the voltage with the current", "Ohm"),
}


class _Cascade(NamedTuple):
    inner: float
    """The crossover of the current loop, in rad/s."""
    outer: Any
    """The crossover of the voltage loop, in rad/s."""
    k_i: float
    k_v: float
    voltage_error: float
    current_error: float


class Pi2d(Law):
    """For a DC-DC converter: a voltage PI with droop sets the reference of a current PI.

        e_v = v* − v − droop (i − i*)
        e_i = i* + k_v e_v + x_0 − i
        u   = u* + k_i e_i + x_1

    `bandwidth` is the current loop's. The voltage loop's is a tenth of it, or a fifth of the
    right-half-plane zero if that is lower.
    """

    order = 2

    bandwidth: Frequency = 1000.0
    droop: Annotated[float, quantity("Ohm")] = 0.0

    def check(self, nominal: Nominal) -> None:
        if not isinstance(ideal_of(nominal.plant), Boost | Buck | BuckBoost):
            raise InputError(
                "type: pi2d is a controller for the boost, the buck and the buck-boost. "
                "Choose pbc or power_pi."
            )
        super().check(nominal)

    def described(self) -> Mapping[str, Gain]:
        return _GAINS

    def output(self, x: Vector, signals: Signals) -> Vector:
        loops = self._cascade(x, signals)
        return signals.u_star + loops.k_i * loops.current_error + x[1]

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> list[Vector]:
        inner, outer, k_i, k_v, voltage_error, current_error = self._cascade(x, signals)
        return [
            outer / 4 * (k_v * voltage_error + clipped / k_i),
            inner / 4 * (k_i * current_error + clipped),
        ]

    def _cascade(self, x: Vector, signals: Signals) -> _Cascade:
        F, g = signals.model.jacobians(signals.z_star, signals.u_star)
        L, C = signals.model.M
        # The control puts a voltage across the inductor, and diverts current from the capacitor.
        (drive, diverted), passed_on = g[:, 0], F[1, 0]
        inner = 2 * np.pi * self.bandwidth
        right_half_plane_zero = np.divide(passed_on * drive, L * -diverted)
        outer = np.where(
            diverted < 0, np.minimum(inner / 10, right_half_plane_zero / 5), inner / 10
        )
        k_v = outer * C / passed_on
        # Droop feeds the current back through k_v. This divisor keeps the inner crossover.
        k_i = inner * L / drive / (1 + k_v * self.droop)
        i_error, v_error = signals.z_star - signals.z
        voltage_error = v_error + self.droop * i_error
        current_error = i_error + k_v * voltage_error + x[0]
        return _Cascade(inner, outer, k_i, k_v, voltage_error, current_error)


class PowerPi(Law):
    """PI control of a VSC's active and reactive power, with dq decoupling and DC feed-forward.

    P and Q are i_d and i_q times a constant, which the gain absorbs.
    """

    order = 2

    bandwidth: Frequency = 1000.0

    def check(self, nominal: Nominal) -> None:
        if not isinstance(nominal.plant, VscHvdc | DcGrid):
            raise InputError("type: power_pi is a controller for a VSC. Choose pbc or pi2d.")
        if f"{nominal.station.prefix}P" not in nominal.plant.setpoints:
            raise InputError(
                "type: power_pi cannot hold a DC voltage. Choose pbc for that terminal."
            )
        super().check(nominal)

    def described(self) -> Mapping[str, Gain]:
        return _GAINS

    def output(self, x: Vector, signals: Signals) -> Vector:
        F, g = signals.model.jacobians(signals.z_star, signals.u_star)
        # These are the terms of the other current and of the DC voltage in each current's equation.
        coupling = F[:2] * (1 - np.eye(2, len(F)))
        decoupling = -coupling / g[0, 0] @ (signals.z - signals.z_star)
        return signals.u_star + decoupling + self._proportional(signals) + x

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> Vector:
        return 2 * np.pi * self.bandwidth / 4 * (self._proportional(signals) + clipped)

    def _proportional(self, signals: Signals) -> Vector:
        g = signals.model.jacobians(signals.z_star, signals.u_star)[1]
        gain = 2 * np.pi * self.bandwidth * signals.model.M[0] / g[0, 0]
        return gain * (signals.z_star - signals.z)[:2]
