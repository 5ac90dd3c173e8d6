"""The boost, the buck, the buck-boost and the interleaved boost, each with a ZIP load."""

import math

import numpy as np

from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError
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


class InterleavedBoost(Plant):
    """L di_j/dt + k L Σ_{l≠j} di_l/dt = v_0 − (R + R_extra[j]) i_j − (1 − u_j) v_C
    C dv_C/dt = Σ (1 − u_j) i_j − (G + G_0) v_C − i_0 − P_0/v_C
    """

    inputs = {"v_0": (48.0, "V"), "i_0": (10.0, "A"), "G_0": (0.1, "S"), "P_0": (0.0, "W")}
    setpoints = {"v_C": (100.0, "V")}

    def __init__(self, phases: int = 2) -> None:
        self._each = [f"[{j}]" for j in range(1, phases + 1)]
        self.states = {f"i_L{j}": "A" for j in self._each} | {"v_C": "V"}
        self.controls = {f"u{j}": (0.05, 0.9) for j in self._each}
        self.parameters = {
            **{"L": (100e-6, "H"), "k": (0.0, ""), "R": (20e-3, "Ohm")},
            **{"C": (470e-6, "F"), "G": (0.0, "S")},
            **{f"R_extra{j}": (0.0, "Ohm") for j in self._each},
        }
        self._structure = {} if phases == 2 else {"phases": phases}

    def matrices(self, p: Values) -> PortHamiltonian:
        N = len(self._each)
        if not -1 / max(N - 1, 1) < p["k"] < 1:
            raise InputError(f"plant.k: {N} phases need it between {-1 / max(N - 1, 1):.3g} and 1.")
        M = np.diag([p["L"] * (1 - p["k"])] * N + [p["C"]])
        M[:N, :N] += p["k"] * p["L"]
        switches = [coupling(N + 1, (j, N)) for j in range(N)]
        return PortHamiltonian(
            M=M,
            J=[-np.sum(switches, axis=0), *switches],
            R=[*self._resistances(p), p["G"] + p["G_0"]],
            E=[p["v_0"]] * N + [-p["i_0"]],
            P=[0.0] * N + [p["P_0"]],
        )

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*. Left alone, the phases share the current as their conductances do."""
        R, v = self._resistances(p), setpoint["v_C"]
        if not R.all():
            raise InputError("every phase needs some resistance, or nothing shares the current")
        fractions = np.full(len(R), 1 / len(R)) if self._phases_share else 1 / R / (1 / R).sum()
        return np.append(supplying(load_power(p, v), p["v_0"], R @ fractions**2) * fractions, v)

    def _resistances(self, p: Values) -> Array:
        return p["R"] + np.array([p[f"R_extra{j}"] for j in self._each])
