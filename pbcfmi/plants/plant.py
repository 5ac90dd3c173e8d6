"""What a plant is: named quantities, and an equation for any values of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code
from pbcfmi.core.arrays import Array, Matrix, Values, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.plants import operating_point
from pbcfmi.plants.diodes import Diodes
from pbcfmi.plants.model import Model, SmoothModel, central_differences
from pbcfmi.plants.port_hamiltonian import PortHamiltonian

# A sweep or a tuning asks for one operating point again and again.
_OPERATING_POINTS: dict[tuple[Any, ...], Vector] = {}
_MOST_OPERATING_POINTS = 1000
GATES_ON = "gates_on"
"""The input of a switched circuit's FMU that lets its complementary switches close."""
IDLE_TIME = "discontinuous_time"
"""That FMU counts here the time from when its last diode blocks until a switch next changes."""


@dataclass(frozen=True)
class Converter:
    """The states that one controller measures and the controls that it sets, as indices."""

    name: str
    states: list[int]
    controls: list[int]
    every: int = 1
    """It takes a sample at every so many steps of the run."""
    plant: "Plant | None" = None
    """Its own equations, with the rest of a system as inputs. Without them, it knows the whole."""
    estimates: Values = field(default_factory=dict)
    """The values that only its own controller takes to be true."""

    @property
    def prefix(self) -> str:
        return f"{self.name}." if self.name else ""

    @property
    def prefix_of_signals(self) -> str:
        """A terminal's signals are named after it. In a system, they keep the model's names."""
        return "" if self.plant else self.prefix

    def believed(self, values: Values) -> Values:
        return {**values, **self.estimates} if self.estimates else values


class Plant:
    """A converter's averaged model, M dz/dt = f(z, u).

    Subclass it and fill in the tables, with the names of the Modelica model and values in SI.
    Then write either `mass` and `right_hand_side`, or `matrices`. In each method, `p` maps the
    parameters and inputs to their values.

    Examples:
        >>> class Buck(Plant):
        ...     states = {"i": "A", "v": "V"}
        ...     controls = {"d": (0.0, 0.95)}
        ...     parameters = {"L": (22e-6, "H"), "C": (100e-6, "F"), "R_on": (0.1, "Ohm")}
        ...     inputs = {"v_in": (48.0, "V"), "R": (2.0, "Ohm")}
        ...     setpoints = {"v": (12.0, "V")}
        ...
        ...     def mass(self, p):
        ...         return [p["L"], p["C"]]
        ...
        ...     def right_hand_side(self, p, z, u):
        ...         (i, v), (d,) = z, u
        ...         return [d * (p["v_in"] - p["R_on"] * i) - v, i - v / p["R"]]
        >>> p = {"L": 22e-6, "C": 100e-6, "R_on": 0.1, "v_in": 48.0, "R": 2.0}
        >>> Buck().reference(p, {"v": 12.0}).round(6).tolist()
        [6.0, 12.0]
    """

    states: Mapping[str, str] = {}
    """Name to unit, in the order of z."""
    controls: Mapping[str, tuple[float, float]] = {}
    """Name to (lowest, highest), in the order of u."""
    parameters: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit), for what is constant over a run."""
    inputs: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit), for what events and profiles may change."""
    setpoints: Mapping[str, tuple[float, str]] = {}
    """Name to (default, unit): states or outputs, at most one for each control."""
    outputs: Mapping[str, str] = {}
    """Name to unit, for what `output_values` derives from the state."""
    _diodes: Diodes | None = None
    """A plant that was averaged from a switched one has these, to say where that holds."""
    _phases_share = True
    """Whether z* gives parallel phases equal currents. Only a sensor in each can hold them so."""
    _last_model: tuple[tuple[float, ...], Any] | None = None
    """A large plant keeps its last model, which is slow to make, with the values that gave it."""
    _near: Sequence[float] = ()
    """A point (z, u) near which its operating point lies, if one is known."""
    _stiff_grid: Values = {}
    """The parameters by which a controller with a PLL takes the grid to have no impedance."""
    _structure: Mapping[str, Any] = {}
    """The parameters that shape a bundled plant's Modelica twin, where they are not the default."""

    def matrices(self, p: Values) -> PortHamiltonian:
        """Return the model in port-Hamiltonian form."""
        raise InputError(
            f"{type(self).__name__} has no matrices(). Add that method, or mass() and "
            "right_hand_side()."
        )

    def mass(self, p: Values) -> ArrayLike:
        """Return M, the inductances and capacitances, as a matrix or its diagonal."""
        raise InputError(f"{type(self).__name__} has no mass(). Add that method.")

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> ArrayLike:
        """Return f(z, u), with one value for each state.

        It is differentiated and compiled, so write it with NumPy's functions, and with `np.where`
        in place of an `if` on a value.
        """
        raise NotImplementedError

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        """Return the value of each of `outputs`. Each `z[i]` may be a whole column.

        Here `p` has the controls too. An output that a controller measures is compiled, as
        `right_hand_side` is.
        """
        return {}

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        """Return named choices of G for the controller, whose output is y = Gᵀ(z − z*)."""
        return {}

    def reference(self, p: Values, setpoint: Values) -> Vector:
        """Return the operating point z*: the equilibrium that meets the set-points.

        Of several, this finds the one at which parallel phases share, or else that with the least
        loss. Override it with a closed form.
        """
        values = {name: p[name] for name in (*self.parameters, *self.inputs)}
        wanted = {name: setpoint[name] for name in self.setpoints}
        key = (
            self._code,
            self._phases_share,
            *self._near,
            *self.controls.values(),
            *values.items(),
            *wanted.items(),
        )
        if key not in _OPERATING_POINTS:
            if len(_OPERATING_POINTS) > _MOST_OPERATING_POINTS:
                _OPERATING_POINTS.clear()
            _OPERATING_POINTS[key] = operating_point.search(
                model_of(self, p),
                list(self.states.values()),
                np.array(list(self.controls.values())),
                partial(signal_values, self, wanted, p),
                np.array(list(wanted.values())),
                self._phases_share,
                self._near,
            )
        return _OPERATING_POINTS[key].copy()

    def _model(self, p: Values) -> Model:
        kind = type(self)
        if kind.matrices is not Plant.matrices or kind.right_hand_side is Plant.right_hand_side:
            return self.matrices(p)
        return self._smooth_model(p)

    def _smooth_model(self, p: Values) -> SmoothModel:
        values: Any = {name: np.float64(p[name]) for name in (*self.parameters, *self.inputs)}
        return SmoothModel(np.asarray(self.mass(p), dtype=float), values, self._code)

    @cached_property
    def _code(self) -> Code:
        """Plants for which this is equal share their compiled code."""
        return Code(self, id(self))

    @property
    def _identity(self) -> object:
        """This tells its equations from all others. A user's Python has None."""
        if not type(self).__module__.startswith("pbcfmi."):
            return None
        fields = {
            name: x for name, x in vars(self).items() if not hasattr(Plant, name) or name[0] != "_"
        }
        parts = {name: x._identity if isinstance(x, Plant) else x for name, x in fields.items()}
        is_known = all(parts[name] for name, x in fields.items() if isinstance(x, Plant))
        return (type(self), parts) if is_known else None

    def _first_state(self, name: str, p: Values) -> float | None:
        """Return the value from which the plant's own source starts a state, if that is known."""
        return None

    def _modulation(self, u: Vector) -> float | None:
        """Return the largest |u| of a VSC's terminals, and None for any other plant."""
        return None

    @cached_property
    def _converters(self) -> Sequence[Converter]:
        return [whole(self)]


def model_of(plant: Plant, p: Values) -> Model:
    """Return the plant's equation at these values of its parameters and inputs."""
    return plant._model(p)


def outputs_of(plant: Plant, p: Mapping[str, Any], z: Array, u: Array) -> dict[str, Array]:
    """Return the outputs h(z, u). Each `z[i]` and `u[j]` may be a whole column."""
    return plant.output_values({**p, **dict(zip(plant.controls, u, strict=True))}, z)


def signal_values(
    plant: Plant, names: Collection[str], p: Mapping[str, Any], z: Array, u: Array
) -> Array:
    """Return a row for each named state, output or input."""
    named = {**p, **dict(zip(plant.states, z, strict=True))}
    if not plant.outputs.keys().isdisjoint(names):
        named |= outputs_of(plant, p, z, u)
    shape = np.shape(z)[1:]
    return gathered(
        [np.broadcast_to(named[name], shape) if shape else named[name] for name in names]
    )


def signal_jacobians(
    plant: Plant, names: Collection[str], p: Values, z: Vector, u: Vector
) -> tuple[Matrix, Matrix]:
    """Return the Jacobians of named signals by z and by u."""
    if not names:
        return np.empty((0, len(z))), np.empty((0, len(u)))
    return central_differences(partial(signal_values, plant, names, p), model_of(plant, p), z, u)


def operating_state(plant: Plant, values: Values) -> Vector:
    """Return z*, for `values` that hold the set-points beside the parameters and inputs."""
    return np.asarray(plant.reference(values, values), dtype=float)


def converters(plant: Plant) -> Sequence[Converter]:
    return plant._converters


def whole(plant: Plant) -> Converter:
    """Return the converter that has all states and all controls."""
    return Converter("", list(range(len(plant.states))), list(range(len(plant.controls))))


def named_point(plant: Plant, p: Values, z: Vector, u: Vector) -> dict[str, float]:
    """Return the states, the outputs and the controls by their names."""
    names = [*plant.states, *plant.outputs]
    values = [*signal_values(plant, names, p, z, u), *u]
    return dict(zip([*names, *plant.controls], map(float, values), strict=True))


def defaults(table: Mapping[str, tuple[float, str]]) -> dict[str, float]:
    return {name: float(value) for name, (value, _) in table.items()}


def start_name(state: str) -> str:
    """Return the key that sets a state's first value: `i_T[1]` has `i_T_start[1]`."""
    stem, bracket, index = state.partition("[")
    return f"{stem}_start{bracket}{index}"


def state_of_start(name: str) -> str:
    """Undo `start_name`. The result is empty for any other name."""
    stem, bracket, index = name.partition("[") if name.endswith("]") else (name, "", "")
    return stem.removesuffix("_start") + bracket + index if stem.endswith("_start") else ""


def named_after(control: str, letter: str) -> str:
    """Name the signal y that goes with a control: y_d for u_d, north.y for north.u, y_duty."""
    part, dot, name = control.rpartition(".")
    suffix = name[1:] if name == "u" or name.startswith(("u_", "u[")) else f"_{name}"
    return f"{part}{dot}{letter}{suffix}"


def integral_name(signal: str) -> str:
    """Name the integral of a signal over time, which a switched circuit's FMU gives."""
    return f"{signal}_integral"
