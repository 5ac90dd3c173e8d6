"""One converter's controller as firmware sees it: its signals and its settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from string import Template as Text
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.codegen import c_text, native
from pbcfmi.codegen.trees import SETTING, leaves
from pbcfmi.control.controller import Controller
from pbcfmi.control.laws.law import Gain
from pbcfmi.control.modulators.modulator import DUTY, PHASE_SHIFT
from pbcfmi.control.signals import Settled
from pbcfmi.control.structure import LIMITING, UNREACHABLE, Structure
from pbcfmi.control.supervision import lockouts
from pbcfmi.core.arrays import Array
from pbcfmi.export.c.shortening import with_fixed_iterations, with_matrices, with_plain_sums
from pbcfmi.plants.plant import signal_values
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.schema import Adc

_COMMON_GAINS = {
    "estimator": Gain("bandwidth of the disturbance estimator", "Hz"),
    "limit": Gain("largest size of each current", least=1e-30),
    "ramp": Gain("greatest slope of each set-point", least=1e-30),
    "low": Gain("lowest value of each control", least=None),
    "high": Gain("highest value of each control", least=None),
    "voltage_loop": Gain("bandwidth of the voltage loop", "Hz"),
}
PROTECTION = {
    "hold_over": Gain("bad samples in a row for which the last control is kept, before a trip"),
    "safe_output": Gain("the controls while the gates are off", least=None),
    "range": Gain("lowest and highest valid measurement", least=None),
    "lockout": Gain("it stops below the first measurement, and starts at the second", least=None),
}
_SINGLE_PRECISION = 1e-3  # Newton's error after such a step is its square


def template(name: str) -> Text:
    return native.template(__package__, f"templates/{name}")


@dataclass(frozen=True)
class CController:
    structure: Structure
    step: float
    name: str
    """The name of its files, and the prefix of its identifiers."""
    title: str
    precision: c_text.Precision
    longest_delay: int
    has_constant_settings: bool = False
    """Whether its settings are read at `init` only."""
    adcs: Mapping[str, Adc] = field(default_factory=dict)

    @cached_property
    def blocks(self) -> Controller:
        structure, first = self.structure, self.structure.first
        controller = replace(structure.controller(first), r=structure.setpoints.values(first))
        controller = with_matrices(controller)
        if not self.precision.suffix:
            return controller
        if self.has_constant_settings:
            controller = with_plain_sums(controller, self.step)
        if structure.passive:
            z, u = first.z_star, first.u_star
            y = signal_values(first.plant, structure.sensors.names, first.values, z, u)
            controller = with_fixed_iterations(controller, Settled(y, z, u, u, 0 * z), self.step)
        return replace(controller, precision=_SINGLE_PRECISION)

    @property
    def setpoints(self) -> dict[str, str]:
        """The unit of each set-point, by its name."""
        plant = self.structure.first.plant
        units = {**plant.states, **plant.outputs}
        return {name: units[name] for name in self.structure.setpoints.names}

    @property
    def sensors(self) -> dict[str, str]:
        """The unit of each measurement, by its name."""
        plant = self.structure.first.plant
        units = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        return {name: units[name] for name in self.structure.measurements}

    @property
    def timer_counts(self) -> int:
        """The timer's counts in a period, if it can take the ADC's counts to those, or else 0."""
        modulator = self.structure.modulator
        is_proportional = modulator and modulator.type in (DUTY, PHASE_SHIFT)
        has_adcs = self.adcs.keys() >= self.sensors.keys()
        return modulator.counts if modulator and is_proportional and has_adcs else 0

    @cached_property
    def flags(self) -> dict[str, str]:
        """The output's members after the controls, by the names under which blocks log them."""
        logged = {key for block in self.blocks.blocks.values() for key in block.logs}
        order = (LIMITING, UNREACHABLE, "gates_on", "trip", "bad_sensor", "stuck_sensor")
        taken = self.members(self.structure.first.controls).values()
        return {key: f"{key}_" if key in taken else key for key in order if key in logged}

    @property
    def words(self) -> dict[str, str]:
        """What all templates may name."""
        words = {"name": self.name, "NAME": self.name.upper(), "title": c_text.plain(self.title)}
        return words | {
            "version": __version__,
            "type": self.precision.type,
            "f": self.precision.suffix,
        }

    def members(self, names: Any) -> dict[str, str]:
        """Return the member of a struct for each of its signals or settings."""
        local = [name.removeprefix(self.structure.first.converter.prefix) for name in names]
        return dict(zip(names, c_text.identifiers(local).values(), strict=True))

    def sensor_macro(self, name: str) -> str:
        return f"{self.name.upper()}_SENSOR_{self.members(self.sensors)[name]}"

    @cached_property
    def settings(self) -> dict[str, tuple[Array, Gain]]:
        """The default and the meaning of the config's members after the step and the delay."""
        values = {x.name: np.asarray(x.value) for x in leaves(self.blocks) if x.role == SETTING}
        gains = {**self.structure.law.described(), **_COMMON_GAINS, **PROTECTION}
        return {n: (values[n], gain) for n, gain in gains.items() if n in values and values[n].size}

    def described(self, name: str) -> str:
        """Return a setting's meaning, with its unit."""
        gain, structure = self.settings[name][1], self.structure
        if name == "limit":
            return f"{gain.meaning}; 0 for none; in A, for {', '.join(structure.first.states)}"
        if name == "estimator" and self.settings[name][0].ndim:
            equations = ", ".join(structure.sensing.source_names)
            return f"{gain.meaning}, {gain.unit}; for the equations of {equations}"
        if name == "ramp":
            units = ", ".join(f"{signal} in {unit}/s" for signal, unit in self.setpoints.items())
            return f"{gain.meaning}; 0 for none; for {units}"
        if name == "range" and structure.supervision:
            ranged = (n for n in self.sensors if n in structure.supervision.ranges)
            return f"{gain.meaning}; for {', '.join(ranged)}"
        if name == "lockout":
            return f"{gain.meaning}; for {', '.join(lockouts(structure.law, structure.first))}"
        return f"{gain.meaning}, {gain.unit}" if gain.unit else gain.meaning
