"""The converters whose source is switched: the buck and the buck-boost."""

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.boost import load_power, supplying
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling


class Buck(Plant):
    """L di_L/dt = u v_0 − R i_L − v_C
    C dv_C/dt = i_L − (G + G_0) v_C − i_0 − P_0/v_C
    """

    states = {"i_L": "A", "v_C": "V"}
    controls = {"u": (0.0, 0.95)}
    parameters = {"L": (22e-6, "H"), "R": (20e-3, "Ohm"), "C": (100e-6, "F"), "G": (0.0, "S")}
    inputs = {"v_0": (48.0, "V"), "i_0": (0.0, "A"), "G_0": (0.4, "S"), "P_0": (0.0, "W")}
    setpoints = {"v_C": (12.0, "V")}

    def matrices(self, p: Values) -> PortHamiltonian:
        return _switched_source(p, np.zeros((2, 2)))

    def reference(self, p: Values, setpoint: Values) -> Array:
        v = _positive(setpoint["v_C"])
        return np.array([load_power(p, v) / v, v])


class BuckBoost(Plant):
    """With v_C the magnitude of the inverted output:

    L di_L/dt = u v_0 − R i_L − (1 − u) v_C
    C dv_C/dt = (1 − u) i_L − (G + G_0) v_C − i_0 − P_0/v_C
    """

    states = Buck.states
    controls = {"u": (0.0, 0.9)}
    parameters = {"L": (100e-6, "H"), "R": (30e-3, "Ohm"), "C": (220e-6, "F"), "G": (0.0, "S")}
    inputs = {"v_0": (24.0, "V"), "i_0": (0.0, "A"), "G_0": (0.1, "S"), "P_0": (0.0, "W")}
    setpoints = {"v_C": (36.0, "V")}

    def matrices(self, p: Values) -> PortHamiltonian:
        return _switched_source(p, coupling(2, (0, 1)))

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, whose current is the smaller root of R i² − v_0 i + i_load (v_0 + v) = 0."""
        v = _positive(setpoint["v_C"])
        return np.array([supplying(load_power(p, v) / v * (p["v_0"] + v), p["v_0"], p["R"]), v])


def _switched_source(p: Values, J_1: Array) -> PortHamiltonian:
    return PortHamiltonian(
        M=(p["L"], p["C"]),
        J=(coupling(2, (1, 0)), J_1),
        R=(p["R"], p["G"] + p["G_0"]),
        E=((0.0, -p["i_0"]), (p["v_0"], 0.0)),
        P=(0.0, p["P_0"]),
    )


def _positive(v: float) -> float:
    if v <= 0:
        raise InputError("the output must be above 0 V")
    return v
