"""A model's variables as formulas of its states, its inputs and its free parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy

from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin.blocks import Block
from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.model import FlatModel
from pbcfmi.modelica.builtin.symbols import TIME, Floor, Greatest, Positive, Select, derivative
from pbcfmi.modelica.derive.clamps import Clamps, Limits
from pbcfmi.modelica.derive.printing import as_text


@dataclass(frozen=True)
class Formulas:
    ode: Ode
    known: Mapping[sympy.Symbol, sympy.Expr]
    loops: list[Block]
    """The nonlinear equations that the derivatives need. Their unknowns stay in the formulas."""
    margins: list[sympy.Expr]
    """The clamps on the controls are left out. That is right while none of these is negative."""

    def of(self, variable: sympy.Symbol) -> sympy.Expr:
        return self.known.get(variable, variable)

    @property
    def rates(self) -> list[sympy.Expr]:
        return [self.of(derivative(state)) for state in self.ode.states]

    @property
    def loop_unknowns(self) -> list[sympy.Symbol]:
        return [unknown for loop in self.loops for unknown in loop.unknowns]

    def obstacle(self, value: sympy.Expr) -> str:
        """Say why a formula is no continuous function of the states and the inputs, if so."""
        ode, moving = self.ode, [*self.ode.states, *self.loop_unknowns]
        if others := sorted(value.free_symbols - {*moving, *ode.defaults}, key=str):
            if others[0] in ode.held:
                return f"it switches with {self._condition(ode.held[others[0]])}"
            return "it depends on time" if others[0] == TIME else f"{others[0]} has no formula"
        for switch in sorted(value.atoms(Positive, Floor), key=str):
            if switch.has(*moving):
                return f"it switches with {self._condition(switch)}"
        return ""

    def _condition(self, switch: sympy.Expr) -> str:
        return as_text(switch.args[0].xreplace(self.known))[:80]


def formulas(flat: FlatModel, ode: Ode, limits: Limits) -> Formulas:
    """Refuse a model whose derivatives jump, or depend on time."""
    defaults = {s: x for s, x in ode.defaults.items() if s not in ode.states}
    solved = _formulas(ode, clamps := Clamps(limits, defaults, keeps_those_in_reach=True))
    residuals = [e for loop in solved.loops for e in loop.expressions]
    if clamps.has_a_dead_zone([*solved.rates, *residuals]):
        solved = _formulas(ode, Clamps(limits, defaults, keeps_those_in_reach=False))
    parts = [*zip(map(derivative, ode.states), ode.states, solved.rates, strict=True)]
    parts += [(b.unknowns[0], b.unknowns[0], e) for b in solved.loops for e in b.expressions]
    for name, variable, value in parts:
        if obstacle := solved.obstacle(value):
            raise InputError(
                f"the equation of {name} ({flat.place(variable)}) is not that of a smooth "
                f"averaged model: {obstacle}. Make its gate an `input Boolean`, write a kink with "
                "min or max, or remove plant.controls and use your own controller."
            )
    return solved


def first_states(formulas: Formulas) -> list[sympy.Expr | None]:
    """Return the value from which the model starts each state, if parameters alone give it."""
    ode, settable = formulas.ode, formulas.ode.defaults.keys() - set(formulas.ode.states)
    known = {b.unknowns[0]: formulas.of(b.unknowns[0]) for b in ode.parameters}
    known |= {x: sympy.Float(ode.defaults[x]) for x in ode.states if x in ode.defaults}
    for block in ode.initial:
        if not block.is_implicit:
            known[block.unknowns[0]] = block.expressions[0].xreplace(known)
    values = (known.get(state, state) for state in ode.states)
    return [value if value.free_symbols <= settable else None for value in values]


def _formulas(ode: Ode, clamps: Clamps) -> Formulas:
    known: dict[sympy.Symbol, sympy.Expr] = {}

    def explicit(value: sympy.Expr) -> sympy.Expr:
        for held in value.free_symbols & ode.held.keys() - known.keys():
            known[held] = held  # until it is known, since its condition may name it
            switch = explicit(ode.held[held])
            if switch.free_symbols <= ode.defaults.keys() - set(ode.states):
                known[held] = switch
        return clamps.removed(_unguarded(value.xreplace(known)))

    driving, loops = _driving(ode), []
    for block in [*ode.parameters, *_giving_parameters(ode), *ode.equations]:
        if is_driving := block.unknowns[0] in driving:
            values = list(map(explicit, block.expressions))
        else:  # a clamp that only an output passes through may well be reached
            values = [_unguarded(value.xreplace(known)) for value in block.expressions]
        if block.is_implicit and block.is_linear:
            (values,) = sympy.linsolve(values, block.unknowns)
        if block.is_linear:
            known |= dict(zip(block.unknowns, values, strict=True))
        elif is_driving:
            loops.append(Block(block.unknowns, tuple(values), is_implicit=True, is_linear=False))
    return Formulas(ode, known, loops, list(dict.fromkeys(clamps.margins)))


def _driving(ode: Ode) -> set[sympy.Symbol]:
    """Return all that the derivatives of the states follow from, through switches too."""
    sources = {held: switch.free_symbols for held, switch in ode.held.items()}
    for block in ode.equations:
        sources |= dict.fromkeys(block.unknowns, block.knowns | set(block.unknowns))
    driving, pending = set(), list(map(derivative, ode.states))
    while pending:
        if (symbol := pending.pop()) not in driving:
            driving.add(symbol)
            pending += sources.get(symbol, ())
    return driving


def _giving_parameters(ode: Ode) -> Iterator[Block]:
    """Yield the initial equations that give parameters from other parameters alone."""
    parameters = {v.symbol for v in ode.variables if v.is_parameter}
    settled = set(ode.values)
    for block in ode.initial:
        if parameters.issuperset(block.unknowns) and block.knowns <= settled:
            settled.update(block.unknowns)
            yield block


def _unguarded(value: sympy.Expr) -> sympy.Expr:
    """`if abs(P) > 0 then P/v else 0` is P/v."""
    for choice in value.atoms(Select):
        condition, taken, other = choice.args
        for name in condition.free_symbols:
            if condition == Positive(Greatest(name, -name)) and taken.subs(name, 0) == other:
                value = value.xreplace({choice: taken})
    return value
