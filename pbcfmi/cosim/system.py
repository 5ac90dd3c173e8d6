"""Slaves and their connections, checked as they are made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from pbcfmi.cosim.slave import Slave
from pbcfmi.errors import InputError, suggest
from pbcfmi.timing import Curve
from pbcfmi.units import same_unit


class Port(NamedTuple):
    slave: str
    name: str

    def __str__(self) -> str:
        return f"{self.slave}.{self.name}"


@dataclass
class Member:
    slave: Slave
    every: int
    sources: dict[str, Port] = field(default_factory=dict)
    scheduled: list[str] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    switched: str | None = None


class System:
    def __init__(self) -> None:
        self.members: dict[str, Member] = {}

    def add(self, name: str, slave: Slave, every: int = 1) -> None:
        if name in self.members:
            raise InputError(f"two slaves are named '{name}'. Rename one.")
        self.members[name] = Member(slave, every)

    def connect(self, source: Port, target: Port, switched: bool = False) -> None:
        """If `switched`, the two outputs after `source` are instants at which it flips."""
        given = self.check(source, "output").outputs[source.name]
        taken = self._claim(target).inputs[target.name]
        if not same_unit(given, taken):
            raise InputError(
                f"{source} is in {given}, but {target} is in {taken}. "
                "Connect like units, or put a slave between them that converts."
            )
        self.members[target.slave].sources[target.name] = source
        if switched:
            self.members[target.slave].switched = target.name

    def drive(self, slave: str, inputs: Sequence[str], curve: Curve) -> None:
        """Let inputs follow the columns of a curve."""
        for name in inputs:
            self._claim(Port(slave, name))
            self.members[slave].scheduled.append(name)
        if inputs:
            self.members[slave].curves.append(curve)

    def check(self, port: Port, kind: str) -> Slave:
        """The slave of a port, which must be an "input" or an "output"."""
        if port.slave not in self.members:
            raise InputError(
                f"{port}: no slave is named '{port.slave}'. {suggest(port.slave, self.members)}"
            )
        slave = self.members[port.slave].slave
        choices = slave.inputs if kind == "input" else slave.outputs
        if port.name not in choices:
            if found := slave.kind_of(port.name):
                raise InputError(
                    f"{port} is no {kind}: it is listed as '{found}'. {suggest('', choices)}"
                )
            raise InputError(f"{port}: no such {kind}. {suggest(port.name, choices)}")
        return slave

    def ordered(self) -> list[str]:
        """Sampled slaves first, each after those that feed it; then the rest as added."""
        direct: dict[Port, list[Port]] = {}
        for name, member in self.members.items():
            given = {*member.sources, *member.scheduled}
            if not member.slave.takes_subset and (left := set(member.slave.inputs) - given):
                raise InputError(f"{name}.{min(left)} has no source. Connect it or drive it.")
            for output in member.slave.outputs:
                needs = member.slave.needs(output)
                direct[Port(name, output)] = [s for n, s in member.sources.items() if n in needs]
        try:
            TopologicalSorter(direct).prepare()
        except CycleError as error:
            raise InputError(
                f"algebraic loop: {' → '.join(map(str, error.args[1]))}. Each output depends "
                "directly on the one before. Put a slave with a state, such as a delay, in it."
            ) from None
        sampled = {name: m for name, m in self.members.items() if m.slave.sampled}
        feeds = {
            n: [s.slave for s in m.sources.values() if s.slave in sampled]
            for n, m in sampled.items()
        }
        return [
            *TopologicalSorter(feeds).static_order(),
            *(n for n in self.members if n not in sampled),
        ]

    def _claim(self, target: Port) -> Slave:
        slave, member = self.check(target, "input"), self.members[target.slave]
        if target.name in member.sources or target.name in member.scheduled:
            first = member.sources.get(target.name, "a schedule")
            raise InputError(f"{target} has two sources: it already follows {first}. Remove one.")
        return slave
