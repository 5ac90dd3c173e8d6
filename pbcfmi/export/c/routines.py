"""The functions of a controller's C that are traced from its blocks."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen import c_text, symbols
from pbcfmi.codegen.economies import worth_preparing
from pbcfmi.codegen.graph import Node, ancestry, next_serial
from pbcfmi.codegen.naming import name_after, name_the_rest, naming_values
from pbcfmi.codegen.printing import BOOL, INT, Assignment, Printer, assignments, type_of
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.controller import ControllerState
from pbcfmi.core.arrays import Array
from pbcfmi.export.c.controller import CController
from pbcfmi.export.c.symbolic import Member, Symbolic

_IN_THE_TEMPLATE = """prepare admits restart regulate stand_by command take_set_point fits remember
bits_of config_is_in_force take_config measured output setpoint is_enabled row
START DEFAULTS NOT_INLINED"""


@dataclass
class Routine:
    """The body of one function."""

    stores: list[Assignment] = field(default_factory=list)
    """Those into the state."""
    outputs: list[Assignment] = field(default_factory=list)
    returns: Any = None
    is_guarded: bool = False
    """Whether it stores only if it returns true."""
    headings: dict[int, tuple[str, str]] = field(default_factory=dict)

    def entering(self, title: str, documented: object) -> None:
        if not documented.__doc__:
            return
        purpose = re.split(r"[:.]\s", f"{documented.__doc__.strip()}\n")[0]
        self.headings[next_serial()] = title, f"{purpose}."

    @property
    def results(self) -> list[Any]:
        return [self.returns, *(line.value for line in (*self.outputs, *self.stores))]


class Routines:
    """They have only what the outputs depend on, and what is constant has gone into `prepare`."""

    def __init__(self, c: CController) -> None:
        self.c, self._symbolic = c, Symbolic(c)
        with naming_values():
            self.by_name = dict(self._traced())
        self._read = self._without_dead_stores()

    @cached_property
    def state(self) -> dict[str, Member]:
        """The members of the state that some code reads."""
        members, u_star = self._symbolic.members.items(), self.c.blocks.design.u_star
        members_read = {name: member for name, member in members if self._is_read(member.symbols)}
        return members_read | {"past": Member("real", np.tile(u_star, (self.history, 1)))}

    @cached_property
    def has_variable_delay(self) -> bool:
        """Whether the delay decides how far back it reads the history."""
        return any(isinstance(age, Node) for age in self._ages)

    @cached_property
    def history(self) -> int:
        """How many controls it remembers."""
        return self.c.longest_delay + 2 if self.has_variable_delay else int(max(self._ages)) + 1

    @cached_property
    def derived(self) -> dict[str, Node]:
        """What each step needs of the settings and the set-point, by the members that hold it."""
        symbolic, taken = self._symbolic, Counter[str]()
        each_step = [*self.by_name["admits"].results, *self.by_name["regulate"].results]
        names = name_the_rest(ancestry(each_step))
        prepared = worth_preparing(each_step, symbolic.settings, symbolic.fixed)
        return {c_text.new_name(names[x.serial], taken): x for x in prepared if type_of(x) != INT}

    @cached_property
    def known_ahead(self) -> set[int]:
        """The serials of the values that a step need not compute."""
        known = {x.serial for x in self.derived.values()} | self._symbolic.fixed
        for x in ancestry(self.by_name["regulate"].results):
            operands = {a.serial for a in x.operands if isinstance(a, Node)}
            if operands and operands <= known and x.operation != "lookup":
                known.add(x.serial)
        return known

    @cached_property
    def constants(self) -> dict[str, Array]:
        """The members of the table MODEL that some code reads."""
        read = set(re.findall(r"\bMODEL\.(\w+)", "".join(self.code.values())))
        return {n: np.asarray(value) for n, value in self._symbolic.constants.items() if n in read}

    @cached_property
    def code(self) -> dict[str, str]:
        """The body of each function."""
        given = {x.serial: f"c->derived.{name}" for name, x in self.derived.items()}
        prepared = [Assignment(given[x.serial], x, str(type_of(x))) for x in self.derived.values()]
        bodies = {name: self._printed(routine, given) for name, routine in self.by_name.items()}
        return bodies | {"prepare": self._printed(Routine(outputs=prepared), {})}

    def _traced(self) -> Iterator[tuple[str, Routine]]:
        symbolic = self._symbolic
        controller = symbolic.controller
        state = symbolic.state
        measurements = symbolic.measurements
        h = symbolic.h

        regulate = Routine(is_guarded=True)
        following, sample = controller.step(state, measurements, h, regulate.entering)
        regulate.stores, regulate.outputs = self._stores(following), self._outputs(sample)
        regulate.returns = ~sample.has_failed
        yield "regulate", regulate
        yield "admits", Routine(returns=controller.admits(state, measurements))

        restart = Routine()
        following = controller.restarted(state, measurements, h, restart.entering)
        restart.stores = self._stores(following)
        restart.outputs = assignments("c->state.past[0]", following.past.held)  # type: ignore[attr-defined]
        yield "restart", restart

        following, sample = controller.standing_by(state, measurements, h)
        status = sample.logs["status"]
        yield "stand_by", Routine(self._stores(following), self._outputs(sample), status)
        following = controller.commanded(state, symbols("is_enabled", kind="flag"))
        yield "command", Routine(self._stores(following))
        yield "take_set_point", self._taking_a_setpoint()

    def _taking_a_setpoint(self) -> Routine:
        symbolic, design = self._symbolic, self._symbolic.controller.design
        wanted = symbolic.signals("setpoint", list(self.c.setpoints))
        pairs, is_reached = [(symbolic.controller.r, wanted)], np.isfinite(np.sum(wanted))
        if symbolic.operating_points:
            # The slave is given this point to the last digit, and a loop can magnify a difference.
            precision = symbolic.controller.precision if self.c.precision.suffix else 1e-10
            point = symbolic.operating_points.find(design, wanted, precision)
            pairs += [(design.z_star, point.z_star), (design.u_star, point.u_star)]
            is_reached = is_reached & point.is_reached & np.isfinite(np.sum(point.z_star))
        name_after("is_taken", is_reached)
        stores = [Assignment(t.detail, x) for pair in pairs for t, x in zip(*pair, strict=False)]
        return Routine(stores, returns=is_reached, is_guarded=True)

    def _stores(self, following: ControllerState) -> list[Assignment]:
        stores = []
        for name, value in self._symbolic.state_members(following).items():
            member = self._symbolic.members[name]
            pairs = zip(np.asarray(member.symbols).flat, np.asarray(value).flat, strict=True)
            stores += [
                Assignment(symbol.detail, x, member.type) for symbol, x in pairs if x is not symbol
            ]
        return stores

    def _outputs(self, sample: Sample) -> list[Assignment]:
        c, controls = self.c, self.c.members(self.c.structure.first.controls).values()
        lines = [
            Assignment(f"output->{member}", u) for member, u in zip(controls, sample.u, strict=True)
        ]
        flags = ((member, sample.logs.get(key, 0.0)) for key, member in c.flags.items())
        return lines + [Assignment(f"output->{member}", x, INT) for member, x in flags]

    def _without_dead_stores(self) -> set[str]:
        """Drop the stores that no output depends on. Return the symbols that the rest reads."""
        routines = self.by_name.values()
        wanted = [
            x
            for routine in routines
            for x in (routine.returns, *(a.value for a in routine.outputs))
        ]
        # The C around the traced code reads these.
        members = self._symbolic.members
        wanted += [x for n in ("r", "has_started") for x in np.asarray(members[n].symbols).flat]
        wanted += list(self._symbolic.controller.design.u_star)
        read: set[str] = set()
        while more := {x.detail for x in ancestry(wanted) if not x.operands} - read:
            read |= more
            wanted = [a.value for routine in routines for a in routine.stores if a.target in more]
        for routine in routines:
            routine.stores = [store for store in routine.stores if store.target in read]
        return read

    def _is_read(self, member: Any) -> bool:
        return any(x.detail in self._read for x in np.asarray(member).flat)

    @cached_property
    def _ages(self) -> list[Any]:
        results = (x for routine in self.by_name.values() for x in routine.results)
        return [x.operands[0] for x in _with_loops(ancestry(results)) if x.operation == "lookup"]

    def _printed(self, routine: Routine, given: dict[int, str]) -> str:
        printer = Printer(self.c.precision, given, routine.headings, _IN_THE_TEMPLATE.split())
        wanted, returns = [*routine.outputs, *routine.stores], routine.returns
        printer.compute(routine.results)
        if routine.is_guarded:
            condition = printer.typed(returns, BOOL).text
            printer.assign(wanted, only_if=condition)
            printer.add(f"return {condition};")
            return printer.text
        printer.assign(wanted)
        if returns is not None and type_of(returns) == INT:
            printer.add(f"return ({self.c.name}_status){printer.typed(returns, INT).text};")
        elif returns is not None:
            printer.add(f"return {printer.typed(returns, BOOL).text};")
        return printer.text


def _with_loops(nodes: Iterable[Node]) -> Iterator[Node]:
    for x in nodes:
        yield x
        if x.operation == "loop":
            yield from _with_loops(x.detail.nodes)
