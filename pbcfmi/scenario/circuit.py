"""A plant that is given as a circuit: what its netlist adds to a scenario, and where that holds."""

import contextlib
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pbcfmi.circuits import sources
from pbcfmi.circuits.circuit import Circuit
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing, Help
from pbcfmi.circuits.network import DIODE
from pbcfmi.compiler.source import Source
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.units import show, to_si
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario import schema
from pbcfmi.scenario.options import read_limits
from pbcfmi.scenario.tables import Document, Table

_STEPS_IN_A_PERIOD = 20
"""With no controller, this many samples show the ripple."""
_NEAR_SATURATION = 0.3
"""A MOSFET that carries this fraction of its saturation current drops 9 % more than R_on i."""


@dataclass(frozen=True)
class Drawn:
    """A circuit, as one scenario uses it."""

    circuit: Circuit
    document: Document
    is_gated: bool
    """Whether a controller's PWM drives its gates."""
    has_a_model: bool
    """Whether it is averaged for a design. Without a set-point or a controller, it is not."""

    @classmethod
    def read(cls, document: Document, top: schema.Top, choice: schema.PlantChoice) -> "Drawn":
        assert choice.circuit
        for key in ("model", "modelica", "fmu"):
            if getattr(choice, key):
                raise InputError(f"plant.circuit: plant.{key} is given too. Keep one of them.")
        is_gated = (top.controller or {}).get("modulation") == "pwm"
        step = top.step if "step" in document.table else None
        sensors = (top.controller or {}).get("sensors")
        given = Help(
            **{key: getattr(choice, key) for key in schema.OF_A_CIRCUIT if key != "circuit"},
            values=flatten(schema.split_plant(top.plant)[1]),
            step=step,
            is_gated=is_gated,
            sensors=sensors if isinstance(sensors, list) else (),
            changing=_changing(top),
            mentioned=set(re.findall(r"\w+", repr(document.table))),
            folder=document.folder,
        )
        circuit = Circuit.of(Drawing(document.folder / choice.circuit, given))
        has_a_model = not document.table.keys().isdisjoint(("setpoint", "controller"))
        return cls(
            circuit.for_a_design() if has_a_model else circuit, document, is_gated, has_a_model
        )

    @property
    def netlist(self) -> str:
        """Its text, which needs no other file."""
        return self.circuit.drawing.deck.text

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
            return sources.averaged_source(self.circuit, self.moving_tangents)
        if operation := self._open_loop:
            with self.circuit.drawing.blamed():
                operation.refuse_saturation()
        return sources.source_as_drawn(self.circuit)

    def source_to_keep(self, values: Mapping[str, Any]) -> Source:
        return sources.averaged_source(self.circuit, (), values)

    def gated_source(self, built_in: Collection[str]) -> Source:
        """`built_in` are the stated values that a run will not hand to the FMU."""
        source = sources.gated_source(self.circuit, self.moving_tangents)
        return source.with_defaults({name: self.circuit.stated[name] for name in built_in})

    def unknown_to(self, plant: Plant) -> set[str]:
        """Name the stated values of parts that do not show in the averaged model."""
        return self.circuit.stated.keys() - {*plant.parameters, *plant.inputs}

    @cached_property
    def moving_tangents(self) -> list[str]:
        """The diodes' currents that follow the operating point, as events and profiles move it."""
        network, table = self.circuit.network, self.document.table
        names = (f"{D.name}_I" for D in network.of_kind(DIODE) if network.is_exponential(D))
        moves = table.get("event") or table.get("profile")
        return [name for name in names if moves and name not in self.circuit.stated]

    def warnings(self) -> Iterator[str]:
        circuit = self.circuit
        yield from circuit.warnings
        drawn, period = circuit.gates.period, circuit.period
        if drawn and abs(period / drawn - 1) > 1e-3:
            yield (
                f"{circuit.file} switches every {show(drawn, 's', 4)}, but this run does so "
                f"at its step of {show(period, 's', 4)}. Leave out `step` to keep the netlist's."
            )
        operation = circuit.as_drawn if self.has_a_model else self._open_loop
        overloads = operation.overloads() if operation else {}
        for name, overload in overloads.items():
            if overload > _NEAR_SATURATION:
                yield f"{name} is near saturation, so it drops more than here. Drive it harder."
        yield from self._about_unused_timing() if self.has_a_model else self._about_assumed_duties()

    def _about_unused_timing(self) -> Iterator[str]:
        for name, window in self.circuit.gates.windows.items():
            if window.begins > 2 * self.circuit.period or math.isfinite(window.ends):
                yield (
                    f"the controller drives {name} from the start, whatever the delay and the "
                    "count of its pulse. Use controller.enable, or an event, to start later."
                )

    def _about_assumed_duties(self) -> Iterator[str]:
        for control in self.circuit.gates.controls:
            if control.is_assumed and control.name not in self.circuit.drawing.given.values:
                yield (
                    f"no pulse gives the duty cycle, so {control.name} starts at {control.duty:g}. "
                    f"Give it as plant.{control.name}."
                )

    @cached_property
    def _open_loop(self) -> Operation | None:
        """The averaged circuit at the stated duty cycles, if it has means to speak of."""
        circuit, values = self.circuit, self.circuit.drawing.given.values
        with contextlib.suppress(InputError):
            duties = [to_si(values.get(u.name, u.duty), "") for u in circuit.gates.controls]
            operation = circuit.operation(circuit.stated, duties)
            operation.refuse_large_swings()
            return operation
        return None


def _changing(top: schema.Top) -> set[str]:
    """Name the keys of [plant] that an event or a profile changes."""
    keys = [key for event in top.event for key in flatten(event)]
    keys += [str(profile.get("target")) for profile in top.profile]
    return {key.removeprefix("plant.") for key in keys if key.startswith("plant.")}
