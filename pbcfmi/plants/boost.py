"""The boost converter with a load of constant impedance, current and power."""

import math

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling

_J = np.array([coupling(2, (1, 0)), coupling(2, (0, 1))])


class Boost(Plant):
    """L di_L/dt = −R i_L − (1 − u) v_C + v_0
    C dv_C/dt = (1 − u) i_L − (G + G_0) v_C − i_0 − P_0/v_C
    """

    states = {"i_L": "A", "v_C": "V"}
    controls = {"u": (0.1, 0.9)}
    parameters = {"L": (1.12e-3, "H"), "R": (10e-3, "Ohm"), "C": (6.8e-3, "F"), "G": (10e-3, "S")}
    inputs = {"v_0": (278.0, "V"), "i_0": (20.0, "A"), "G_0": (40e-3, "S"), "P_0": (0.0, "W")}
    setpoints = {"v_C": (380.0, "V")}

    def matrices(self, p: Values) -> PortHamiltonian:
        return PortHamiltonian(
            M=(p["L"], p["C"]),
            J=_J,
            R=((p["R"], 0.0), (0.0, p["G"] + p["G_0"])),
            E=(p["v_0"], -p["i_0"]),
            P=(0.0, p["P_0"]),
        )

    def reference(self, p: Values, setpoint: Values) -> Array:
        v = setpoint["v_C"]
        return np.array([supplying(load_power(p, v), p["v_0"], p["R"]), v])

    def output_matrices(self, p: Values) -> dict[str, Array]:
        current, voltage = np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])
        return {"current": current, "voltage": voltage, "akagi": p["v_0"] * current}


def load_power(p: Values, v: float) -> float:
    """Return the power that the load and the capacitor's leakage take, in W."""
    return (p["G"] + p["G_0"]) * v * v + p["i_0"] * v + p["P_0"]


def supplying(power: float, v_0: float, R: float) -> float:
    """Return the current that gets a power P from v_0 behind R.

    It is the smaller root of R i² − v_0 i + P = 0.
    """
    discriminant = v_0 * v_0 - 4 * R * power
    if not discriminant >= 0 or v_0 <= 0:
        raise InputError("the source cannot supply the load")
    return 2 * power / (v_0 + math.sqrt(discriminant))
