"""A converter as its netlist and the scenario describe it."""

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pbcfmi.circuits import switched
from pbcfmi.circuits.averaging import Averaged, averaged
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.devices import as_a_diode
from pbcfmi.circuits.gates import Gates, find_gates
from pbcfmi.circuits.modelica import modelica_text
from pbcfmi.circuits.network import (
    CURRENT,
    RESISTOR,
    UNITS,
    VOLTAGE,
    Core,
    Network,
    network_of,
    parameter_name,
    plain_name,
)
from pbcfmi.circuits.spice.cards import read_deck
from pbcfmi.circuits.spice.parts import GROUND, Netlist, Part
from pbcfmi.circuits.stage import SWITCHES, power_stage, without
from pbcfmi.compiler.source import Source, text_source
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.units import to_si

_HIGHEST_DUTY = 0.95


@dataclass(frozen=True)
class Help:
    """What a scenario adds to a netlist."""

    gates: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    models: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, float] = field(default_factory=dict)
    values: Mapping[str, object] = field(default_factory=dict)
    """Other values for its parameters, as they were written."""
    step: float | None = None
    """The controller's sample time. It is the switching period too, if the netlist has none."""
    is_gated: bool = False
    """Whether a controller's PWM drives the gates, with one period in each step."""


class Circuit:
    def __init__(self, path: Path, given: Help) -> None:
        self.file, name = path.name, plain_name(path.stem)
        self._name = name if name[0].isalpha() else f"circuit_{name}"
        self.deck, self._given = read_deck(path), given
        with about(self.file):
            self._netlist = Netlist(self.deck, given.params, given.models)
            self._check_names()
            self._parts = [as_a_diode(self._with_a_stated_value(p)) for p in self._netlist.parts]
            self._ignored = {name for own in given.ignore for name in self._parts_named(own)}
            self._for_the_design = without(self._parts, self._ignored)
            self._stage = power_stage(self._for_the_design)
            self.gates = self._found_gates()
            self.network = self._network_of(self._stage)

    @property
    def period(self) -> float:
        drawn, step = self.gates.period, self._given.step
        if not (period := (step or drawn) if self._given.is_gated else (drawn or step)):
            raise InputError(
                f"{self.file} has no pulse that gives its switching period. Give that as `step`."
            )
        return period

    @property
    def controls(self) -> list[str]:
        return [control.name for control in self.gates.controls]

    @cached_property
    def whole(self) -> Network:
        """The network of a switched run, which has the ignored passive parts and diodes too."""
        back = [p for p in self._parts if p.kind in "RLCKD" and not p.problem]
        kept = {part.name: part for part in (*self._for_the_design, *back)}
        parts = [kept[part.name] for part in self._parts if part.name in kept]
        with about(self.file):
            stage = power_stage([p for p in parts if p.kind in "RLCKD" or p in self._stage])
            return self._network_of(stage)

    @property
    def left_out(self) -> list[str]:
        """The parts that the averaged model does not have."""
        in_the_stage = {part.name for part in self._stage if part.name not in self._ignored}
        return [part.name for part in self._parts if part.name not in in_the_stage]

    @property
    def remarks(self) -> Iterator[str]:
        """Say what was found in the file, and what of it was left out."""
        for own in self.gates.controls:
            text = f"{own.name} is the duty cycle of {_listed(own.switches)}"
            if own.complements:
                text += f", and {_listed(own.complements)} its complement"
            yield f"{text}."
        driven = {n for own in self.gates.controls for n in (*own.switches, *own.complements)}
        for name in (p.name for p in self._stage if p.kind in SWITCHES and p.name not in driven):
            yield f"{name} is always {'on' if name in self.gates.always_on else 'off'}."
        if self.left_out:
            yield f"Left out of the averaged model: {', '.join(self.left_out[:40])}."

    @cached_property
    def stated(self) -> dict[str, float]:
        """The scenario's values for the parameters of the circuit."""
        known = self.whole.parameters | self.network.parameters
        found = {}
        for key, value in self._given.values.items():
            if key in known:
                with about(f"plant.{key}"):
                    found[key] = to_si(value, known[key].unit.replace("1", ""))
                    if found[key] <= 0 and known[key].unit in ("H", "F", "Ohm"):
                        raise InputError(f"{found[key]:g} is not positive. Give a value above 0.")
        return found

    def first_states(self, has_a_model: bool) -> dict[str, float]:
        """Return the initial state from the netlist's `IC=` and `.ic`, or nothing if it has none.

        A state that they leave out starts at 0, as it does in SPICE.
        """
        conditions, found = self._netlist.initial_conditions(), {}
        for part in (part for part in self._parts if part.kind in "LC"):
            name = parameter_name(part.name)
            if "ic" in part.settings.texts:
                found[name] = part.settings.get("ic", 0.0)
            elif part.kind == "L" and ("i", part.name.lower()) in conditions:
                found[name] = conditions["i", part.name.lower()]
            elif part.kind == "C" and any(("v", node) in conditions for node in part.nodes):
                plus, minus = (conditions.get(("v", node), 0.0) for node in part.nodes)
                found[name] = plus - minus
        network = self.network if has_a_model else self.whole
        if found.keys().isdisjoint(branch.name for branch in network.branches):
            return {}
        p, states = network.values | self.stated, network.states

        def first(owner: int | str) -> float:
            if isinstance(owner, str):
                return found.get(owner, 0.0)
            windings, signs = network.cores[owner]
            turns = np.sqrt([p[name] / p[windings[0]] for name in windings]) * signs
            return float(turns @ [found.get(name, 0.0) for name in windings])

        return {z: first(states[z]) for z in (self.averaged.states if has_a_model else states)}

    def operation(
        self, values: Mapping[str, float], duties: Sequence[float], refits: bool = True
    ) -> Operation:
        """Return the converter at these duty cycles, with `values` for some of its parameters."""
        named = dict(zip(self.controls, duties, strict=True))
        intervals = [
            own._replace(on=frozenset(map(parameter_name, own.on)))
            for own in self.gates.intervals(duties)
        ]
        p = {n: values.get(n, self.stated.get(n, x)) for n, x in self.network.values.items()}
        with about(self.file):
            return Operation.of(self.network, p, intervals, named, refits)

    @cached_property
    def as_drawn(self) -> Operation:
        """The converter at the netlist's own duty cycles, with the scenario's values."""
        return self.operation(self.stated, [control.duty for control in self.gates.controls])

    @cached_property
    def averaged(self) -> Averaged:
        operation = self.as_drawn
        with about(self.file):
            operation.refuse_large_swings(self.period)
            return averaged(self.network, operation.closed)

    @cached_property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The limits of the controls, unless the scenario gives others."""
        found = {}
        for k, own in enumerate(self.gates.controls):
            highest = min(_HIGHEST_DUTY, 1 - own.dead_before - own.dead_after)
            if self.averaged.resetting:
                highest = self._highest_that_resets(k, highest)
            found[own.name] = 0.0, highest
        return found

    def averaged_source(
        self,
        changing: Collection[str] = (),
        wanted: Collection[str] = (),
        values: Mapping[str, float] | None = None,
    ) -> Source:
        """Return the averaged model as Modelica.

        `changing` are the parameters that events change, and `wanted` the voltages to output.
        Its defaults are the netlist's, unless `values` has others. So one FMU serves a whole sweep.
        """
        model, defaults = self.averaged, self.network.values
        with contextlib.suppress(InputError):
            defaults |= self.operation(defaults, [own.duty for own in self.gates.controls]).fitted
        defaults |= values or {}
        parameters = {
            n: own._replace(value=defaults[n]) for n, own in self.network.parameters.items()
        }
        operation = replace(self.as_drawn, network=replace(self.network, parameters=parameters))
        remarks = [f"Left out: {', '.join(self.left_out)}."] if self.left_out else []
        remarks += [
            f"{name} follows from {_listed(list(tie) or ['nothing'])}."
            for name, tie in model.ties.items()
        ]
        remarks += [
            f"{name} returns to 0 in each period, and is left out." for name in model.resetting
        ]
        voltages = [name for name in self.voltages(wanted) if name in model.potentials[0]]
        inputs, title = self.inputs(changing), self.deck.title or self.file
        name = f"{self._name}_averaged"
        text = modelica_text(name, title, operation, model, self.gates, inputs, voltages, remarks)
        return text_source(name, text)

    def switched_source(
        self, changing: Collection[str], wanted: Collection[str], has_a_model: bool
    ) -> Source:
        """Return the circuit itself. If it `has_a_model`, it has the averaged model's signals."""
        whole, design = self.whole, self.network
        description = switched.Description(
            network=replace(whole, parameters=design.parameters | whole.parameters),
            gates=self.gates,
            period=self.period,
            is_gated=self._given.is_gated,
            inputs=self.inputs(changing) if has_a_model else self._all_inputs(),
            states={
                z: self._in_the_whole(z)
                for z in (self.averaged.states if has_a_model else whole.states)
            },
            ties=self.averaged.ties if has_a_model else {},
            voltages=self.voltages(wanted) if has_a_model else list(whole.voltages),
        )
        return switched.source(f"{self._name}_switched", self.deck.title, description)

    def inputs(self, changing: Collection[str]) -> list[str]:
        """Name the sources, the loads, and any other resistor that is `changing`."""
        loads = self.as_drawn.loads
        return [
            own.name
            for own in self.network.of_kind(VOLTAGE + CURRENT + RESISTOR)
            if own.kind != RESISTOR or (own.resistance and (own in loads or own.name in changing))
        ]

    def voltages(self, wanted: Collection[str]) -> list[str]:
        """Name the voltages at the loads, and those that are `wanted`."""
        loads = [*self.as_drawn.loads, *self.network.of_kind(CURRENT)]
        nodes = {node for load in loads for node in load.nodes}
        return [n for n, node in self.network.voltages.items() if node in nodes or n in wanted]

    def _all_inputs(self) -> list[str]:
        own = self.whole.of_kind(VOLTAGE + CURRENT + RESISTOR)
        return [branch.name for branch in own if branch.name in self.whole.parameters]

    def _in_the_whole(self, state: str) -> Core | str:
        """Return the switched circuit's state for one of the averaged model.

        If the design ignores a leakage, its magnetising current is a sum over the windings.
        """
        if state in self.whole.states:
            return state
        core = self.network.states[state]
        assert isinstance(core, int)
        return self.network.cores[core]

    def _highest_that_resets(self, k: int, highest: float) -> float:
        duties = [control.duty for control in self.gates.controls]
        for u in np.arange(np.ceil(100 * duties[k]), 100 * highest) / 100:
            own = self.operation(self.stated, [*duties[:k], u, *duties[k + 1 :]])
            if _by_gates(own) != _by_gates(self.as_drawn):
                return round(float(u) - 0.01, 2)
        return highest

    def _found_gates(self) -> Gates:
        switches = {part.name.lower(): part.name for part in self._stage if part.kind in SWITCHES}
        given = {}
        for key, text in self._given.gates.items():
            if key.lower() not in switches:
                remedy = suggest(key, switches.values())
                raise UnknownKeyError(
                    f"plant.gates.{key}: the power stage has no such switch. {remedy}"
                )
            given[switches[key.lower()]] = text
        for part in (part for part in self._stage if part.kind in SWITCHES and part.problem):
            raise InputError(f"{part.name}: {part.problem}")
        return find_gates(self._for_the_design, self._stage, given)

    def _network_of(self, stage: Sequence[Part]) -> Network:
        others = [part for part in self._parts if part not in stage and GROUND in part.nodes]
        return network_of(stage, others, self.gates, self.deck.is_of_ltspice)

    def _with_a_stated_value(self, part: Part) -> Part:
        """The scenario's value serves where the netlist has none that can be used."""
        name = parameter_name(part.name)
        if part.value or part.kind not in UNITS or name not in self._given.values:
            return part
        with about(f"plant.{name}"):
            value = to_si(self._given.values[name], UNITS[part.kind])
        return replace(part, value=value, pulse=(), problem="")

    def _parts_named(self, name: str) -> list[str]:
        """Return the part of that name, or all parts inside the subcircuit of that name."""
        pattern = re.compile(rf"(X?{re.escape(name)})", re.I)
        names = [part.name for part in self._parts]
        found = [own for own in names if pattern.fullmatch(own)]
        if found := found or [own for own in names if re.match(rf"(?i)X?{re.escape(name)}_", own)]:
            return found
        raise InputError(f"plant.ignore: it has no part {name}. {suggest(name, names)}")

    def _check_names(self) -> None:
        known = self._netlist.names_in_use
        for name in (name for name in self._given.models if name.lower() not in known):
            remedy = suggest(name, known)
            raise UnknownKeyError(
                f"plant.models.{name}: no diode, switch or model has that name. {remedy}"
            )
        text = " ".join(self.deck.cards).lower()
        for name in (
            n for n in self._given.params if not re.search(rf"\b{re.escape(n.lower())}\b", text)
        ):
            remedy = suggest(name, self._netlist.parameter_names)
            raise UnknownKeyError(f"plant.params.{name}: the netlist does not use it. {remedy}")


def _by_gates(operation: Operation) -> dict[frozenset[str], frozenset[str]]:
    """Return what conducts for each state of the gates, but for the dead times."""
    each = zip(operation.intervals, operation.closed, strict=True)
    return {interval.on: closed for interval, closed in each if not interval.is_dead_time}


def _listed(names: Sequence[str]) -> str:
    return " and ".join(names) or "no switch"
