"""A modular multilevel converter, made time-invariant by projecting its arms on harmonics."""

import math
from collections.abc import Mapping

import numpy as np

from pbcfmi.core.arrays import Array, Values
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, coupling

# The harmonics that each of i_Σ, i, v_Σ and v_Δ has, and then those of m_Σ and m_Δ.
_OF_STATES, _OF_CONTROLS = ((0, 2), (1,), (0, 2), (1, 3)), ((0, 2), (1,))
# In one leg, the terms that m_Σ and m_Δ multiply.
_OF_A_LEG = np.array(
    [
        coupling(4, (2, 0)) + coupling(4, (3, 1)) / 2,
        coupling(4, (3, 0)) + coupling(4, (2, 1)) / 2,
    ]
)
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)  # enough for exact means of the products


def _basis(harmonics: tuple[tuple[int, ...], ...], slope: bool = False) -> Array:
    """Return Φ[θ, variable, coefficient], with 1, cos hθ and −sin hθ, or its slope by θ."""
    columns = []
    for variable, harmonic in zip(np.eye(len(harmonics)), harmonics, strict=True):
        for h in harmonic:
            wave = np.exp(1j * h * _ANGLES) * (1j * h if slope else 1)
            parts = (wave.real, -wave.imag) if h else (wave.real,)
            columns += [np.outer(part, variable) for part in parts]
    return np.stack(columns, axis=-1)


def _projected(subscripts: str, *factors: Array) -> Array:
    """Return twice the mean over θ, as amplitudes need. Rounding restores each simple fraction."""
    return np.round(2 * np.einsum(subscripts, *factors) / len(_ANGLES), 12)


_PHI = _basis(_OF_STATES)
_WEIGHTS = _projected("tva,tva->va", _PHI, _PHI)
_ROTATION = _projected("tva,tvb->vab", _PHI, _basis(_OF_STATES, slope=True))
_OF_THE_LINK = _projected("ta->a", _PHI[:, 0])
_OF_THE_GRID = _projected("ta,t->a", _PHI[:, 1], np.cos(_ANGLES))
_SWITCHED = _projected("tmk,tva,mvw,twb->kab", _basis(_OF_CONTROLS), _PHI, _OF_A_LEG, _PHI)


class Mmc(Plant):
    """One leg has the sum and the difference of its arms' currents, voltages and insertions:

    2L di_Σ/dt         = V_dc − 2R i_Σ − m_Σ v_Σ − m_Δ v_Δ
    (L_f + L/2) di/dt  = −(m_Δ v_Σ + m_Σ v_Δ)/2 − (R_f + R/2) i − V_d cos θ
    2C dv_Σ/dt         = m_Σ i_Σ + m_Δ i/2 − 2G v_Σ
    2C dv_Δ/dt         = m_Δ i_Σ + m_Σ i/2 − 2G v_Δ

    Its state is x = Φ(θ) z. The mean of Φᵀ times these equations keeps each J skew-symmetric.
    """

    states = {
        **dict.fromkeys(("is_z", "is_d", "is_q", "i_d", "i_q"), "A"),
        **dict.fromkeys(("vs_z", "vs_d", "vs_q", "vd_d", "vd_q", "vd_3d", "vd_3q"), "V"),
    }
    controls = {
        **{"ms_z": (0.8, 1.2), "ms_d": (-0.2, 0.2), "ms_q": (-0.2, 0.2)},
        **{"md_d": (-1.0, -0.6), "md_q": (-0.3, 0.3)},
    }
    parameters = {
        **{"L": (50e-3, "H"), "R": (1.07, "Ohm"), "C": (25e-6, "F"), "G": (2e-7, "S")},
        **{"L_f": (60e-3, "H"), "R_f": (0.535, "Ohm"), "f": (50.0, "Hz")},
    }
    inputs = {"V_dc": (640e3, "V"), "V_d": (271.9e3, "V")}
    outputs = {"P": "W", "Q": "var"}
    setpoints = {
        **{"P": (1e9, "W"), "Q": (0.0, "var"), "vs_z": (640e3, "V")},
        **{"is_d": (0.0, "A"), "is_q": (0.0, "A")},
    }

    def matrices(self, p: Values) -> PortHamiltonian:
        M = np.array([2 * p["L"], p["L_f"] + p["L"] / 2, 2 * p["C"], 2 * p["C"]])
        R = np.array([2 * p["R"], p["R_f"] + p["R"] / 2, 2 * p["G"], 2 * p["G"]])
        return PortHamiltonian(
            M=M @ _WEIGHTS,
            J=[-2 * math.pi * p["f"] * np.tensordot(M, _ROTATION, 1), *_SWITCHED],
            R=R @ _WEIGHTS,
            E=p["V_dc"] * _OF_THE_LINK - p["V_d"] * _OF_THE_GRID,
        )

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return {"P": 1.5 * p["V_d"] * z[3], "Q": -1.5 * p["V_d"] * z[4]}
