"""Two-level VSCs: on an HVDC cable, on a weak grid, as an inverter, and forming an island."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling

BRANCHES = ("[1]", "[2]", "[3]")
CONVERTER = {
    "L": (78.2e-3, "H"),
    "R": (0.65, "Ohm"),
    "C": (37.32e-6, "F"),
    "G": (1e-6, "S"),
    "f": (50.0, "Hz"),
}
CABLE = {
    **{f"L_T{k}": (L, "H") for k, L in zip(BRANCHES, (0.1203, 0.0604, 0.5596), strict=True)},
    **{f"R_T{k}": (R, "Ohm") for k, R in zip(BRANCHES, (530.96, 24.35, 3.20), strict=True)},
}

_ROTATION = coupling(6, (1, 0))
_J = np.array([coupling(6, (2, 3), (2, 4), (2, 5)), coupling(6, (0, 2)), coupling(6, (1, 2))])
_LINEAR_RANGE = 0.577  # 1/√3


class VscHvdc(Plant):
    """L di_d/dt = −R i_d − Lω i_q + u_d v_1 − V_d
    L di_q/dt = Lω i_d − R i_q + u_q v_1
    C dv_1/dt = −u_d i_d − u_q i_q − G v_1 + Σ i_T
    L_T[k] di_T[k]/dt = −R_T[k] i_T[k] + V_2 − v_1

    With `three_phase`, the DC side has 3/2 (u_d i_d + u_q i_q).
    """

    states = {"i_d": "A", "i_q": "A", "v_1": "V"} | {f"i_T{k}": "A" for k in BRANCHES}
    controls = {"u_d": (-2 / 3, 2 / 3), "u_q": (-2 / 3, 2 / 3)}
    parameters = CONVERTER | CABLE
    inputs = {"V_d": (310.27e3, "V"), "V_2": (775e3, "V")}
    setpoints = {"P": (1200e6, "W"), "Q": (0.0, "var")}
    outputs = {"P": "W", "Q": "var"}

    def __init__(self, three_phase: bool = False) -> None:
        self._k = dq_weight(three_phase)
        self._structure = {"three_phase": True} if three_phase else {}

    def matrices(self, p: Values) -> PortHamiltonian:
        J, k = _J.copy(), self._k
        J[0] += 2 * math.pi * p["f"] * k * p["L"] * _ROTATION
        J[1:] *= k
        return PortHamiltonian(
            M=(k * p["L"], k * p["L"], p["C"], *branches(p, "L_T")),
            J=J,
            R=(k * p["R"], k * p["R"], p["G"], *branches(p, "R_T")),
            E=(-k * p["V_d"], 0.0, 0.0, p["V_2"], p["V_2"], p["V_2"]),
        )

    def _modulation(self, u: Array) -> float | None:
        return largest_modulation(u)

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return {"P": 1.5 * p["V_d"] * z[0], "Q": 1.5 * p["V_d"] * z[1]}

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, whose v_1 is the larger root of the power flow equation."""
        if p["V_d"] <= 0 or min(branches(p, "R_T")) <= 0:
            raise InputError("V_d and every R_T must be above 0")
        i_d, i_q = setpoint["P"] / (1.5 * p["V_d"]), setpoint["Q"] / (1.5 * p["V_d"])
        G_T = 1 / np.array(branches(p, "R_T"))
        a, b = p["G"] + G_T.sum(), G_T.sum() * p["V_2"]
        discriminant = b * b - 4 * a * self._k * (p["R"] * (i_d * i_d + i_q * i_q) + p["V_d"] * i_d)
        if not discriminant >= 0:
            raise InputError("the cable cannot carry that power")
        v_1 = (b + math.sqrt(discriminant)) / (2 * a)
        return np.array([i_d, i_q, v_1, *(G_T * (p["V_2"] - v_1))])

    def output_matrices(self, p: Values) -> dict[str, Array]:
        return {name: np.pad(G, ((0, 3), (0, 0))) for name, G in vsc_outputs(p["V_d"]).items()}


class VscWeakGrid(VscHvdc):
    """The HVDC terminal, with an impedance R_g + jX_g between it and the source V = (V_d, V_q).

        |R_g + jX_g| = 3/2 V_n² / (SCR S_n),   X_g/R_g = X_R

    That is in series with its reactor. P, Q and the voltage v are those between the two.
    """

    parameters = VscHvdc.parameters | {
        **{"SCR": (3.0, ""), "X_R": (10.0, "")},
        **{"V_n": (310.27e3, "V"), "S_n": (1200e6, "W")},
    }
    inputs = VscHvdc.inputs | {"V_q": (0.0, "V")}
    outputs = VscHvdc.outputs | {"v_d": "V", "v_q": "V"}
    _stiff_grid = {"SCR": math.inf}

    def matrices(self, p: Values) -> PortHamiltonian:
        if min(p["SCR"], p["S_n"]) <= 0 or p["X_R"] < 0:
            raise InputError(
                "SCR and S_n must be above 0, and X_R cannot be negative. Correct them."
            )
        R_g, L_g = _grid_impedance(p)
        form = super().matrices({**p, "R": p["R"] + R_g, "L": p["L"] + L_g})
        form.E[1] = -self._k * p["V_q"]
        return form

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        (R_g, L_g), (i_d, i_q, v_1) = _grid_impedance(p), z[:3]
        share = L_g / (p["L"] + L_g)  # the two inductances divide the voltage
        v_d, v_q = (
            (1 - share) * (p[V] + R_g * i) + share * (p[u] * v_1 - p["R"] * i)
            for V, i, u in (("V_d", i_d, "u_d"), ("V_q", i_q, "u_q"))
        )
        P, Q = 1.5 * (v_d * i_d + v_q * i_q), 1.5 * (v_d * i_q - v_q * i_d)
        return {"P": P, "Q": Q, "v_d": v_d, "v_q": v_q}

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, at the higher of the two voltages v = V + (R_g − jX_g) i."""
        (R_g, L_g), V = _grid_impedance(p), complex(p["V_d"], p["V_q"])
        S = complex(setpoint["P"], setpoint["Q"])
        drop = complex(R_g, -2 * math.pi * p["f"] * L_g) * S / 1.5
        middle = drop.real + abs(V) ** 2 / 2
        if not (V and middle >= abs(drop)):
            raise InputError("the grid cannot carry that power")
        v = ((middle + math.sqrt(middle**2 - abs(drop) ** 2) - drop) / V).conjugate()
        z = super().reference({**p, "V_d": abs(v)}, setpoint)  # with the d axis on v
        i = complex(*z[:2]) * v / abs(v)
        return np.array([i.real, i.imag, *z[2:]])


def _grid_impedance(p: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return R_g and L_g."""
    R_g = 1.5 * p["V_n"] ** 2 / (p["SCR"] * p["S_n"] * np.sqrt(1 + p["X_R"] ** 2))
    return R_g, R_g * p["X_R"] / (2 * math.pi * p["f"])


def dq_weight(three_phase: bool) -> float:
    """Return the power over v_d i_d + v_q i_q. The AC equations are multiplied by it."""
    return 1.5 if three_phase else 1.0


def largest_modulation(u: Array) -> float:
    return float(np.hypot(u[::2], u[1::2]).max())


def branches(p: Values, name: str) -> list[float]:
    return [p[name + k] for k in BRANCHES]


def vsc_outputs(V_d: float) -> dict[str, Array]:
    """Return the choices of G on (i_d, i_q, v). Raising u_d lowers v, hence the sign."""
    current = np.eye(3, 2)
    voltage = np.array([[0.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])
    return {"current": current, "voltage": voltage, "akagi": 1.5 * V_d * current}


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
