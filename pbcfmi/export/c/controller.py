"""One station's controller as C sees it: the members of its structs, and its traced code."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from string import Template as Text
from typing import Any

import numpy as np

from pbcfmi import __version__
from pbcfmi.control.blocks.block import Block
from pbcfmi.control.blocks.reference import OperatingPoint, ReferenceGenerator
from pbcfmi.control.controller import Controller, ControllerState
from pbcfmi.control.diagram import LIMITING, UNREACHABLE, Diagram
from pbcfmi.control.law import Gain
from pbcfmi.core import c_text, native
from pbcfmi.core.timing import Array, Vector
from pbcfmi.core.tracing import symbols
from pbcfmi.core.tracing.graph import next_serial, node
from pbcfmi.core.tracing.printing import assignments, naming_values, statements
from pbcfmi.core.tracing.symbols import gathered
from pbcfmi.core.tracing.trees import SETTING, Leaf, Template, flat, leaves, mapped
from pbcfmi.scenario.quantities import units_of

_COMMON_GAINS = {
    "estimator": Gain("bandwidth of the source estimator", "Hz"),
    "limit": Gain("largest size of each current", least=1e-30),
    "ramp": Gain("greatest slope of each set-point", least=1e-30),
    "low": Gain("lowest value of each control"),
    "high": Gain("highest value of each control"),
    "voltage_loop": Gain("bandwidth of the voltage loop", "Hz"),
}
_KEPT_IN_THE_STATE = {("design", "z_star"): "z_star", ("design", "u_star"): "u_star", ("r",): "r"}
_SINGLE_PRECISION = 1e-3  # Newton's error after such a step is its square


def template(name: str, package: str | None = __package__) -> Text:
    return native.template(package, f"templates/{name}")


@dataclass(frozen=True)
class _Parts:
    controller: Controller
    generator: ReferenceGenerator
    """It finds the operating point for a new set-point, if the controller does not do so itself."""


class _HistoryInC:
    """Its length is a macro of the header, so the C around the traced code shifts it."""

    def __init__(self, controls: int) -> None:
        self._texts = [f"c->state.past[{{}}][{j}]" for j in range(controls)]

    def __getitem__(self, age: Any) -> Vector:
        return gathered([node("lookup", age, detail=text) for text in self._texts])

    def with_newest(self, u: Vector) -> "_HistoryInC":
        return self


@dataclass(frozen=True)
class CController:
    diagram: Diagram
    step: float
    name: str
    """The name of its files, and the prefix of its identifiers."""
    title: str
    precision: c_text.Precision
    longest_delay: int

    @property
    def setpoints(self) -> dict[str, str]:
        """Name to unit."""
        plant = self.diagram.first.plant
        units = {**plant.states, **plant.outputs}
        return {name: units[name] for name in self.diagram.setpoints.names}

    @property
    def sensors(self) -> dict[str, str]:
        """Name to unit."""
        plant = self.diagram.first.plant
        units = {**plant.states, **plant.outputs, **units_of(plant.inputs)}
        return {name: units[name] for name in self.diagram.sensors.names}

    @property
    def flags(self) -> list[str]:
        flags = {LIMITING: self.diagram.limiter, UNREACHABLE: self.diagram.moves_reference}
        return [flag for flag, has in flags.items() if has]

    @property
    def words(self) -> dict[str, str]:
        """What all templates may name."""
        own = {"name": self.name, "NAME": self.name.upper(), "title": c_text.plain(self.title)}
        return own | {
            "version": __version__,
            "type": self.precision.type,
            "f": self.precision.suffix,
        }

    def members(self, names: Any) -> dict[str, str]:
        """Return the member of a struct for each of its signals or settings."""
        local = [name.removeprefix(self.diagram.first.station.prefix) for name in names]
        return dict(zip(names, c_text.identifiers(local).values(), strict=True))

    @cached_property
    def settings(self) -> dict[str, tuple[Array, Gain]]:
        """The default and the meaning of each member of the config, in their order there."""
        values = {x.name: x.value for x in leaves(self._parts) if x.role == SETTING}
        gains = {**self.diagram.law.described(), **_COMMON_GAINS}
        return {
            name: (np.asarray(values[name]), gain) for name, gain in gains.items() if name in values
        }

    def described(self, name: str) -> str:
        """Return a setting's meaning, with its unit."""
        gain = self.settings[name][1]
        if name == "limit":
            return f"{gain.meaning}; 0 for none; in A, for {', '.join(self.diagram.first.states)}"
        if name == "estimator" and self.settings[name][0].ndim:
            equations = ", ".join(self.diagram.sensing.source_names)
            return f"{gain.meaning}, {gain.unit}; for the equations of {equations}"
        if name == "ramp":
            units = ", ".join(f"{signal} in {unit}/s" for signal, unit in self.setpoints.items())
            return f"{gain.meaning}; 0 for none; for {units}"
        return f"{gain.meaning}, {gain.unit}" if gain.unit else gain.meaning

    @cached_property
    def state(self) -> dict[str, Array]:
        """The first value of each member of the state, in their order there."""
        controller, start = self._parts.controller, self._parts.controller.start()
        design = controller.design
        found = {"r": controller.r, "z_star": design.z_star, "u_star": design.u_star}
        found |= {x.name: np.asarray(x.value) for x in leaves(replace(start, past=None))}  # type: ignore[arg-type]
        found["past"] = np.tile(design.u_star, (self.longest_delay + 2, 1))
        return {name: value for name, value in found.items() if value.size}

    @cached_property
    def constants(self) -> dict[str, Array]:
        """The members of the table MODEL that its code reads."""
        read = set(re.findall(r"\bMODEL\.(\w+)", self.sample_code + self.setpoint_code))
        named = ((self._constant_names.get(x.path), x.value) for x in leaves(self._parts))
        return {name: np.asarray(value) for name, value in named if name and name in read}

    @cached_property
    def sample_code(self) -> str:
        """The body of `sample(c, z, next, result)`. The result is u, the flags, and a failure."""
        headings = {}

        def entering(block: Block[Any]) -> None:
            headings[next_serial()] = re.split(r"[:.]\s", f"{block.__doc__}\n")[0] + "."

        before, z = self._state_in_c(), symbols("z", len(self.sensors))
        with naming_values():
            after, sample = self._parts_in_c.controller.step(before, z, self._step_in_c, entering)
        flags = [sample.logs[flag] for flag in self.flags]
        wanted = assignments("result", np.hstack([sample.u, *flags, sample.has_failed]))
        for leaf in leaves(after):
            wanted += assignments(f"next->{leaf.name}", leaf.value)
        return self._printed(wanted, headings)

    @cached_property
    def setpoint_code(self) -> str:
        """The body of `find_operating_point(c, next, result)`, whose result is `unreachable`."""
        if self.diagram.moves_reference or self.diagram.law.acts_on_errors:
            return ""
        controller, generator = self._parts_in_c.controller, self._parts_in_c.generator
        design = controller.design
        as_at_a_start = replace(self._state_in_c(), has_started=0.0)
        sample = controller.sample(as_at_a_start, design.z_star, self._step_in_c)
        with naming_values():
            found, sample = generator.step(OperatingPoint(design.z_star, design.u_star), sample)
        wanted = assignments("next->z_star", found.z_star) + assignments(
            "next->u_star", found.u_star
        )
        return self._printed([*wanted, ("result[0]", sample.logs[UNREACHABLE])], {})

    def _printed(self, wanted: list[tuple[str, Any]], headings: dict[int, str]) -> str:
        return statements(wanted, self.precision, headings).replace("(int)(real)", "")

    @cached_property
    def _parts(self) -> _Parts:
        diagram, first = self.diagram, self.diagram.first
        controller = replace(diagram.controller(first), r=diagram.setpoints.values(first))
        if self.precision.suffix:
            controller = replace(controller, precision=_SINGLE_PRECISION)
        return _Parts(controller, ReferenceGenerator(diagram.conditions(first)))

    @cached_property
    def _constant_names(self) -> dict[tuple[str, ...], str]:
        found, taken = {}, dict[str, Any]()
        for x in leaves(self._parts):
            if x.role != SETTING and x.path[1:] not in _KEPT_IN_THE_STATE:
                name = c_text.identifiers([x.name])[x.name]
                while not np.array_equal(taken.setdefault(name, x.value), x.value):
                    name += "_"
                found[x.path] = name
        return found

    @cached_property
    def _parts_in_c(self) -> _Parts:
        """The parts with symbols for their numbers, except for the zeros and ones of the model."""
        members = self.members(list(self.settings))

        def in_c(leaf: Leaf) -> Any:
            if leaf.role == SETTING:
                text = f"c->config.{members[leaf.name]}"
            elif member := _KEPT_IN_THE_STATE.get(leaf.path[1:]):
                text = f"c->state.{member}"
            else:
                text = f"MODEL.{self._constant_names[leaf.path]}"
            return symbols(text, np.shape(leaf.value))

        folding = Template(self._parts)
        parts = folding.with_values(flat(mapped(self._parts, in_c))[folding.places])
        delay = symbols("(real)c->config.delay")
        return replace(parts, controller=replace(parts.controller, delay=delay))

    @cached_property
    def _step_in_c(self) -> Any:
        return symbols("c->config.step")

    def _state_in_c(self) -> ControllerState:
        start = self._parts.controller.start()
        named = mapped(start, lambda x: symbols(f"c->state.{x.name}", np.shape(x.value)))
        return replace(named, past=_HistoryInC(len(self.diagram.first.u_star)))  # type: ignore[arg-type]
