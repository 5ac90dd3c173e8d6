"""A plant that is given as a circuit: what its netlist adds to a scenario, and where that holds."""

import contextlib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.circuits.circuit import Circuit, Help
from pbcfmi.compiler.source import Source
from pbcfmi.control.nominal import nominal_models
from pbcfmi.core.errors import InputError, RunError, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.units import show
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant, defaults, whole
from pbcfmi.scenario import schema
from pbcfmi.scenario.options import read_limits
from pbcfmi.scenario.tables import Document, Table

_STEPS_IN_A_PERIOD = 20
"""With no controller, this many samples show the ripple."""


@dataclass(frozen=True)
class Drawn:
    """A circuit, as one scenario uses it."""

    circuit: Circuit
    document: Document
    is_gated: bool
    """Whether a controller's PWM drives its gates."""

    @classmethod
    def read(cls, document: Document, top: schema.Top, choice: schema.PlantChoice) -> "Drawn":
        assert choice.circuit
        for key in ("model", "modelica", "fmu"):
            if getattr(choice, key):
                raise InputError(f"plant.circuit: plant.{key} is given too. Keep one of them.")
        is_gated = (top.controller or {}).get("modulation") == "pwm"
        step = top.step if "step" in document.table else None
        values = flatten(schema.split_plant(top.plant)[1])
        given = Help(
            choice.gates, choice.ignore, choice.models, choice.params, values, step, is_gated
        )
        return cls(Circuit(document.folder / choice.circuit, given), document, is_gated)

    @property
    def has_a_model(self) -> bool:
        """With no set-point and no controller, it runs as it was drawn."""
        return not self.document.table.keys().isdisjoint(("setpoint", "controller"))

    def completed(self, top: schema.Top) -> schema.Top:
        """Return the tables, with what the netlist gives for the keys that were left out."""
        circuit, given = self.circuit, self.document.table
        starts = {start_name(name): x for name, x in circuit.first_states(self.has_a_model).items()}
        plant: Table = starts | top.plant
        step = circuit.period / (1 if self.has_a_model else _STEPS_IN_A_PERIOD)
        changes: dict[str, Any] = {"step": top.step if "step" in given else step, "plant": plant}
        if self.has_a_model:
            stated = read_limits(plant.get("controls", {}))
            for name in stated.keys() - circuit.limits:
                remedy = suggest(name, circuit.limits)
                raise InputError(
                    f"plant.controls.{name}: the circuit has no such control. {remedy}"
                )
            plant["controls"] = {n: list(ends) for n, ends in (circuit.limits | stated).items()}
            changes["controller"] = top.controller or {}
        return top.model_copy(update=changes)

    @cached_property
    def source(self) -> Source:
        """The Modelica of the averaged model, or else the circuit with its own carriers."""
        if self.has_a_model:
            return self.averaged_source({})
        return self.circuit.switched_source(self._changing, self._wanted, has_a_model=False)

    def averaged_source(self, values: Table) -> Source:
        return self.circuit.averaged_source(self._changing, self._wanted, values)

    def gated_source(self, built_in: Collection[str]) -> Source:
        """`built_in` are the stated values that a run will not hand to the FMU."""
        source = self.circuit.switched_source(self._changing, self._wanted, has_a_model=True)
        return source.with_defaults({name: self.circuit.stated[name] for name in built_in})

    def unknown_to(self, plant: Plant) -> set[str]:
        """Name the stated values of parts that do not show in the averaged model."""
        return self.circuit.stated.keys() - {*plant.parameters, *plant.inputs}

    def tangent_currents(self, plant: Plant) -> dict[str, float]:
        """Return the current of each exponential diode at the first set-point."""
        values = defaults({**plant.parameters, **plant.inputs, **plant.setpoints})
        values |= self.circuit.stated
        # A set-point that cannot be reached is refused later, with the reason.
        with contextlib.suppress(InputError, RunError, np.linalg.LinAlgError):
            duties = nominal_models(plant, [whole(plant)], values)[0].u_star
            fitted = self.circuit.operation(values, duties.tolist()).fitted
            return {name: x for name, x in fitted.items() if name in plant.parameters}
        return {}

    def warnings(self) -> Iterator[str]:
        drawn, period = self.circuit.gates.period, self.circuit.period
        if drawn and abs(period / drawn - 1) > 1e-3:
            yield (
                f"{self.circuit.file} switches every {show(drawn, 's', 4)}, but this run does so "
                f"at its step of {show(period, 's', 4)}. Leave out `step` to keep the netlist's."
            )

    @cached_property
    def _changing(self) -> set[str]:
        """The names under [plant] that an event or a profile changes."""
        table = self.document.table
        keys = [key for event in table.get("event", []) for key in flatten(event)]
        keys += [str(profile.get("target")) for profile in table.get("profile", [])]
        return {key.removeprefix("plant.") for key in keys if key.startswith("plant.")}

    @cached_property
    def _wanted(self) -> set[str]:
        """The names of voltages that occur anywhere in the scenario."""
        return set(re.findall(r"\bv_\w+", repr(self.document.table)))
