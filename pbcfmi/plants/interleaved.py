"""Boost phases in parallel, on one source and one capacitor."""

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Values
from pbcfmi.plants.boost import load_power, supplying
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling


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
        """Return z*. For the least loss, the phases share the current as their conductances do."""
        R, v = self._resistances(p), setpoint["v_C"]
        if not R.all():
            raise InputError("every phase needs some resistance, or nothing shares the current")
        parallel = 1 / (1 / R).sum()
        return np.append(supplying(load_power(p, v), p["v_0"], parallel) * parallel / R, v)

    def _resistances(self, p: Values) -> Array:
        return p["R"] + np.array([p[f"R_extra{j}"] for j in self._each])
