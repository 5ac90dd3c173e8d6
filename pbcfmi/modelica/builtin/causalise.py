"""From a flat model to the stages in which an FMU evaluates it."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import sympy

from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin import UnsupportedError, blocks
from pbcfmi.modelica.builtin.blocks import Block, assignment
from pbcfmi.modelica.builtin.initial import initial_blocks, shared_starts
from pbcfmi.modelica.builtin.model import Assertion, FlatModel, Variable
from pbcfmi.modelica.builtin.symbols import (
    TIME,
    ZERO,
    Floor,
    Greatest,
    Least,
    Positive,
    Select,
    derivative,
    symbol,
)

_PERIODIC = (sympy.sin, sympy.cos, sympy.tan)
_STEEP = (sympy.exp, sympy.tanh, sympy.atan, sympy.cosh)


class Watch(NamedTuple):
    """A step ends where `value` is due at its next mark. The kinds are those of runtime/model.h."""

    kind: str
    value: sympy.Expr


def watches(
    expressions: Iterable[sympy.Expr],
    roots: Mapping[sympy.Symbol, set[sympy.Symbol]],
    states: Collection[sympy.Symbol],
) -> list[Watch]:
    """Phases, and whatever switches or turns sharply by time alone.

    What turns with a state is left to error control and to the search for events.
    """
    marks = set()
    for watch in (watch for expression in expressions for watch in _candidates(expression)):
        follows = set().union(*(roots.get(s, {s}) for s in watch.value.free_symbols))
        by_state = not follows.isdisjoint(states)
        by_time = TIME in follows
        if (by_time or by_state) if watch.kind == "PHASE" else (by_time and not by_state):
            marks.add(watch)
    return sorted(marks, key=lambda watch: (watch.kind, sympy.default_sort_key(watch.value)))


def _candidates(expression: sympy.Expr) -> Iterator[Watch]:
    for call in expression.atoms(sympy.Function):
        first = call.args[0]
        if isinstance(call, _PERIODIC):
            yield Watch("PHASE", first / sympy.Float(math.pi / 4))
        elif isinstance(call, _STEEP):
            yield Watch("SCALE", first)
        elif isinstance(call, Floor):
            yield Watch("STAIR", first)
        elif isinstance(call, Positive):
            yield Watch("EDGE", first)
        elif isinstance(call, Least | Greatest):
            yield Watch("EDGE", first - call.args[1])


@dataclass(frozen=True)
class Ode:
    """A variable's value reference is its place in `variables`."""

    description: str
    variables: list[Variable]
    states: list[sympy.Symbol]
    defaults: dict[sympy.Symbol, float]
    """The start value of all that an importer may set."""
    parameters: list[Block]
    guesses: dict[sympy.Symbol, sympy.Expr]
    """Where the search for each unknown begins."""
    initial: list[Block]
    equations: list[Block]
    held: Mapping[sympy.Symbol, sympy.Expr]
    indicators: list[sympy.Symbol]
    """One of them passes from above 0 to 0 or below, or back, when a held value is outdated."""
    watches: list[Watch]
    assertions: list[Assertion]
    values: dict[sympy.Symbol, sympy.Expr]
    """Of the parameters, at their defaults."""
    open_states: set[sympy.Symbol]
    """Those with neither `fixed = true` nor an initial equation."""
    bounding: set[sympy.Symbol]
    """The parameters from which the bounds of the inputs follow."""

    def roots(self, *stages: list[Block]) -> dict[sympy.Symbol, set[sympy.Symbol]]:
        """Return what each unknown follows from, at events too."""
        roots = blocks.dependencies(block for stage in stages for block in stage)
        behind = {
            h: set().union(*(roots.get(s, {s}) for s in e.free_symbols))
            for h, e in self.held.items()
        }
        for group in {id(group): group for group in roots.values()}.values():
            pending = list(group & behind.keys())
            while pending:
                pending += (more := behind[pending.pop()] - group) & behind.keys()
                group |= more
        return roots


def causalise(flat: FlatModel) -> Ode:
    states = [v for v in flat.variables if v.symbol in flat.states]
    for given in states:
        if given.causality == "input":
            raise UnsupportedError(
                f"the derivative of the input {given.name}", flat.place(given.symbol)
            )
    rates = [
        Variable(derivative(v.symbol), "local", _per_second(v.unit), f"Derivative of {v.name}")
        for v in states
    ]
    variables = flat.variables + rates
    calculated = (v.symbol for v in variables if v.causality in ("local", "output"))
    unknowns = [unknown for unknown in calculated if unknown not in flat.states]
    discrete = {v.symbol for v in variables if v.type != "Real"}
    equations = blocks.solve(flat.equations, unknowns, discrete, flat.place)

    known, free = _ordered_parameters(variables)
    values: dict[sympy.Symbol, sympy.Expr] = {}
    for parameter in known:
        values[parameter.symbol] = parameter.start.xreplace(values)
    starts = shared_starts(flat)
    initial, open_states = initial_blocks(flat, starts, unknowns, free, discrete)
    inputs = (v for v in variables if v.causality == "input")
    bounding = set().union(*(bound.free_symbols for v in inputs for bound in v.bounds.values()))
    for parameter in reversed(known):
        if parameter.symbol in bounding:
            bounding |= parameter.start.free_symbols
    for variable in variables:
        numbers = {key: bound.xreplace(values) for key, bound in variable.bounds.items()}
        variable.bounds = {
            key: n for key, n in numbers.items() if n.is_comparable and abs(n) < 1e60
        }

    settable = [v for v in variables if v.causality in ("parameter", "input")]
    defaults = {v.symbol: _default(v, v.start.xreplace(values), flat) for v in settable}
    for block in [b for b in initial if not b.is_implicit and b.unknowns[0] in flat.states]:
        if block.expressions[0].is_comparable:
            defaults[block.unknowns[0]] = float(block.expressions[0])
            initial.remove(block)
    guesses = starts | {
        v.symbol: v.start for v in variables if v.is_parameter or v.symbol in discrete
    }
    guesses = {
        s: guesses.get(s, ZERO)
        for s in (*unknowns, *flat.states, *(v.symbol for v in free))
        if s not in defaults
    }

    switches = [*flat.held.values()]
    driving = blocks.needed(
        equations, {r.symbol for r in rates}.union(*(s.free_symbols for s in switches))
    )
    watched = [*switches, *(e for block in driving for e in block.expressions)]
    indicators = _indicators(flat.held)
    return Ode(
        flat.description,
        variables + [Variable(block.unknowns[0], "local") for block in indicators],
        [v.symbol for v in states],
        defaults,
        [assignment(p.symbol, p.start) for p in known if p.causality == "calculatedParameter"],
        {v.symbol: guesses[v.symbol] for v in variables if v.symbol in guesses},
        initial,
        equations + indicators,
        flat.held,
        [block.unknowns[0] for block in indicators],
        watches(watched, blocks.dependencies(equations), flat.states),
        flat.assertions + _solved(initial + equations),
        values,
        open_states,
        bounding,
    )


def _indicators(held: Mapping[sympy.Symbol, sympy.Expr]) -> list[Block]:
    """Never 0, since some solvers ignore an indicator that starts there."""
    values = []
    for name, switch in held.items():
        (x,) = switch.args
        values += [name - x, name + 1 - x] if isinstance(switch, Floor) else [x]
    return [
        assignment(symbol(f"_indicator[{k}]"), Select(Positive(x * x), x, -sympy.Float(1e-100)))
        for k, x in enumerate(values, 1)
    ]


def _default(variable: Variable, value: sympy.Expr, flat: FlatModel) -> float:
    if not value.is_comparable or not abs(float(value)) < float("inf"):
        what = f"the value of {variable.name}, which is no finite constant"
        raise UnsupportedError(what, flat.place(variable.symbol))
    return float(value)


def _ordered_parameters(variables: list[Variable]) -> tuple[list[Variable], list[Variable]]:
    """Those known from the outset, each after those it names, and those that the start decides."""
    by_symbol = {v.symbol: v for v in variables if v.is_parameter}
    graph = {
        s: sorted(p.start.free_symbols, key=str) if p.fixed else [] for s, p in by_symbol.items()
    }
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = ", ".join(map(str, error.args[1]))
        raise InputError(f"the parameters {circle} define each other. Give one a value.") from None
    for other in order:
        if other not in by_symbol:
            raise UnsupportedError(f"a parameter that depends on the variable {other}")
    free: set[sympy.Symbol] = set()
    for parameter in order:
        if not by_symbol[parameter].fixed or free.intersection(graph[parameter]):
            free.add(parameter)
    return [by_symbol[s] for s in order if s not in free], [
        by_symbol[s] for s in order if s in free
    ]


def _solved(stages: list[Block]) -> list[Assertion]:
    """A search that fails leaves NaN, which equals nothing."""
    first = [block.unknowns[0] for block in stages if block.is_implicit]
    return [
        Assertion(
            sympy.Function("isfinite")(unknown),
            f"no solution was found for {unknown}. Give it a start value near one.",
            fatal=True,
        )
        for unknown in dict.fromkeys(first)
    ]


def _per_second(unit: str) -> str:
    if not unit:
        return ""
    return f"({unit})/s" if "/" in unit else f"{unit}/s"
