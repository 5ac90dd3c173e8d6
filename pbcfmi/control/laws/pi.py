"""The conventional baselines: linear PI loops, with clipping and back-calculation.

Both get the same feed-forward (z*, u*) as the passivity-based law. Each loop crosses over at
its bandwidth, and has its zero at a quarter of that.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr

from pbcfmi.control.laws.law import Gain
from pbcfmi.control.laws.user import Law
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.signal_forms import SignalForm
from pbcfmi.control.signals import Signals
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.settings import Frequency, Number, quantity
from pbcfmi.core.units import amperes
from pbcfmi.plants.library.grid import DcGrid
from pbcfmi.plants.library.vsc import VscHvdc

_OWN_GAINS = {
    "K_Pv": Gain("proportional gain of the voltage PI", "A/V", least=None),
    "K_Iv": Gain("integral gain of the voltage PI", "A/(V s)", least=None),
    "K_Pi": Gain("proportional gain of the current PI", "1/A", least=None),
    "K_Ii": Gain("integral gain of the current PI", "1/(A s)", least=None),
}
_GAINS = {
    "bandwidth": Gain("of the inner PI loop", "Hz", least=1e-30),
    "droop": Gain("of the voltage with the current", "Ohm"),
}


class _Cascade(NamedTuple):
    k_i: Any
    k_v: Any
    inner_zero: Any
    """That of the current PI, in rad/s."""
    outer_zero: Any
    voltage_error: Any
    current_error: Any


class Pi2d(Law):
    """For a DC-DC converter: a voltage PI with droop sets the reference of a current PI.

        e_v = v* − v − droop (i − i*)
        e_i = i* + k_v e_v + x_0 − i
        u   = u* + k_i e_i + x_1

    Give the four gains of the two PIs, or else `bandwidth`, which is the current loop's. The
    voltage loop's is then a tenth of it, or a fifth of the right-half-plane zero if that is lower.
    """

    order = 2

    bandwidth: Frequency = 1000.0
    droop: Annotated[float, quantity("Ohm")] = 0.0
    current: str | None = None
    """The state that the inner loop holds. By default, it is the one that feeds the output."""
    K_Pv: Number | None = None
    K_Iv: Number | None = None
    K_Pi: Number | None = None
    K_Ii: Number | None = None

    _states: tuple[int, int] = PrivateAttr((0, 1))
    """The places of the current and of the voltage."""

    def for_plant(self, first: Nominal, step: float) -> Self:
        (setpoint, *others), plant = first.plant.setpoints, first.plant
        is_single = len(first.u_star) == 1 and not others
        voltage = SignalForm.of(first, setpoint).state if is_single else None
        if voltage is None or amperes(plant.states[first.states[voltage]]):
            raise InputError(
                "type: pi2d is for a converter with one control, whose set-point is the voltage of "
                "a capacitor. Choose pbc, linear or power_pi."
            )
        current = self._inner_state(first, voltage)
        needs_only_two = len(first.states) > 2 or setpoint not in plant.states
        sensors = [first.states[current], setpoint] if needs_only_two and not self.limit else None
        fitted = self.model_copy(update={"sensors": self.sensors or sensors})
        fitted._states = current, voltage
        return fitted

    def states_of_a_cascade(self, first: Nominal) -> list[int]:
        return list(self._states)

    def check(self, nominal: Nominal) -> None:
        given = [name for name in _OWN_GAINS if getattr(self, name) is not None]
        if given and not (len(given) == len(_OWN_GAINS) and self.K_Pv and self.K_Pi):
            raise InputError(
                f"{given[0]}: give all of {', '.join(_OWN_GAINS)}, with K_Pv and K_Pi not 0. "
                "Or give none of them, and a bandwidth."
            )
        (i, v), (F, g) = self._states, nominal.model.jacobians(nominal.z_star, nominal.u_star)
        if not (given or (F[v, i] and g[i, 0])):
            raise InputError(
                f"bandwidth: no gains follow from it, unless the control acts on "
                f"{nominal.states[i]} and that feeds {nominal.states[v]}. "
                f"Give {', '.join(_OWN_GAINS)}."
            )
        super().check(nominal)

    def described(self) -> Mapping[str, Gain]:
        return _GAINS | _OWN_GAINS

    def parameters(self) -> dict[str, Any]:
        unused = ["droop"] if self.K_Pv is None else ["droop", "bandwidth"]
        return {name: x for name, x in super().parameters().items() if name not in unused}

    def output(self, x: Vector, signals: Signals) -> Vector:
        loops = self._cascade(x, signals)
        return signals.u_star + loops.k_i * loops.current_error + x[1]

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> list[Vector]:
        k_i, k_v, inner_zero, outer_zero, voltage_error, current_error = self._cascade(x, signals)
        return [
            outer_zero * (k_v * voltage_error + clipped / k_i),
            inner_zero * (k_i * current_error + clipped),
        ]

    def _cascade(self, x: Vector, signals: Signals) -> _Cascade:
        k_i, k_v, inner_zero, outer_zero = self._gains_of_the_loops(signals)
        i_error, v_error = (signals.z_star - signals.z)[list(self._states)]
        voltage_error = v_error + self.droop * i_error
        current_error = i_error + k_v * voltage_error + x[0]
        return _Cascade(k_i, k_v, inner_zero, outer_zero, voltage_error, current_error)

    def _gains_of_the_loops(self, signals: Signals) -> tuple[Any, Any, Any, Any]:
        K_Pv, K_Iv, K_Pi, K_Ii = (getattr(self, name) for name in _OWN_GAINS)
        if K_Pv is not None:
            return K_Pi, K_Pv, K_Ii / K_Pi, K_Iv / K_Pv
        (i, v), (F, g) = self._states, signals.model.jacobians(signals.z_star, signals.u_star)
        L, C = signals.model.mass[i, i], signals.model.mass[v, v]
        # The control puts a voltage across the inductor, and diverts current from the capacitor.
        drive, diverted, passed_on = g[i, 0], g[v, 0], F[v, i]
        inner = 2 * np.pi * self.bandwidth
        with np.errstate(divide="ignore"):  # a buck has it at infinity
            right_half_plane_zero = np.divide(passed_on * drive, L * -diverted)
        outer = np.where(
            passed_on * drive * diverted < 0,
            np.minimum(inner / 10, right_half_plane_zero / 5),
            inner / 10,
        )
        k_v = outer * C / passed_on
        # Droop feeds the current back through k_v. This divisor keeps the inner crossover.
        return inner * L / drive / (1 + k_v * self.droop), k_v, inner / 4, outer / 4

    def _inner_state(self, first: Nominal, voltage: int) -> int:
        others = {name: k for k, name in enumerate(first.states) if k != voltage}
        if self.current is not None:
            if self.current not in others:
                raise InputError(
                    f"current: '{self.current}' is no such state. {suggest(self.current, others)}"
                )
            return others[self.current]
        F, g = first.model.jacobians(first.z_star, first.u_star)
        feeding = [k for k in others.values() if F[voltage, k] and g[k, 0]]
        measured = [k for k in feeding if first.states[k] in (self.sensors or ())]
        if not feeding:
            raise InputError(
                f"current: is missing, since none feeds the output directly. {suggest('', others)}"
            )
        return (measured or feeding)[0]


class PowerPi(Law):
    """PI control of a VSC's active and reactive power, with dq decoupling and DC feed-forward.

    P and Q are i_d and i_q times a constant, which the gain absorbs.
    """

    order = 2

    bandwidth: Frequency = 1000.0

    def check(self, nominal: Nominal) -> None:
        if not isinstance(nominal.plant, VscHvdc | DcGrid):
            raise InputError("type: power_pi is a controller for a VSC. Choose pbc or pi2d.")
        if f"{nominal.converter.prefix}P" not in nominal.plant.setpoints:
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
