"""What a user knows of the vendor's boost. It lacks the leak of 1 mS."""

import numpy as np

import pbcfmi


class Boost(pbcfmi.Plant):
    states = {"IL": "A", "Vout": "V"}
    controls = {"duty": (0.0, 0.9)}
    parameters = {"Lf": (470e-6, "H"), "Cf": (1e-3, "F"), "r": (0.05, "Ohm")}
    inputs = {"Vin": (24.0, "V"), "Iload": (4.0, "A")}
    setpoints = {"Vout": (48.0, "V")}

    def mass(self, p: dict) -> list:
        return [p["Lf"], p["Cf"]]

    def right_hand_side(self, p: dict, z: np.ndarray, u: np.ndarray) -> list:
        i, v = z
        return [p["Vin"] - p["r"] * i - (1 - u[0]) * v, (1 - u[0]) * i - p["Iload"]]
