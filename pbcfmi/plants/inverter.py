"""A grid-tied three-phase inverter whose DC link is fed by a current."""

import math
from collections.abc import Mapping

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling
from pbcfmi.plants.vsc_hvdc import VscHvdc, largest_modulation, vsc_outputs


class Inverter(Plant):
    """L di_d/dt = −R i_d − Lω i_q + u_d v_1 − V_d
    L di_q/dt = Lω i_d − R i_q + u_q v_1
    C dv_1/dt = i_0 − 3/2 (u_d i_d + u_q i_q) − G v_1
    """

    states = {"i_d": "A", "i_q": "A", "v_1": "V"}
    controls, outputs = VscHvdc.controls, VscHvdc.outputs
    parameters = {
        **{"L": (3e-3, "H"), "R": (50e-3, "Ohm"), "C": (1e-3, "F"), "G": (1e-4, "S")},
        "f": (50.0, "Hz"),
    }
    inputs = {"V_d": (326.6, "V"), "i_0": (14.29, "A")}
    setpoints = {"v_1": (700.0, "V"), "Q": (0.0, "var")}

    def matrices(self, p: Values) -> PortHamiltonian:
        rotation = 2 * math.pi * p["f"] * p["L"] * coupling(3, (1, 0))
        return PortHamiltonian(
            M=(1.5 * p["L"], 1.5 * p["L"], p["C"]),
            J=1.5 * np.array([rotation, coupling(3, (0, 2)), coupling(3, (1, 2))]),
            R=(1.5 * p["R"], 1.5 * p["R"], p["G"]),
            E=(-1.5 * p["V_d"], 0.0, p["i_0"]),
        )

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return {"P": 1.5 * p["V_d"] * z[0], "Q": 1.5 * p["V_d"] * z[1]}

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, at which the grid takes all power that the link does not lose."""
        if p["V_d"] <= 0:
            raise InputError("V_d must be above 0")
        v, i_q = setpoint["v_1"], setpoint["Q"] / (1.5 * p["V_d"])
        spare = (p["i_0"] - p["G"] * v) * v / 1.5 - p["R"] * i_q * i_q
        if not (discriminant := p["V_d"] ** 2 + 4 * p["R"] * spare) >= 0:
            raise InputError("the grid cannot supply the link")
        return np.array([2 * spare / (p["V_d"] + math.sqrt(discriminant)), i_q, v])

    def output_matrices(self, p: Values) -> dict[str, Array]:
        return vsc_outputs(p["V_d"])

    def _modulation(self, u: Array) -> float | None:
        return largest_modulation(u)
