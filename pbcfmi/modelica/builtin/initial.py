"""Where a model starts: its start values, and its initial equations solved."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pbcfmi.modelica.builtin import UnsupportedError, blocks
from pbcfmi.modelica.builtin.blocks import Block
from pbcfmi.modelica.builtin.model import FlatModel, Variable
from pbcfmi.modelica.builtin.symbols import ZERO


def shared_starts(flat: FlatModel) -> dict[sympy.Symbol, sympy.Expr]:
    """The start of each Real variable that has one, of its own or from an alias.

    Of several in one set of aliases, that given nearest to the top counts, as the language says.
    """
    reals = {v.symbol: v for v in flat.variables[1:] if v.type == "Real" and not v.is_parameter}
    aliases = aliases_among(flat.equations, reals)
    sets: dict[sympy.Symbol, list[tuple[int, Variable]]] = defaultdict(list)
    for symbol, variable in reals.items():
        sign, root = aliases.get(symbol, symbol).as_coeff_Mul()
        if sign:
            sets[root].append((sign, variable))
    starts: dict[sympy.Symbol, sympy.Expr] = {}
    for members in sets.values():
        given = [
            (v.start_rank, sign * v.start, v) for sign, v in members if v.start_rank is not None
        ]
        nearest = [entry for entry in given if entry[0] == min(rank for rank, _, _ in given)]
        if not nearest:
            continue
        is_decided = any(v.fixed for _, v in members) or flat.initial_equations
        states = [v.symbol for _, v in members if v.symbol in flat.states]
        if states and len({start for _, start, _ in nearest}) > 1 and not is_decided:
            names = " and ".join(v.name for _, _, v in nearest[:3])
            raise UnsupportedError(
                f"different starts for {names}, which are one state. Say fixed = true on one",
                flat.place(states[0]),
            )
        start = next((s for _, s, v in nearest if v.symbol in flat.states), nearest[0][1])
        starts |= {v.symbol: v.start if v.fixed else sign * start for sign, v in members}
    return starts


def initial_blocks(
    flat: FlatModel,
    starts: Mapping[sympy.Symbol, sympy.Expr],
    unknowns: Sequence[sympy.Symbol],
    free: Sequence[Variable],
    discrete: Collection[sympy.Symbol],
) -> tuple[list[Block], set[sympy.Symbol]]:
    """Solve for the states and the `free` parameters: those with fixed = false, and after them.

    Also returns the states that the model leaves open, which start from their `start`.
    """
    states = [v for v in flat.variables if v.symbol in flat.states]
    algebraic = set(unknowns) - set(discrete)  # of a discrete variable, start is that of pre()
    pinned = [v for v in flat.variables if v.fixed and v.symbol in algebraic]
    if not (flat.initial_equations or pinned or free):
        given = [blocks.assignment(v.symbol, starts.get(v.symbol, ZERO)) for v in states]
        return given, {v.symbol for v in states if not v.fixed}
    system = flat.equations + flat.initial_equations
    system += [v.symbol - v.start for v in (*states, *pinned, *free) if v.fixed]
    columns = [*unknowns, *(v.symbol for v in (*free, *states))]
    # States cost more, so they are matched only where an equation is left over for them.
    prices = [1] * (len(columns) - len(states))
    prices += [3 if v.symbol in starts else 2 for v in states]
    try:
        rows, matched = min_weight_full_bipartite_matching(
            csr_array(blocks.incidence(system, columns) * np.array(prices))
        )
    except ValueError:
        rows, matched = (), ()
    if len(rows) < len(system):
        first = next(iter([*pinned, *states, *free]), flat.variables[0])
        what = "more initial equations and fixed starts than there are states to set"
        raise UnsupportedError(what, flat.place(first.symbol))
    taken = {columns[k] for k in matched}
    for parameter in free:
        if parameter.symbol not in taken:
            what = f"{parameter.name} with fixed = false and no initial equation"
            raise UnsupportedError(what, flat.place(parameter.symbol))
    system += [v.symbol - starts.get(v.symbol, ZERO) for v in states if v.symbol not in taken]
    solved = blocks.solve(system, columns, discrete, flat.place)
    return blocks.needed(solved, columns[len(unknowns) :]), flat.states - taken


def aliases_among(
    equations: Sequence[sympy.Expr], variables: Collection[sympy.Symbol]
) -> dict[sympy.Symbol, sympy.Expr]:
    """Those that are 0, or plus or minus another, as `v = p.v - n.v` is once n is grounded."""
    aliases: dict[sympy.Symbol, sympy.Expr] = {}

    def resolved(symbol: sympy.Symbol) -> sympy.Expr:
        value = symbol
        while (root := value.as_coeff_Mul()[1]) in aliases:
            value = value.xreplace({root: aliases[root]})
        return value

    pending = [e for e in equations if all(t in variables for t in e.as_coefficients_dict())]
    while True:
        count, later = len(aliases), []
        for equation in pending:
            terms = equation.xreplace({s: resolved(s) for s in equation.free_symbols})
            pairs = sorted(terms.as_coefficients_dict().items(), key=str) if terms else []
            if len(pairs) == 1:
                aliases[pairs[0][0]] = ZERO
            elif len(pairs) == 2 and abs(pairs[0][1]) == abs(pairs[1][1]):
                aliases[pairs[0][0]] = -pairs[1][0] * pairs[1][1] / pairs[0][1]
            elif pairs:
                later.append(equation)
        if len(aliases) == count:
            return {symbol: resolved(symbol) for symbol in aliases}
        pending = later
