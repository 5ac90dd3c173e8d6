"""The bundled DC-DC converters with an ESR, a switch's resistance and a diode's drop."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen.trees import Code
from pbcfmi.core.arrays import Array, Matrix, Values, Vector
from pbcfmi.plants.library.dc_dc import Buck, BuckBoost
from pbcfmi.plants.plant import Plant

LOSSES = {"ESR": (0.0, "Ohm"), "R_on": (0.0, "Ohm"), "V_d": (0.0, "V")}


class Lossy(Plant):
    """The mean of the converter's two circuits, weighted by u and 1 − u. For each phase:

        L di_L/dt = s v_0 − (R + u R_on) i_L − (1 − u) V_d − x v_fed
        C dv_C/dt = k (Σ x i_L − (G + G_0) v_C − I)
        v_out     = v_C + ESR C dv_C/dt

    The inductor is on the source for the fraction s of a period, and feeds the output for the
    fraction x. Meanwhile the output is at v_fed = k (v_C + ESR (i_L − I)), to which other phases
    add their mean currents. Here k = 1/(1 + ESR (G + G_0)) and I = i_0 + P_0/v_C.
    """

    outputs = {"v_out": "V"}

    def __init__(self, ideal: Plant, regulated: str) -> None:
        """The `regulated` voltage is v_C or v_out."""
        self.ideal, self.parameters = ideal, {**ideal.parameters, **LOSSES}
        self.states, self.controls, self.inputs = ideal.states, ideal.controls, ideal.inputs
        self.setpoints, self._structure = {regulated: ideal.setpoints["v_C"]}, ideal._structure

    def mass(self, p: Values) -> Matrix:
        return self.ideal.matrices(p).M

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> list[Any]:
        x, v_out, charging = self._output_stage(p, z, u)
        voltages = []
        for j, (i_L, duty) in enumerate(zip(z[:-1], u, strict=True)):
            s = duty if isinstance(self.ideal, Buck | BuckBoost) else 1.0
            R = p["R"] + p.get(f"R_extra[{j + 1}]", 0.0) + duty * p["R_on"]
            v_fed = v_out + _divider(p) * p["ESR"] * (1 - x[j]) * i_L
            voltages.append(s * p["v_0"] - R * i_L - (1 - duty) * p["V_d"] - x[j] * v_fed)
        return [*voltages, charging]

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return {"v_out": self._output_stage(p, z, [p[name] for name in self.controls])[1]}

    def output_matrices(self, p: Values) -> dict[str, Matrix]:
        return self.ideal.output_matrices(p)

    def _output_stage(self, p: Mapping[str, Any], z: Any, u: Any) -> tuple[list[Any], Any, Any]:
        """Return x for each phase, v_out, and the capacitor's current."""
        *currents, v_C = z
        x = [1.0 if isinstance(self.ideal, Buck) else 1 - duty for duty in u]
        supplied = sum(fraction * i_L for fraction, i_L in zip(x, currents, strict=True))
        drawn = (p["G"] + p["G_0"]) * v_C + p["i_0"] + p["P_0"] / np.where(p["P_0"] != 0, v_C, 1.0)
        charging = _divider(p) * (supplied - drawn)
        return x, v_C + p["ESR"] * charging, charging

    @cached_property
    def _code(self) -> Code:
        return Code(self, (Lossy, type(self.ideal), *self.states, *self.setpoints))


def _divider(p: Mapping[str, Any]) -> Any:
    return 1 / (1 + p["ESR"] * (p["G"] + p["G_0"]))
