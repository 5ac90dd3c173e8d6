"""Slaves and their connections, checked as they are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, logger, suggest
from pbcfmi.core.timing import SAME_INSTANT, Clock, Curve
from pbcfmi.core.units import same_unit, show
from pbcfmi.fmi.slave import Slave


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
    modulator: str = ""
    """The slave that sets its gates, at instants of that slave's choice within a step."""


class System:
    def __init__(self) -> None:
        self.members: dict[str, Member] = {}

    def add(self, name: str, slave: Slave, every: int = 1) -> None:
        if name in self.members:
            raise InputError(f"two slaves are named '{name}'. Rename one.")
        self.members[name] = Member(slave, every)

    def connect(self, source: Port, target: Port) -> None:
        giver, taker = self.check(source, "output"), self._claim(target)
        given, taken = giver.outputs[source.name], taker.inputs[target.name]
        if not same_unit(given, taken, giver.base_units, taker.base_units):
            raise InputError(
                f"{source} is in {given}, but {target} is in {taken}. "
                "Connect like units, or put a slave between them that converts."
            )
        self.members[target.slave].sources[target.name] = source

    def drive(self, slave: str, inputs: Sequence[str], curve: Curve) -> None:
        """Let inputs follow the columns of a curve."""
        for name, values, slopes in zip(inputs, curve.values.T, curve.slopes.T, strict=True):
            self._claim(Port(slave, name)).check_input(name, values, slopes.any())
            self.members[slave].scheduled.append(name)
        if inputs:
            self.members[slave].curves.append(curve)

    def check(self, port: Port, kind: str) -> Slave:
        """Return the slave of a port, which must be an "input" or an "output"."""
        if port.slave not in self.members:
            raise InputError(
                f"{port}: no slave is named '{port.slave}'. {suggest(port.slave, self.members)}"
            )
        slave = self.members[port.slave].slave
        choices = slave.inputs if kind == "input" else slave.outputs
        if port.name not in choices:
            if listed := slave.kind_of(port.name):
                raise InputError(
                    f"{port} is no {kind}: it is listed as '{listed}'. {suggest('', choices)}"
                )
            raise InputError(f"{port}: no such {kind}. {suggest(port.name, choices)}")
        return slave

    def ordered(self) -> list[str]:
        """Sampled slaves come first, each after those that feed it, and modulators last."""
        for name, member in self.members.items():
            given = {*member.sources, *member.scheduled, *member.slave.optional}
            if not member.slave.takes_subset and (left := set(member.slave.inputs) - given):
                raise InputError(f"{name}.{min(left)} has no source. Connect it or drive it.")
        if cycle := self._algebraic_loop(assumed=False):
            raise InputError(
                f"algebraic loop: {cycle}. Each output depends directly on the one before. "
                "Put a slave with a state, such as a delay, in it."
            )
        if cycle := self._algebraic_loop(assumed=True):
            logger.warning(
                "%s may be an algebraic loop: an FMU in it does not say on which inputs its "
                "output depends. If it does so directly, the loop gains a step of delay and the "
                "results are wrong. Export it with its dependencies.",
                cycle,
            )
        sampled = {name: m for name, m in self.members.items() if m.slave.sampled}
        feeds = {
            n: [s.slave for s in m.sources.values() if s.slave in sampled]
            for n, m in sampled.items()
        }
        others = sorted(
            (name for name in self.members if name not in sampled),
            key=lambda name: self.members[name].slave.stops > 0,
        )
        return [*TopologicalSorter(feeds).static_order(), *others]

    def check_steps(self, clock: Clock) -> None:
        """Check the steps of the slaves that cannot take a step of any length."""
        for name, member in self.members.items():
            slave, step = member.slave, member.every * clock.step
            if slave.takes_any_step and not slave.internal_step:
                continue
            ends = {"stop_time": np.array([clock.stop])}
            ends["a change of an input"] = Curve.join(member.curves, clock).times
            if not slave.takes_any_step:
                off_grid = "switching" if member.modulator else _off_grid(ends, clock.start, step)
                if off_grid:
                    raise InputError(
                        f"the slave '{name}' takes steps of one length only, and {off_grid} would "
                        f"split a step of {show(step, 's')}. Move it onto a sample, choose a "
                        'step that meets it, or use the interface "model-exchange".'
                    )
            ends = {"the end of the first step": np.array([clock.start + step])} | ends
            if slave.internal_step and (
                off_grid := _off_grid(ends, clock.start, slave.internal_step)
            ):
                logger.warning(
                    "the slave '%s' has a fixed internal step of %s, and %s is no multiple of "
                    "that, so its outputs there may be from another time. Choose multiples.",
                    *(name, show(slave.internal_step, "s"), off_grid),
                )

    def _algebraic_loop(self, assumed: bool) -> str | None:
        """If `assumed`, an output that does not say depends on every input, as FMI has it."""
        direct: dict[Port, list[Port]] = {}
        for name, member in self.members.items():
            for output in member.slave.outputs:
                if (needs := member.slave.needs(output)) is None:
                    needs = member.sources if assumed else ()
                direct[Port(name, output)] = [s for n, s in member.sources.items() if n in needs]
        try:
            TopologicalSorter(direct).prepare()
        except CycleError as error:
            return " → ".join(map(str, error.args[1]))
        return None

    def _claim(self, target: Port) -> Slave:
        slave, member = self.check(target, "input"), self.members[target.slave]
        if target.name in member.sources or target.name in member.scheduled:
            first = member.sources.get(target.name, "a schedule")
            raise InputError(f"{target} has two sources: it already follows {first}. Remove one.")
        return slave


def _off_grid(times: Mapping[str, Array], start: float, step: float) -> str | None:
    """Return the first of the named times that is no multiple of `step`, in words."""
    for what, t in times.items():
        steps = (t - start) / step
        if (off := np.abs(steps - np.rint(steps)) > SAME_INSTANT + 1e-14 * steps).any():
            return f"{what} at t = {t[off][0]:.9g} s"
    return None
