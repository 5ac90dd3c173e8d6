"""The Ćuk converter of Cuk.mo in port-Hamiltonian form."""

from collections.abc import Mapping

import numpy as np

import pbcfmi


class Cuk(pbcfmi.Plant):
    states = {"i_1": "A", "v_1": "V", "i_2": "A", "v_2": "V"}
    controls = {"u": (0.1, 0.9)}
    parameters = {
        "L_1": (1e-3, "H"),
        "L_2": (1e-3, "H"),
        "C_1": (220e-6, "F"),
        "C_2": (470e-6, "F"),
        "R": (0.05, "Ohm"),
        "G": (1e-3, "S"),
    }
    inputs = {"v_0": (48.0, "V"), "G_0": (0.1, "S")}
    setpoints = {"v_2": (36.0, "V")}

    def matrices(self, p: Mapping[str, float]) -> pbcfmi.PortHamiltonian:
        J_0 = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0]])
        J_1 = np.array([[0, 1, 0, 0], [-1, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
        return pbcfmi.PortHamiltonian(
            M=[p["L_1"], p["C_1"], p["L_2"], p["C_2"]],
            J=[J_0, J_1],
            R=[p["R"], p["G"], p["R"], p["G"] + p["G_0"]],
            E=[p["v_0"], 0, 0, 0],
        )
