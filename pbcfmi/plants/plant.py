"""What a plant is: named quantities, and an equation for any values of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Matrix, Values, Vector
from pbcfmi.core.tracing.trees import Code
from pbcfmi.plants import operating_point
from pbcfmi.plants.model import Model, SmoothModel
from pbcfmi.plants.port_hamiltonian import PortHamiltonian


@dataclass(frozen=True)
class Station:
    """The states that one controller measures and the controls that it sets, as indices."""

    name: str
    states: list[int]
    controls: list[int]

    @property
    def prefix(self) -> str:
        return f"{self.name}." if self.name else ""


class Plant:
    """A converter's averaged model, M dz/dt = f(z, u).

    Subclass it and fill in the tables, with the names of the Modelica model and values in SI.
    Then write either `mass` and `right_hand_side`, or `matrices`. Only the latter can get a
    stability certificate. In each method, `p` maps the parameters and inputs to their values.

    Example:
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
        """Return the value of each of `outputs`. Each `z[i]` may be a whole column."""
        return {}

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        """Return named choices of G for the controller, whose output is y = Gᵀ(z − z*)."""
        return {}

    def reference(self, p: Values, setpoint: Values) -> Vector:
        """Return the operating point z*: the equilibrium that meets the set-points.

        Of several, this finds the one with the least loss. Override it with a closed form.
        """

        def regulated(z: Vector) -> Vector:
            named = self._named(p, z)
            return np.array([named[name] for name in self.setpoints])

        limits = np.array(list(self.controls.values()))
        wanted = np.array([setpoint[name] for name in self.setpoints])
        return operating_point.search(model_of(self, p), limits, regulated, wanted)

    def _modulation(self, u: Vector) -> float | None:
        """Return the largest |u| of a VSC's terminals, and None for any other plant."""
        return None

    def _named(self, p: Values, z: Vector) -> dict[str, float]:
        named = {**dict(zip(self.states, z, strict=True)), **self.output_values(p, z)}
        return {name: float(value) for name, value in named.items()}

    @cached_property
    def _stations(self) -> Sequence[Station]:
        return [whole(self)]


def model_of(plant: Plant, p: Values) -> Model:
    """Return the plant's equation at these values of its parameters and inputs."""
    kind = type(plant)
    if kind.matrices is not Plant.matrices or kind.right_hand_side is Plant.right_hand_side:
        return plant.matrices(p)
    values = {name: np.float64(p[name]) for name in (*plant.parameters, *plant.inputs)}
    return SmoothModel(np.asarray(plant.mass(p), dtype=float), {**values}, Code(plant, id(plant)))


def operating_state(plant: Plant, values: Values) -> Vector:
    """Return z*, for `values` that hold the set-points beside the parameters and inputs."""
    return np.asarray(plant.reference(values, values), dtype=float)


def stations(plant: Plant) -> Sequence[Station]:
    return plant._stations


def whole(plant: Plant) -> Station:
    """Return the station that has all states and all controls."""
    return Station("", list(range(len(plant.states))), list(range(len(plant.controls))))


def named_point(plant: Plant, p: Values, z: Vector, u: Vector) -> dict[str, float]:
    """Return the states, the outputs and the controls by their names."""
    return plant._named(p, z) | dict(zip(plant.controls, u.tolist(), strict=True))


def defaults(table: Mapping[str, tuple[float, str]]) -> dict[str, float]:
    return {name: float(value) for name, (value, _) in table.items()}
