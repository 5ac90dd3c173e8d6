"""A plant that is given as a circuit: what its netlist adds to a scenario, and where that holds."""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.circuits import sources
from pbcfmi.circuits.circuit import HIGHEST_DUTY, Circuit
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.network import DIODE
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, RunError, suggest
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.core.units import show, to_si
from pbcfmi.modelica.source import Source
from pbcfmi.plants.plant import Plant, start_name, whole
from pbcfmi.scenario import schema
from pbcfmi.scenario.document import Document, Table
from pbcfmi.scenario.schema import read_limits

_STEPS_IN_A_PERIOD = 20
"""With no controller, this many samples show the ripple."""
_NEAR_SATURATION = 0.3
"""A MOSFET that carries this fraction of its saturation current drops 9 % more than R_on i."""
_ALIKE = 0.1
"""Operating points whose values differ by less than this fraction share their tangents."""
_REACH = 4.0
"""Up to this multiple of its current, a tangent is within 42 mV·N of the diode's curve."""


class BeyondTheAverageError(InputError):
    """A scenario is sound, but its plant can only run switched. The message says why."""


@dataclass(frozen=True)
class Drawn:
    """A circuit, as one scenario uses it."""

    circuit: Circuit
    document: Document
    is_gated: bool
    """Whether a controller's PWM drives its gates."""
    has_a_model: bool
    """Whether it is averaged for a design. Without a controller or a duty cycle, it is not."""

    @classmethod
    def of(
        cls, drawing: Drawing, document: Document, needs_a_model: bool, may_average: bool
    ) -> "Drawn":
        """If the controller `needs_a_model`, a circuit that cannot be averaged is refused."""
        circuit, is_gated = Circuit.of(drawing), drawing.given.is_gated
        is_controlled = not document.table.keys().isdisjoint(
            ("setpoint", "controller", "converter")
        )
        if is_controlled and drawing.given.sets_duties and may_average:
            try:
                averaged = circuit.for_a_design()
                if needs_a_model or averaged.averaged_states:
                    return cls(averaged, document, is_gated, True)
            except InputError as error:
                if needs_a_model:
                    raise
                if not is_gated:
                    raise BeyondTheAverageError(str(error)) from None
        return cls(circuit, document, is_gated, False)

    @property
    def netlist(self) -> str:
        """Its text, which needs no other file."""
        return self.circuit.drawing.deck.text

    def completed(self, top: schema.Top) -> schema.Top:
        """Return the tables, with what the netlist gives for the keys that were left out."""
        circuit, given = self.circuit, self.circuit.drawing.given
        starts = {start_name(name): x for name, x in circuit.first_states(self.has_a_model).items()}
        plant: Table = starts | top.plant
        is_controlled = self.has_a_model or self.is_gated
        step = circuit.period / (1 if is_controlled else _STEPS_IN_A_PERIOD)
        step = top.step if top.converter else given.step or step
        changes: dict[str, Any] = {"step": step, "plant": plant}
        if is_controlled and given.sets_duties:
            stated = read_limits(plant.get("controls", {}))
            widest = dict.fromkeys(circuit.controls, (0.0, HIGHEST_DUTY))
            limits = circuit.limits if self.has_a_model else widest
            if unknown := sorted(stated.keys() - limits):
                remedy = suggest(unknown[0], limits)
                raise InputError(
                    f"plant.controls.{unknown[0]}: the circuit has no such control. {remedy}"
                )
            plant["controls"] = {n: list(ends) for n, ends in (limits | stated).items()}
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
        if drawn and abs(period / drawn - 1) > 1e-3 and not circuit.drawing.given.period:
            yield (
                f"{circuit.file} switches every {show(drawn, 's', 4)}, but this run does so "
                f"at its step of {show(period, 's', 4)}. Leave out `step` to keep the netlist's."
            )
        operation = circuit.as_drawn if self.has_a_model else self._open_loop
        overloads = operation.overloads() if operation else {}
        for name, overload in overloads.items():
            if overload > _NEAR_SATURATION:
                yield f"{name} is near saturation, so it drops more than here. Drive it harder."
        is_controlled = self.has_a_model or self.is_gated
        yield from self._about_unused_timing() if is_controlled else self._about_assumed_duties()

    @property
    def irregular_switches(self) -> list[str]:
        """Those whose pulses begin late, or end."""
        windows, period = self.circuit.gates.windows.items(), self.circuit.period
        return [name for name, w in windows if w.begins > 2 * period or math.isfinite(w.ends)]

    def _about_unused_timing(self) -> Iterator[str]:
        for name in self.irregular_switches:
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
        if self.is_gated:
            return None
        circuit, values = self.circuit, self.circuit.drawing.given.values
        with contextlib.suppress(InputError):
            duties = [to_si(values.get(u.name, u.duty), "") for u in circuit.gates.controls]
            operation = circuit.operation(circuit.stated, duties)
            operation.refuse_large_swings()
            return operation
        return None


def tangent_currents(drawn: Drawn, plant: Plant, values: Values) -> dict[str, float]:
    """Return the current of each exponential diode, at the set-points among these values."""
    # A set-point that cannot be reached is refused later, with the reason.
    with contextlib.suppress(InputError, RunError, np.linalg.LinAlgError):
        duties = nominal_models(plant, [whole(plant)], values)[0].u_star
        fitted = drawn.circuit.operation(values, duties.tolist()).fitted
        return {name: x for name, x in fitted.items() if name in plant.parameters}
    return {}


def with_moving_tangents(
    drawn: Drawn,
    plant: Plant,
    timelines: tuple[Timeline, Timeline],
    clock: Clock,
    estimated: Collection[str],
) -> tuple[Timeline, Timeline]:
    """Return the actual and the nominal values, with tangents that hold throughout the run.

    The plant's follow the operating point. The controller has one for each diode, which is moved up
    as far as the heaviest load needs.
    """
    actual, nominal = timelines
    if not (names := [name for name in drawn.moving_tangents if name in plant.parameters]):
        return timelines
    both = Curve.join([actual.curve, nominal.curve], clock)
    rows, count = np.vstack([both.values, both.ends()]), len(actual.names)
    bins = np.hstack([np.sign(rows), np.round(np.log(np.abs(rows) + 1e-12) / _ALIKE)])
    _, firsts, places = np.unique(bins, axis=0, return_index=True, return_inverse=True)

    def currents_at(row: list[float]) -> list[float]:
        values = {**nominal.fixed, **dict(zip(nominal.names, row[count:], strict=True))}
        values |= {**actual.fixed, **dict(zip(actual.names, row[:count], strict=True))}
        values |= tangent_currents(drawn, plant, values)
        return [values[name] for name in names]

    currents = np.array([currents_at(row) for row in rows[firsts].tolist()])[places.ravel()]
    starts, ends = np.split(currents, [len(both.times)])
    slopes = np.vstack([(ends - starts[:-1]) / np.diff(both.times)[:, None], 0 * starts[:1]])
    curve = Curve.join([actual.curve, Curve(both.times, starts, slopes)], clock)
    fixed = {name: x for name, x in actual.fixed.items() if name not in names}
    lifted = zip(names, np.maximum(starts[0], currents.max(axis=0) / _REACH).tolist(), strict=True)
    for_the_controller = {name: x for name, x in lifted if name not in estimated}
    return (
        Timeline(fixed, [*actual.names, *names], curve),
        replace(nominal, fixed={**nominal.fixed, **for_the_controller}),
    )
