"""`pbcfmi.Law`: a control law that is given by its equations in continuous time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, PrivateAttr

from pbcfmi.codegen import symbols
from pbcfmi.codegen.graph import identity
from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code, Setting, mapped
from pbcfmi.control.blocks.sampling import ForwardEuler
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.laws.law import SUPERVISING, ControlLaw, Gain
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.saturation import Clipping, Saturation
from pbcfmi.control.signals import Design, Signals
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError


class Law(ControlLaw):
    """The base of your own control law, u = clip(output(x)) and dx/dt = derivative(x).

    Write the two equations with NumPy. The law is then sampled by the forward Euler method, and
    gets margins, frequency responses, the comparison, a current limit, ramps and exported C.

    Its fields are the keys of the scenario's [controller] table. Those that are floats, or lists
    of floats, can be changed between steps in an export, and are NumPy arrays in the equations.

    Both equations are differentiated and compiled. So use `np.where` in place of an `if` on a
    signal or a gain, and NumPy's functions in place of those of `math`.

    Examples:
        An integral controller of the second state, with feed-forward:

        >>> class Integral(Law):
        ...     order = 1
        ...     K_I: float = 2.0  # in 1/(V s)
        ...
        ...     def output(self, x, signals):
        ...         return signals.u_star + x
        ...
        ...     def derivative(self, x, signals, clipped):
        ...         return self.K_I * (signals.z_star[1] - signals.z[1]) + 1e3 * clipped
        >>> Integral(K_I=5).K_I
        5.0
    """

    model_config = ConfigDict(validate_default=True)

    order: ClassVar[int] = 0
    """The number of its own states x. They start at 0."""

    # Code is compiled anew for each law that is read, since it may depend on more than its fields.
    _origin: object = PrivateAttr(default_factory=object)

    def output(self, x: Vector, signals: Signals) -> ArrayLike:
        """Return the controls, before they are clipped to their limits.

        Args:
            x: The law's own states.
            signals: The measured state, the operating point and the nominal model.
        """
        raise InputError(f"type: {type(self).__name__} has no output(x, signals). Add that method.")

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> ArrayLike:
        """Return dx/dt. A law of order 0 needs none.

        Args:
            x: The law's own states.
            signals: The same as for `output`.
            clipped: The controls less `output`, for anti-windup. It is 0 within the limits.
        """
        return np.empty(0)

    def continuous(self, nominal: Nominal) -> ContinuousLaw:
        gains = self._gains()
        structure = repr({name: value for name, value in self if name not in gains})
        return _Equations(gains, Code(self, (self._origin, structure)))

    def sampled(self, nominal: Nominal) -> ForwardEuler:
        return ForwardEuler(self.continuous(nominal))

    def described(self) -> Mapping[str, Gain]:
        fields = type(self).model_fields
        return {name: Gain(fields[name].description or "", least=None) for name in self._gains()}

    def parameters(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self._gains().items() if value.any()}

    def check(self, nominal: Nominal) -> None:
        super().check(nominal)
        # A fault that only symbols bring out is then reported before any work is done.
        tree = {"law": self.continuous(nominal), "signals": nominal.design.at_the_operating_point()}
        traced: Any = mapped(tree, lambda leaf: symbols("given", np.shape(leaf.value)))
        x, m = symbols("x", self.order), len(nominal.u_star)
        law, signals, clipped = traced["law"], traced["signals"], symbols("clipped", m)
        equations = {
            "output": (lambda: law.output(x, signals), m, "control"),
            "derivative": (
                lambda: law.derivative(x, signals, clipped),
                self.order,
                "of its states, whose number is `order`",
            ),
        }
        for method, (equation, count, what) in equations.items():
            name, values = f"{type(self).__name__}.{method}()", equation()
            if values.shape != (count,):
                raise InputError(
                    f"type: {name} gives {values.size} values, and not {count}. "
                    f"Give one for each {what}."
                )
            # Compiling would freeze a counter or a random number at its first value.
            if list(map(identity, values)) != list(map(identity, equation())):
                raise InputError(
                    f"type: {name} gives other values for the same arguments. "
                    "Keep what the law remembers in x, or write it as a Python slave."
                )

    def _gains(self) -> dict[str, Any]:
        fields = {name: value for name, value in self if name not in SUPERVISING}
        return {name: np.array(value)[()] for name, value in fields.items() if _holds_floats(value)}


def _holds_floats(value: Any) -> bool:
    if isinstance(value, list):
        is_regular = len({np.shape(entry) for entry in value}) == 1
        return is_regular and all(map(_holds_floats, value))
    return isinstance(value, float)


@dataclass(frozen=True)
class _Equations(ContinuousLaw):
    gains: Setting[dict[str, Any]]
    code: Code

    @cached_property
    def _law(self) -> Law:
        return self.code.value.model_copy(update=self.gains)

    def start(self, design: Design) -> Vector:
        return np.zeros(self.code.value.order)

    def output(self, x: Vector, signals: Signals) -> Vector:
        return _as_vector(self._law.output(x, _measured(signals)))

    def saturation(self, design: Design) -> Saturation:
        return Clipping(design.low, design.high)

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> Vector:
        return _as_vector(self._law.derivative(x, _measured(signals), clipped))


def _measured(signals: Signals) -> Signals:
    """Leave out what only one form of the loop has, so that all forms compute the same law."""
    return signals.at(signals.z, z_rate=None)  # type: ignore[arg-type]


def _as_vector(values: Any) -> Vector:
    """Join a scalar, an array, or a list of those."""
    parts = values if isinstance(values, list | tuple) else [values]
    return gathered(np.concatenate([np.empty(0), *(np.asarray(part).ravel() for part in parts)]))
