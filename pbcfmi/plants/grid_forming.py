"""A two-level VSC with an LC filter, which forms the voltage of an island."""

import math

import numpy as np

from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling
from pbcfmi.plants.vsc_hvdc import largest_modulation

_LINEAR_RANGE = 0.577  # 1/√3


class GridForming(Plant):
    """In complex peak values, such as i = i_d + j i_q, in a frame that turns at ω = 2πf:

    L di/dt = u V_dc − (R + jωL) i − v
    C dv/dt = i − (G + G_0 + jωC) v − i_0
    """

    states = {"i_d": "A", "i_q": "A", "v_d": "V", "v_q": "V"}
    controls = dict.fromkeys(("u_d", "u_q"), (-_LINEAR_RANGE, _LINEAR_RANGE))
    parameters = {
        **{"L": (2e-3, "H"), "R": (50e-3, "Ohm"), "C": (20e-6, "F"), "G": (1e-4, "S")},
        "f": (50.0, "Hz"),
    }
    inputs = {"V_dc": (750.0, "V"), "G_0": (62.5e-3, "S"), "i_0d": (0.0, "A"), "i_0q": (0.0, "A")}
    setpoints = {"v_d": (326.6, "V"), "v_q": (0.0, "V")}

    def matrices(self, p: Values) -> PortHamiltonian:
        L, C, G, V_dc = p["L"], p["C"], p["G"] + p["G_0"], p["V_dc"]
        rotation = 2 * math.pi * p["f"] * (L * coupling(4, (0, 1)) + C * coupling(4, (2, 3)))
        return PortHamiltonian(
            M=(L, L, C, C),
            J=[rotation + coupling(4, (2, 0), (3, 1)), np.zeros((4, 4)), np.zeros((4, 4))],
            R=(p["R"], p["R"], G, G),
            E=[(0, 0, -p["i_0d"], -p["i_0q"]), (V_dc, 0, 0, 0), (0, V_dc, 0, 0)],
        )

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, at which the inductor feeds the capacitor and the load."""
        v = complex(setpoint["v_d"], setpoint["v_q"])
        admittance = complex(p["G"] + p["G_0"], 2 * math.pi * p["f"] * p["C"])
        i = admittance * v + complex(p["i_0d"], p["i_0q"])
        return np.array([i.real, i.imag, v.real, v.imag])

    def _modulation(self, u: Array) -> float | None:
        return largest_modulation(u)
