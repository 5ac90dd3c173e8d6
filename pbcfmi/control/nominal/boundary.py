"""The boundary of continuous conduction, as a controller takes it to be."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pbcfmi.codegen.trees import Setting
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.signal_forms import perturbed
from pbcfmi.core.units import amperes
from pbcfmi.plants.model import driven_states
from pbcfmi.plants.plant import model_of


@dataclass(frozen=True)
class Boundary:
    """The current there is I = light_load · (at_no_duty − slope u_I).

    The line moves u_I, the duty cycle of continuous conduction, and may move I with it.
    """

    light_load: Setting[float]
    """I at the first operating point, in A."""
    at_no_duty: float
    slope: float
    current: int
    """Where the switched current is among the states."""

    @classmethod
    def of(cls, first: Nominal, light_load: float) -> Self:
        """Return the one that has this current at the first operating point.

        If the line is cut off between two pulses, as in a buck, the current falls at a known rate
        for the time 1 − u_I. If not, as in a boost, the line hardly moves the boundary.
        """
        k, lines = (
            switched_current(first),
            (n for n, (_, unit) in first.plant.inputs.items() if unit == "V"),
        )
        models = [first.model, *(model_of(first.plant, perturbed(first.values, n)) for n in lines)]
        falls = np.array([model.f(first.z_star, 0 * first.u_star)[k] for model in models])
        if np.ptp(falls) > 1e-5 * abs(falls[0]):
            return cls(light_load, 1.0, 0.0, k)
        slope = float(1 / (1 - first.u_star[0]))
        return cls(light_load, slope, slope, k)

    def at(self, u_continuous: Any) -> Any:
        return self.light_load * (self.at_no_duty - self.slope * u_continuous)

    def conducting(self, sample: Any, u: Any) -> Any:
        """Return u/u_I, the fraction of a period for which the current flows."""
        return (sample / self.light_load + self.slope * u) / self.at_no_duty


def switched_current(first: Nominal) -> int:
    """Return the state on which the first control acts most."""
    return driven_states(first.model, first.z_star, first.u_star)[0]


def drives_one_inductor(first: Nominal) -> bool:
    """In a SEPIC or a Ćuk the diode carries the sum of two currents, and neither stops at 0."""
    g = np.abs(first.model.jacobians(first.z_star, first.u_star)[1][:, 0])
    voltages = g * [bool(amperes(first.plant.states[name])) for name in first.states]
    return bool(np.sum(voltages > 0.1 * voltages.max()) == 1)
