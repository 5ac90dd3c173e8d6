"""A converter as its netlist and the scenario describe it."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pbcfmi.circuits import devices, fast_modes
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.drives import Drivers
from pbcfmi.circuits.first_state import first_state, first_values
from pbcfmi.circuits.gates import Gates, find_gates
from pbcfmi.circuits.network import Member, Network, network_of, parameter_name
from pbcfmi.circuits.parasitics import parasitics
from pbcfmi.circuits.spice.parts import GROUND, Part
from pbcfmi.circuits.stage import power_stage, switches_of, without
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.storage import remembered
from pbcfmi.core.units import to_si

if TYPE_CHECKING:
    from pbcfmi.circuits.averaging import Averaged

HIGHEST_DUTY = 0.95
_MANY = 7
"""So many fast capacitors are removed even for a controller that measures every state."""


class AveragedStates(NamedTuple):
    """What averaging makes of the circuit's states."""

    kept: list[str]
    ties: dict[str, dict[str, float]]
    """Each state that follows from others has their factors, as far as those are numbers."""
    resetting: list[str]


@dataclass(frozen=True)
class Circuit:
    drawing: Drawing
    stage: Sequence[Part]
    """The power stage, without the parts that the design leaves out."""
    gates: Gates
    network: Network
    unasked: Collection[str] = ()
    """The parasitics that are left out, though the scenario does not ignore them."""
    too_fast: Mapping[str, fast_modes.Start] = field(default_factory=dict)
    """The capacitors that are left out as fast modes, each with its start in a switched run."""
    is_probed: bool = False
    """Whether its switched FMU gives the voltage and the current of each branch."""

    @classmethod
    def of(cls, drawing: Drawing, unasked: Collection[str] = ()) -> "Circuit":
        with drawing.blamed():
            parts = without(drawing.parts, {*drawing.ignored, *unasked})
            stage = power_stage(parts)
            given, named = drawing.given, _given_gates(drawing, stage)
            shifted = [_switch(stage, name, "modulator.shifted") for name in given.shifted]
            gates = find_gates(Drivers(parts, stage), stage, named, shifted, given.sets_duties)
            if given.dead_time is not None:
                gates = gates.with_dead_time(given.dead_time, given.period or given.step)
            return cls(drawing, stage, gates, _network_of(drawing, stage, gates), unasked)

    def for_a_design(self) -> "Circuit":
        """Return it without the parasitics and the fast modes that a design cannot have."""
        if len(self.controls) > limits.CONTROLLER_CONTROLS:
            raise InputError(
                f"{self.file} has {len(self.controls)} duty cycles, and one controller takes at "
                f"most {limits.CONTROLLER_CONTROLS}. Drive some switches together in plant.gates."
            )
        circuit = self._without_fast_modes()
        for names in parasitics(self.stage, self.period):
            with contextlib.suppress(InputError):
                if circuit.averaged_states:
                    break
            circuit = Circuit.of(self.drawing, names)._without_fast_modes()
        return circuit

    @property
    def file(self) -> str:
        return self.drawing.file

    @property
    def period(self) -> float:
        if not self._period:
            raise InputError(
                f"{self.file} has no pulse that gives its switching period. Give that as `step`."
            )
        return self._period

    @property
    def controls(self) -> list[str]:
        return [control.name for control in self.gates.controls]

    @cached_property
    def whole(self) -> Network:
        """The network of a switched run, which has the ignored passive parts and diodes too."""
        with self.drawing.blamed():
            return _network_of(self.drawing, self._whole_stage, self.gates)

    @property
    def left_out(self) -> list[str]:
        """The parts that the averaged model does not have."""
        kept = {part.name for part in self.stage} - self.drawing.ignored - {*self.unasked}
        kept = {name for name in kept if parameter_name(name) not in self.too_fast}
        return self.drawing.by_subcircuits({part.name for part in self.drawing.parts} - kept)

    @property
    def remarks(self) -> Iterator[str]:
        """Say what was found in the file, and what of it was left out."""
        for control in self.gates.controls:
            role = "duty cycle" if self.drawing.given.sets_duties else "gate"
            text = f"{control.name} is the {role} of {_listed(control.switches)}"
            if control.complements:
                text += f", and {_listed(control.complements)} its complement"
            yield f"{text}."
        driven = {name for u in self.gates.controls for name in (*u.switches, *u.complements)}
        for name in (part.name for part in switches_of(self.stage) if part.name not in driven):
            yield f"{name} is always {'on' if name in self.gates.always_on else 'off'}."
        if self.left_out:
            model = "averaged model" if self.drawing.given.sets_duties else "power stage"
            yield f"Left out of the {model}: {', '.join(self.left_out[:40])}."
        if self.unasked:
            yield (
                f"Of those, {_listed(sorted(self.unasked))} could not be averaged. A switched run "
                "has such snubbers, clamps and leakage, with their losses."
            )
        for members in self.network.banks.values():
            yield f"The design takes {_listed([C for C, *_ in members])} as one capacitor."

    @property
    def warnings(self) -> list[str]:
        """Say where the circuit may have been read otherwise than its simulator reads it."""
        doubts = [*self.drawing.netlist.warnings, *self.gates.doubts]
        doubts += [doubt for part in self._whole_stage for doubt in devices.doubts(part)]
        return list(dict.fromkeys(doubts))

    @cached_property
    def stated(self) -> dict[str, float]:
        """The scenario's values for the parameters of the circuit."""
        known, values = self.whole.parameters | self.network.parameters, {}
        for key, value in self.drawing.given.values.items():
            if key in known:
                with about(f"plant.{key}"):
                    values[key] = to_si(value, known[key].unit.replace("1", ""))
                    if values[key] <= 0 and known[key].unit in ("H", "F", "Ohm"):
                        raise InputError(f"{values[key]:g} is not positive. Give a value above 0.")
        return values

    def first_states(self, has_a_model: bool) -> dict[str, float]:
        """Return the initial state from the netlist's `IC=` and `.ic`, if it has any."""
        with self.drawing.blamed():
            values = first_values(self.drawing.netlist, self._whole_stage)
        network = self.network if has_a_model else self.whole
        members = (C for members in network.banks.values() for C, *_ in members)
        if values.keys().isdisjoint([*members, *(branch.name for branch in network.branches)]):
            return {}
        states, p = self.averaged_states.kept if has_a_model else network.states, network.values
        return {z: first_state(network, p | self.stated, values, z) for z in states}

    def operation(
        self, values: Mapping[str, float], duties: Sequence[float], refits: bool = True
    ) -> Operation:
        """Return the converter at these duty cycles, with `values` for some of its parameters."""
        named = dict(zip(self.controls, duties, strict=True))
        intervals = [
            interval._replace(on=frozenset(map(parameter_name, interval.on)))
            for interval in self.gates.intervals(duties)
        ]
        p = {n: values.get(n, self.stated.get(n, x)) for n, x in self.network.values.items()}
        with self.drawing.blamed():
            return Operation.of(self.network, p, intervals, named, self._period, refits)

    @cached_property
    def as_drawn(self) -> Operation:
        """The converter at the netlist's own duty cycles, with the scenario's values."""
        return self.operation(self.stated, [control.duty for control in self.gates.controls])

    @cached_property
    def averaged_states(self) -> AveragedStates:
        def worked_out() -> AveragedStates:
            model = self.averaged
            ties = {
                z: {n: float(x) for n, x in tie.items() if x.is_number}
                for z, tie in model.ties.items()
            }
            return AveragedStates(model.states, ties, model.resetting)

        return AveragedStates(*remembered("circuits", self.causes, worked_out))

    @property
    def causes(self) -> object:
        """This is all that its averaged model depends on, by which the cache keeps that."""
        given, deck = self.drawing.given, self.drawing.deck
        names = {*self.network.parameters, *self.network.states, *self.network.voltages}
        sets = {
            "changing": sorted(given.changing),
            "mentioned": sorted(names.intersection(given.mentioned)),
        }
        said = vars(given) | sets | {"folder": None}
        return (
            self.file,
            deck.text,
            deck.is_of_ltspice,
            said,
            sorted(self.unasked),
            list(self.network.states),
        )

    @cached_property
    def averaged(self) -> "Averaged":
        from pbcfmi.circuits.averaging import averaged  # it needs SymPy, which is slow to import

        operation, given = self.as_drawn, self.drawing.given
        assert self.period
        with self.drawing.blamed():
            operation.refuse_large_swings()
            needed = {*given.changing, *(load.name for load in operation.loads)}
            return averaged(operation, needed, given.mentioned)

    @cached_property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The limits of the controls, unless the scenario gives others."""
        ranges = {}
        for k, control in enumerate(self.gates.controls):
            highest = min(HIGHEST_DUTY, 1 - control.dead_before - control.dead_after)
            if self.averaged_states.resetting:
                highest = self._highest_that_resets(k, highest)
            ranges[control.name] = 0.0, highest
        return ranges

    @property
    def _period(self) -> float | None:
        drawn, given = self.gates.period, self.drawing.given
        return given.period or ((given.step or drawn) if given.is_gated else (drawn or given.step))

    @cached_property
    def _whole_stage(self) -> list[Part]:
        kept = {part.name: part for part in self.stage}
        kept |= {part.name: part for part in self.drawing.passive_parts}
        with self.drawing.blamed():
            return power_stage(
                [kept[part.name] for part in self.drawing.parts if part.name in kept]
            )

    def _without_fast_modes(self) -> "Circuit":
        given, network = self.drawing.given, self.network
        has_an_observer = 0 < len(given.sensors) < len(network.states)
        kept = [owner for z, owner in network.states.items() if z in given.mentioned]
        kept += [node for v, node in network.voltages.items() if v in given.mentioned]
        step, p = given.step or self.period, network.values | self.stated
        fewest = 2 if has_an_observer else _MANY
        circuit = replace(
            self, network=fast_modes.with_banks_merged(network, p, step, kept, fewest)
        )
        if not has_an_observer and len(circuit.network.states) <= _MANY:
            return circuit
        try:
            circuit.as_drawn.refuse_large_swings()
        except InputError:  # which says why when the circuit is averaged
            return circuit
        fast = fast_modes.fast_capacitors(circuit.as_drawn, step, kept)
        if not has_an_observer and len(fast) < _MANY:
            return circuit
        banks, too_fast = circuit.network.banks, {}
        for name, start in fast.items():
            for member in banks.get(name, [Member(name, (), 1)]):
                too_fast[member.capacitance] = start._replace(factor=member.sign * start.factor)
        network = fast_modes.without_capacitors(circuit.network, fast)
        return replace(circuit, network=network, too_fast=too_fast)

    def _highest_that_resets(self, k: int, highest: float) -> float:
        duties = [control.duty for control in self.gates.controls]
        for u in np.arange(np.ceil(100 * duties[k]), 100 * highest) / 100:
            operation = self.operation(self.stated, [*duties[:k], u, *duties[k + 1 :]])
            if _by_gates(operation) != _by_gates(self.as_drawn):
                return round(float(u) - 0.01, 2)
        return highest


def _given_gates(drawing: Drawing, stage: Sequence[Part]) -> dict[str, str]:
    """Return plant.gates, with each switch named as in the netlist."""
    given = drawing.given.gates
    gates = {_switch(stage, key, f"plant.gates.{key}"): text for key, text in given.items()}
    if unusable := [part for part in switches_of(stage) if part.problem]:
        raise InputError(f"{unusable[0].label}: {unusable[0].problem}")
    return gates


def _switch(stage: Sequence[Part], name: str, key: str) -> str:
    switches = {part.name.lower(): part.name for part in switches_of(stage)}
    if name.lower() not in switches:
        raise UnknownKeyError(
            f"{key}: the power stage has no such switch{f' as {name}' * (name not in key)}. "
            f"{suggest(name, switches.values())}"
        )
    return switches[name.lower()]


def _network_of(drawing: Drawing, stage: Sequence[Part], gates: Gates) -> Network:
    names = {part.name for part in stage}
    others = [part for part in drawing.parts if part.name not in names and GROUND in part.nodes]
    return network_of(stage, others, gates, drawing.deck.is_of_ltspice)


def _by_gates(operation: Operation) -> dict[frozenset[str], frozenset[str]]:
    """Return what conducts for each state of the gates, but for the dead times."""
    each = zip(operation.intervals, operation.closed, strict=True)
    return {interval.on: closed for interval, closed in each if not interval.is_dead_time}


def _listed(names: Sequence[str]) -> str:
    *others, last = names or ["no switch"]
    return f"{', '.join(others)} and {last}" if others else last
