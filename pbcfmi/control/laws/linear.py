"""The controller type `linear`: the compensator that an engineer already has."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from pbcfmi.control.blocks.sampling import TransferFunction, Tustin
from pbcfmi.control.laws.law import ControlLaw, Gain, current_limits
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.sensors import Sensors
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.settings import Duration, Number, Numbers, quantity
from pbcfmi.core.units import show
from pbcfmi.plants.model import open_loop_poles

MOST_POLES = 8
_COEFFICIENTS = ("num", "den", "num_z", "den_z", "gain", "zeros", "poles")

Frequencies = list[Annotated[float, quantity("Hz", signed=True)]]


class Linear(ControlLaw):
    """u = offset + C(s) (set-point − measurement), within the control's limits.

    C is `num` over `den`, with the highest power of s first. Or it is `gain` times a factor
    1 + s/2πf for each of `zeros`, over one for each of `poles`. An f of 0 stands for s itself.
    Or it is `num_z` over `den_z`, the coefficients of z⁰, z⁻¹, z⁻² and so on.
    """

    num: Numbers | None = None
    den: Numbers | None = None
    num_z: Numbers | None = None
    den_z: Numbers | None = None
    step_z: Duration | None = None
    """The step that the coefficients in z are for. Any other is then refused."""
    gain: Number | None = None
    zeros: Frequencies | None = None
    poles: Frequencies | None = None
    offset: Numbers | None = None
    """The control while C gives 0. By default it is that of the first operating point."""
    _step: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_a_system(cls, table: Any) -> Any:
        """A python-control system has become a table of its coefficients."""
        if not isinstance(system := table.get("system"), dict):
            return table
        polynomials = {key: value for key, value in system.items() if key != "type"}
        return {key: value for key, value in table.items() if key != "system"} | polynomials

    def for_plant(self, first: Nominal, step: float) -> Self:
        offset = first.u_star.tolist() if self.offset is None else self.offset
        law = self.model_copy(update={"offset": offset})
        law._step = step
        if self.step_z is not None and abs(self.step_z - step) > 1e-6 * step:
            raise InputError(
                f"type: the coefficients in z are for a step of {show(self.step_z, 's')}, and the "
                f"scenario's is {show(step, 's')}. Set step to that, or discretise the system anew."
            )
        return law

    @property
    def gains_to_design(self) -> list[str]:
        return [] if self._given else ["num_z", "den_z"]

    @property
    def _given(self) -> set[str]:
        return {key for key in _COEFFICIENTS if getattr(self, key) is not None}

    def check(self, nominal: Nominal) -> None:
        super().check(nominal)
        num, den = self.polynomials() if self._given else np.ones((2, 1))
        if not num.any() or not den.any():
            raise InputError("type: the transfer function is 0, or divides by 0. Correct it.")
        if len(num) > len(den) or len(den) > MOST_POLES + 1:
            raise InputError(
                f"type: the transfer function has {len(num) - 1} zeros and {len(den) - 1} poles. "
                f"Give it no more zeros than poles, and at most {MOST_POLES} poles."
            )
        controls, setpoints = len(nominal.u_star), len(nominal.plant.setpoints)
        if len(nominal.states) < len(nominal.plant.states) or setpoints not in (1, controls):
            raise InputError(
                "type: linear needs one converter, with one set-point or one for each control. "
                "Choose pbc, or write a subclass of pbcfmi.Law."
            )
        if len(self.offset or ()) not in (1, controls):
            raise InputError(f"offset: needs one value, or one for each of {controls} controls.")

    def its_sensors(self, nominal: Nominal) -> Sensors:
        """It measures the signals that have set-points, and the currents that have limits."""
        if self.limit and not nominal.states:
            raise InputError(
                "limit: it needs the averaged model of a duty cycle, and this plant has none. "
                "Remove the limit, and bound the control by plant.controls."
            )
        limited = [nominal.states[k] for k in np.flatnonzero(current_limits(self, nominal))]
        needed = list(dict.fromkeys([*nominal.plant.setpoints, *limited]))
        sensors = Sensors.of_errors(nominal, needed if self.sensors is None else self.sensors)
        regulated = [sensors.names[k] for k in sensors.regulated]
        if not set(sensors.names) <= {*regulated, *limited}:
            raise InputError(
                f"sensors: this controller measures {' and '.join(needed)}, and nothing else. "
                "Name just that, or remove the key."
            )
        # Without a limit, they are in the order of the set-points, however they were named.
        return sensors if limited else Sensors.of_errors(nominal, regulated)

    def polynomials(self) -> tuple[Vector, Vector]:
        """Return the numerator and the denominator in s."""
        if self.gain is not None and self._given <= {"gain", "zeros", "poles"}:
            return self.gain * _product(self.zeros or []), _product(self.poles or [])
        if self._given == {"num", "den"}:
            num, den = np.array(self.num), np.array(self.den)
        elif self.num_z and self.den_z and len(self._given) == 2:
            num, den = _from_z(self.num_z, self.den_z, self._step)
        else:
            raise InputError(
                "type: linear takes either num and den, or gain, zeros and poles, or num_z and "
                "den_z. With none of them, it is designed."
            )
        return np.trim_zeros(num, "f"), np.trim_zeros(den, "f")

    def in_z(self) -> tuple[Vector, Vector]:
        """Return the coefficients of z⁰, z⁻¹ and so on that it runs with. The last begin with 1."""
        if self.num_z and self.den_z:
            return np.divide(self.num_z, self.den_z[0]), np.divide(self.den_z, self.den_z[0])
        num, den = self.polynomials()
        # Tustin's method puts s = (2/h)(1 − z⁻¹)/(1 + z⁻¹).
        order = len(den) - 1
        powers_of_s = np.array(
            [
                np.poly([1] * k + [-1] * (order - k)) * (2 / self._step) ** k
                for k in range(order + 1)
            ]
        ).reshape(order + 1, -1)
        num_z, den_z = (side[::-1] @ powers_of_s[: len(side)] for side in (num, den))
        return num_z / den_z[0], den_z / den_z[0]

    def continuous(self, nominal: Nominal) -> TransferFunction:
        num, den = self.polynomials()
        Delta, omega = _anti_windup(np.roots(num), np.roots(den), nominal, self._step)
        offset = np.broadcast_to(self.offset or 0.0, len(nominal.u_star)).astype(float)
        padded = np.pad(num, (len(den) - len(num), 0))
        return TransferFunction(padded, den, offset, omega, Delta, len(nominal.plant.setpoints))

    def sampled(self, nominal: Nominal) -> Tustin:
        return Tustin(self.continuous(nominal), self.its_sensors(nominal).regulated)

    def described(self) -> Mapping[str, Gain]:
        return {
            "num": Gain("numerator in s, with the highest power first", least=None),
            "den": Gain("denominator in s, with the highest power first", least=None),
            "offset": Gain("the control while the transfer function gives 0", least=None),
        }

    def parameters(self) -> dict[str, Any]:
        names = ("num", "den") if self.gain is None else ("gain", "zeros", "poles")
        return {name: value for name in names if (value := getattr(self, name))}


def _from_z(num_z: list[float], den_z: list[float], h: float) -> tuple[Vector, Vector]:
    """Put z⁻¹ = (1 − sh/2)/(1 + sh/2), so that Tustin's method gives these coefficients back."""
    if not den_z[0]:
        raise InputError("den_z: begins with 0, so u would need a later error. Begin it with 1.")
    order = max(len(np.trim_zeros(side, "b")) for side in (num_z, den_z)) - 1

    def in_s(coefficients: list[float]) -> Vector:
        terms = [
            a * (-1) ** k * np.atleast_1d(np.poly([1] * k + [-1] * (order - k)))
            for k, a in enumerate(coefficients[: order + 1])
        ]
        total = np.sum(terms, axis=0)
        # An integrator must stay one, though 1 − 1.2 + 0.2 is not 0 in binary.
        total[np.abs(total) < 1e-14 * np.abs(terms).sum(axis=0)] = 0.0
        return total * (h / 2) ** np.arange(order, -1, -1)

    if not in_s(den_z)[0]:
        raise InputError("den_z: has a pole at z = −1, which rings for ever. Move it inwards.")
    return in_s(num_z), in_s(den_z)


def _product(frequencies: list[float]) -> Vector:
    polynomial = np.ones(1)
    for f in frequencies:
        polynomial = np.convolve(polynomial, [1 / (2 * np.pi * f), 1.0] if f else [1.0, 0.0])
    return polynomial


def _anti_windup(
    zeros: Vector, poles: Vector, nominal: Nominal, step: float
) -> tuple[Vector, float]:
    """Return Δ in powers of s/ω, and ω.

    Δ keeps the poles that are quick and damped. It moves slow ones, and so each integrator, to the
    lowest zero. For a PI, that is back-calculation with the integral time.
    """
    rates = np.abs(zeros[zeros != 0])
    if not len(rates) and not nominal.states:
        rates = np.array([0.1 / step])
    elif not len(rates):
        rates = np.abs(open_loop_poles(nominal.model, nominal.z_star, nominal.u_star)).max()[None]
    sizes = np.maximum(np.abs(poles), rates.min() or 1.0)
    roots = np.where(poles.real < -0.5 * sizes, poles, -sizes)
    omega = float(np.exp(np.log(sizes).mean())) if len(poles) else 1.0
    return np.atleast_1d(np.poly(roots / omega)).real[1:], omega
