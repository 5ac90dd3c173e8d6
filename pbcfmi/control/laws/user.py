"""`pbcfmi.Law`: a control law that is given by its equations in continuous time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, PrivateAttr

from pbcfmi.codegen import symbols
from pbcfmi.codegen.graph import identity
from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code, Setting, mapped
from pbcfmi.control.blocks.sampling import ForwardEuler
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.controller import LOGS
from pbcfmi.control.laws.law import SUPERVISING, ControlLaw, Gain
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.saturation import Clipping, Saturation
from pbcfmi.control.signals import Design, Signals
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, suggest

_COLUMNS = ("time", "energy", "power_residual", "lyapunov", "duty", "sample")


class _NotYet:
    """It stands for `u_applied` where that is not yet known, and explains itself when used."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "type: only derivative() is given u_applied, since that follows from output(). "
            "Keep what you need of it in a state."
        )

    __getitem__ = __array__ = __iter__ = __add__ = __sub__ = __mul__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __truediv__ = __matmul__ = _refuse


_NOT_YET = _NotYet()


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
    """The number of its own states x, unless `named_states` gives that."""
    named_states: ClassVar[Mapping[str, str]] = {}
    """The unit of each state by its name, in the order of x. A run logs and draws them."""
    named_logs: ClassVar[Mapping[str, str]] = {}
    """The unit of each value that `logged` returns, by its name."""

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

    def initial_state(self, signals: Signals) -> ArrayLike:
        """Return x at the first sample, and at each restart. By default it is 0.

        Args:
            signals: The same as for `output`.
        """
        return np.zeros(_order(self))

    def logged(self, x: Vector, signals: Signals) -> ArrayLike:
        """Return more values for a run to log and draw, in the order of `named_logs`.

        Args:
            x: The law's own states.
            signals: The same as for `output`.
        """
        return np.empty(0)

    def log_units(self) -> dict[str, str]:
        return {**type(self).named_states, **type(self).named_logs}

    def continuous(self, nominal: Nominal) -> ContinuousLaw:
        gains = self._gains()
        structure = repr({name: value for name, value in self if name not in gains})
        names = (*nominal.plant.parameters, *nominal.plant.inputs)
        parameters = {name: float(nominal.values[name]) for name in names}
        return _Equations(gains, parameters, Code(self, (self._origin, structure)))

    def sampled(self, nominal: Nominal) -> ForwardEuler:
        return ForwardEuler(self.continuous(nominal))

    def described(self) -> Mapping[str, Gain]:
        fields = type(self).model_fields
        return {name: Gain(fields[name].description or "", least=None) for name in self._gains()}

    def parameters(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in self._gains().items() if value.any()}

    def check(self, nominal: Nominal) -> None:
        super().check(nominal)
        self._check_names(nominal)
        # A fault that only symbols bring out is then reported before any work is done.
        tree = {"law": self.continuous(nominal), "signals": nominal.design.at_the_operating_point()}
        traced: Any = mapped(tree, lambda leaf: symbols("given", np.shape(leaf.value)))
        x, m = symbols("x", _order(self)), len(nominal.u_star)
        law, signals, clipped = traced["law"], traced["signals"], symbols("clipped", m)
        applied = symbols("applied", m)
        equations = {
            "output": (lambda: law.output(x, signals), m, "control"),
            "derivative": (
                lambda: law.derivative(x, replace(signals, u_applied=applied), clipped),
                len(x),
                "of its states, whose number is `order`",
            ),
            "initial_state": (lambda: law.first(signals), len(x), "of its states"),
            "logged": (
                lambda: law.logs(x, signals)[len(type(self).named_states) :],
                len(type(self).named_logs),
                "of `named_logs`",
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

    def _check_names(self, nominal: Nominal) -> None:
        kind = type(self)
        for table in ("named_states", "named_logs"):
            units = getattr(kind, table)
            if not (isinstance(units, Mapping) and all(isinstance(u, str) for u in units.values())):
                raise InputError(
                    f'type: {table} must give a unit for each name, as in {{"i_offset": "A"}}.'
                )
        if kind.named_states and kind.order not in (0, len(kind.named_states)):
            raise InputError("type: `order` is not the number of `named_states`. Remove `order`.")
        plant, names = nominal.plant, [*kind.named_states, *kind.named_logs]
        taken = {*plant.states, *plant.outputs, *plant.inputs, *plant.controls, *LOGS, *_COLUMNS}
        taken = taken - {"y", "s", "E"} | {f"{name}_ref" for name in plant.setpoints}
        if refused := [n for n in names if n in taken or names.count(n) > 1]:
            raise InputError(f"type: another signal is already named {refused[0]}. Rename it.")

    def _gains(self) -> dict[str, Any]:
        fields = {name: value for name, value in self if name not in SUPERVISING}
        return {name: np.array(value)[()] for name, value in fields.items() if _holds_floats(value)}


def _order(law: Law) -> int:
    return len(type(law).named_states) or law.order


def _holds_floats(value: Any) -> bool:
    if isinstance(value, list):
        is_regular = len({np.shape(entry) for entry in value}) == 1
        return is_regular and all(map(_holds_floats, value))
    return isinstance(value, float)


@dataclass(frozen=True)
class _Equations(ContinuousLaw):
    gains: Setting[dict[str, Any]]
    parameters: dict[str, float]
    code: Code

    @cached_property
    def _law(self) -> Law:
        return self.code.value.model_copy(update=self.gains)

    def start(self, design: Design) -> Vector:
        return np.zeros(_order(self._law))

    def first(self, signals: Signals) -> Vector:
        return _as_vector(type(self._law).initial_state(self._law, self._given(signals)))

    def logs(self, x: Vector, signals: Signals) -> Vector:
        kind = type(self._law)
        more = kind.logged(self._law, x, self._given(signals))
        return _as_vector([x[: len(kind.named_states)], _as_vector(more)])

    def output(self, x: Vector, signals: Signals) -> Vector:
        return _as_vector(self._law.output(x, self._given(signals)))

    def saturation(self, design: Design) -> Saturation:
        return Clipping(design.low, design.high)

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> Vector:
        given = self._given(signals, signals.u_applied)
        return _as_vector(self._law.derivative(x, given, clipped))

    def _given(self, signals: Signals, u_applied: Any = _NOT_YET) -> Signals:
        """Leave out what only one form of the loop has, so that all forms compute the same law."""
        more = {"parameters": _ByName(self.parameters), "u_applied": u_applied}
        return signals.at(signals.z, None, **more)  # type: ignore[arg-type]


class _ByName(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise InputError(f"type: the plant has no parameter '{name}'. {suggest(name, self)}")


def _as_vector(values: Any) -> Vector:
    """Join a scalar, an array, or a list of those."""
    parts = values if isinstance(values, list | tuple) else [values]
    return gathered(np.concatenate([np.empty(0), *(np.asarray(part).ravel() for part in parts)]))
