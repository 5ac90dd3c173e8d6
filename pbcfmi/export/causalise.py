"""Sort flat equations into blocks and solve each, giving assignments in order.

Only equations that depend on each other are solved together, so the work grows with the
size of the model and not faster.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import (
    connected_components,
    maximum_bipartite_matching,
    min_weight_full_bipartite_matching,
)

from pbcfmi.errors import InputError
from pbcfmi.export.expressions import UnsupportedError, derivative
from pbcfmi.export.flatten import Assertion, FlatModel, Variable

Assignments = dict[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class Ode:
    """A variable's value reference is its place in `variables`."""

    description: str
    variables: list[Variable]
    states: list[sympy.Symbol]
    defaults: dict[sympy.Symbol, float]
    """The start value of all that an importer may set."""
    parameters: Assignments
    initial: Assignments
    equations: Assignments
    assertions: list[Assertion]


def causalise(flat: FlatModel) -> Ode:
    states = [v for v in flat.variables if v.symbol in flat.states]
    if inputs := [v.name for v in states if v.causality == "input"]:
        raise UnsupportedError(f"the derivative of the input {inputs[0]}")
    rates = [
        Variable(derivative(v.symbol), "local", _per_second(v.unit), f"Derivative of {v.name}")
        for v in states
    ]
    variables = flat.variables + rates
    unknowns = [
        v.symbol
        for v in variables
        if v.causality in ("local", "output") and v.symbol not in flat.states
    ]
    algebraic = set(unknowns)
    if fixed := [v.name for v in variables if v.fixed and v.symbol in algebraic]:
        raise UnsupportedError(f"fixed = true on {fixed[0]}, which is not a state")
    equations = _solve(flat.equations, unknowns)

    values, parameters = _parameters([v for v in variables if v.is_parameter])
    initial = _initial(flat, states, unknowns)
    for variable in variables:
        numbers = {key: bound.xreplace(values) for key, bound in variable.bounds.items()}
        variable.bounds = {key: n for key, n in numbers.items() if n.is_number and abs(n) < 1e60}
    defaults = {
        v.symbol: float(v.start.xreplace(values))
        for v in variables
        if v.causality in ("parameter", "input")
    }
    for state in states:
        if initial[state.symbol].is_number:
            defaults[state.symbol] = float(initial.pop(state.symbol))
    symbols = [v.symbol for v in states]
    return Ode(
        flat.description,
        variables,
        symbols,
        defaults,
        parameters,
        initial,
        equations,
        flat.assertions,
    )


def needed(assignments: Assignments, wanted: Iterable[sympy.Symbol]) -> Assignments:
    """The assignments that lead to `wanted`."""
    keep = set(wanted)
    for target, value in reversed(assignments.items()):
        if target in keep:
            keep |= value.free_symbols
    return {target: value for target, value in assignments.items() if target in keep}


def dependencies(*stages: Assignments) -> dict[sympy.Symbol, set[sympy.Symbol]]:
    """For each assigned symbol, the unassigned ones from which it follows."""
    roots: dict[sympy.Symbol, set[sympy.Symbol]] = {}
    for stage in stages:
        for target, value in stage.items():
            roots[target] = set().union(*(roots.get(s, {s}) for s in value.free_symbols))
    return roots


def _parameters(parameters: list[Variable]) -> tuple[Assignments, Assignments]:
    """Every parameter's default value, and the calculated ones' formulas in order."""
    by_symbol = {p.symbol: p for p in parameters}
    graph = {p.symbol: sorted(p.start.free_symbols, key=str) for p in parameters}
    try:
        order = [by_symbol[symbol] for symbol in TopologicalSorter(graph).static_order()]
    except CycleError as error:
        circle = ", ".join(map(str, error.args[1]))
        raise InputError(f"the parameters {circle} define each other. Give one a value.") from None
    values: Assignments = {}
    for parameter in order:
        values[parameter.symbol] = parameter.start.xreplace(values)
    return values, {p.symbol: p.start for p in order if p.causality == "calculatedParameter"}


def _initial(flat: FlatModel, states: list[Variable], unknowns: list[sympy.Symbol]) -> Assignments:
    """The states' first values: from initial equations, and else from their start."""
    if not flat.initial_equations:
        return {state.symbol: state.start for state in states}
    system = flat.equations + flat.initial_equations
    system += [state.symbol - state.start for state in states if state.fixed]
    columns = unknowns + [state.symbol for state in states]
    # States cost more, so they are matched only where an equation is left over for them.
    costs = _incidence(system, columns) * np.where(np.arange(len(columns)) < len(unknowns), 1, 2)
    try:
        rows, matched = min_weight_full_bipartite_matching(csr_array(costs))
    except ValueError:
        rows, matched = (), ()
    if len(rows) < len(system):
        raise InputError("the initial equations fix too much. Remove one, or a fixed = true.")
    taken = {columns[k] for k in matched}
    system += [state.symbol - state.start for state in states if state.symbol not in taken]
    return needed(_solve(system, columns), flat.states)


def _solve(equations: Sequence[sympy.Expr], unknowns: Sequence[sympy.Symbol]) -> Assignments:
    if not equations and not unknowns:
        return {}
    incidence = _incidence(equations, unknowns)
    solves = maximum_bipartite_matching(incidence, perm_type="row")
    if len(equations) != len(unknowns) or (solves < 0).any():
        left = ", ".join(str(unknowns[k]) for k in np.flatnonzero(solves < 0)[:5])
        raise UnsupportedError(
            f"a model of high index or a singular one ({len(equations)} equations, "
            f"{len(unknowns)} unknowns{f', none left for {left}' if left else ''})"
        )
    uses = incidence[solves]
    count, label = connected_components(uses, connection="strong")
    members: list[list[int]] = [[] for _ in range(count)]
    graph: dict[int, list[int]] = {block: [] for block in range(count)}
    for k, block in enumerate(label):
        members[block].append(k)
        used = label[uses.indices[uses.indptr[k] : uses.indptr[k + 1]]]
        graph[block] += used[used != block].tolist()
    solved: Assignments = {}
    for block in TopologicalSorter(graph).static_order():
        own = members[block]
        solved |= _solve_block([equations[solves[k]] for k in own], [unknowns[k] for k in own])
    return solved


def _solve_block(equations: list[sympy.Expr], unknowns: list[sympy.Symbol]) -> Assignments:
    names = ", ".join(map(str, unknowns))
    slopes = [[equation.diff(unknown) for unknown in unknowns] for equation in equations]
    switches = [r for e in equations for r in e.atoms(sympy.core.relational.Relational)]
    if any(e.free_symbols & set(unknowns) for e in [*switches, *(s for r in slopes for s in r)]):
        kind = "loop" if len(unknowns) > 1 else "equation"
        raise UnsupportedError(f"the nonlinear {kind} for {names}")
    rest = [-equation.xreplace(dict.fromkeys(unknowns, sympy.S.Zero)) for equation in equations]
    if len(unknowns) == 1 and slopes[0][0] != 0:
        return {unknowns[0]: rest[0] / slopes[0][0]}
    solutions = list(sympy.linsolve((sympy.Matrix(slopes), sympy.Matrix(rest)), unknowns))
    if not solutions or solutions[0].free_symbols & set(unknowns):
        raise UnsupportedError(f"the singular loop for {names}")
    return dict(zip(unknowns, solutions[0], strict=True))


def _incidence(equations: Sequence[sympy.Expr], unknowns: Sequence[sympy.Symbol]) -> csr_array:
    column = {unknown: k for k, unknown in enumerate(unknowns)}
    pairs = sorted(
        (row, column[s]) for row, e in enumerate(equations) for s in e.free_symbols if s in column
    )
    rows, columns = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
    return csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(equations), len(unknowns)))


def _per_second(unit: str) -> str:
    if not unit:
        return ""
    return f"({unit})/s" if "/" in unit else f"{unit}/s"
