"""Sort equations into blocks, and solve each as far as formulas go.

Only equations that depend on each other are solved together, so the work grows with the
size of the model and not faster.
"""

import random
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
import sympy
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from sympy.polys.matrices import DomainMatrix

from pbcfmi.core import limits
from pbcfmi.modelica.builtin import UnsupportedError
from pbcfmi.modelica.builtin.symbols import ZERO, Floor, Positive, Select, size_of

# Longer substitutions swell the equations, and lose digits that pivoting keeps.
_LONGEST_SUBSTITUTION = 24

Place = Callable[[sympy.Symbol], str]


@dataclass(frozen=True)
class Block:
    """One unknown and its formula, or unknowns and the residuals that the FMU brings to zero."""

    unknowns: tuple[sympy.Symbol, ...]
    expressions: tuple[sympy.Expr, ...]
    is_implicit: bool = False
    is_linear: bool = True

    @property
    def knowns(self) -> set[sympy.Symbol]:
        return set().union(*(e.free_symbols for e in self.expressions)) - set(self.unknowns)


def assignment(target: sympy.Symbol, value: sympy.Expr) -> Block:
    return Block((target,), (value,))


def needed(blocks: Sequence[Block], wanted: Iterable[sympy.Symbol]) -> list[Block]:
    """Return the blocks that lead to `wanted`."""
    keep, kept = set(wanted), []
    for block in reversed(blocks):
        if keep.intersection(block.unknowns):
            keep |= block.knowns
            kept.append(block)
    return kept[::-1]


def dependencies(blocks: Iterable[Block]) -> dict[sympy.Symbol, set[sympy.Symbol]]:
    """Return, for each unknown, the known symbols from which it follows."""
    roots: dict[sympy.Symbol, set[sympy.Symbol]] = {}
    for block in blocks:
        needed = set().union(*(roots.get(known, {known}) for known in block.knowns))
        roots |= dict.fromkeys(block.unknowns, needed)
    return roots


def incidence(equations: Sequence[sympy.Expr], unknowns: Sequence[sympy.Symbol]) -> csr_array:
    column = {unknown: k for k, unknown in enumerate(unknowns)}
    pairs = sorted(
        (row, column[s]) for row, e in enumerate(equations) for s in e.free_symbols if s in column
    )
    rows, columns = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
    return csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(equations), len(unknowns)))


def solve(
    equations: Sequence[sympy.Expr],
    unknowns: Sequence[sympy.Symbol],
    discrete: Collection[sympy.Symbol],
    place: Place,
) -> list[Block]:
    """Return the blocks in the order in which they can be evaluated."""
    if not equations and not unknowns:
        return []
    uses = incidence(equations, unknowns)
    solves = maximum_bipartite_matching(uses, perm_type="row")
    if len(equations) != len(unknowns) or (solves < 0).any():
        left = [unknowns[k] for k in np.flatnonzero(solves < 0)[:5]]
        tied = [
            s
            for row in np.setdiff1d(range(len(equations)), solves)
            for s in sorted(equations[row].free_symbols, key=str)
        ]
        raise UnsupportedError(
            f"a model of high index or a singular one, with {len(equations)} equations for "
            f"{len(unknowns)} unknowns{f' and none left for {_listed(left)}' if left else ''}",
            next(filter(None, map(place, [*tied, *left])), ""),
        )
    uses = uses[solves]
    count, label = connected_components(uses, connection="strong")
    members: list[list[int]] = [[] for _ in range(count)]
    graph: dict[int, list[int]] = {block: [] for block in range(count)}
    for k, block in enumerate(label):
        members[block].append(k)
        used = label[uses.indices[uses.indptr[k] : uses.indptr[k + 1]]]
        graph[block] += used[used != block].tolist()
    solved = []
    for block in TopologicalSorter(graph).static_order():
        its_unknowns = [unknowns[k] for k in members[block]]
        try:
            solution = _solve_loop([equations[solves[k]] for k in members[block]], its_unknowns)
            if any(s in discrete for s in its_unknowns) and (
                its_unknowns[1:] or solution[0].is_implicit
            ):
                raise UnsupportedError(
                    f"the loop through discrete variables for {_listed(its_unknowns)}"
                )
        except UnsupportedError as error:
            raise error.at(next(filter(None, map(place, its_unknowns)), "")) from None
        solved += solution
    return solved


def _solve_loop(equations: list[sympy.Expr], unknowns: list[sympy.Symbol]) -> list[Block]:
    every, eliminated = list(unknowns), []
    unknowns = list(unknowns)
    while len(unknowns) > 1 and (pivot := _pivot(equations, unknowns)):
        row, unknown, value = pivot
        eliminated.append(assignment(unknown, value))
        unknowns.remove(unknown)
        equations = [e.xreplace({unknown: value}) for k, e in enumerate(equations) if k != row]
    if len(unknowns) > limits.LOOP_UNKNOWNS:
        raise UnsupportedError(f"an algebraic loop of more than {limits.LOOP_UNKNOWNS} unknowns")
    slopes = sympy.Matrix([[_slope(e, unknown) for unknown in unknowns] for e in equations])
    if _is_singular(slopes):
        raise UnsupportedError(f"the singular system for {_listed(every)}, of high index perhaps")
    is_linear = all(_is_linear(e, slopes.row(k), unknowns) for k, e in enumerate(equations))
    if not is_linear or len(unknowns) > 2:
        return [Block(tuple(unknowns), tuple(equations), True, is_linear), *eliminated[::-1]]
    rest = [-e.xreplace(dict.fromkeys(unknowns, ZERO)) for e in equations]
    if len(unknowns) == 1:
        values = [rest[0] / slopes[0]]
    else:
        a, b, c, d = slopes
        determinant = a * d - b * c
        values = [
            (d * rest[0] - b * rest[1]) / determinant,
            (a * rest[1] - c * rest[0]) / determinant,
        ]
    return [*map(assignment, unknowns, values), *eliminated[::-1]]


def _slope(equation: sympy.Expr, unknown: sympy.Symbol) -> sympy.Expr:
    return equation.as_independent(unknown, as_Add=True)[1].diff(unknown)


def _is_linear(
    equation: sympy.Expr, slopes: Iterable[sympy.Expr], unknowns: Sequence[sympy.Symbol]
) -> bool:
    steps = [*equation.atoms(Positive, Floor), *(s.args[0] for s in equation.atoms(Select))]
    return not any(part.free_symbols.intersection(unknowns) for part in [*slopes, *steps])


def _pivot(
    equations: Sequence[sympy.Expr], unknowns: Sequence[sympy.Symbol]
) -> tuple[int, sympy.Symbol, sympy.Expr] | None:
    """Return the shortest equation that gives an unknown with no divisor that may be 0."""
    sizes: dict[sympy.Basic, int] = {}
    order = {unknown: k for k, unknown in enumerate(unknowns)}
    for size, row in sorted((size_of(e, sizes), row) for row, e in enumerate(equations)):
        if size > _LONGEST_SUBSTITUTION:
            break
        for unknown in sorted(equations[row].free_symbols & order.keys(), key=order.__getitem__):
            rest, with_it = equations[row].as_independent(unknown, as_Add=True)
            factor, term = with_it.as_coeff_Mul()
            if term == unknown and _is_linear(
                rest, (rest.diff(u) for u in rest.free_symbols & order.keys()), unknowns
            ):
                return row, unknown, -rest / factor
    return None


def _is_singular(slopes: sympy.Matrix) -> bool:
    """Test whether it is always singular, at random values and in exact arithmetic."""
    if slopes.shape == (1, 1) and not slopes[0].is_Add:
        return slopes[0] == 0
    draw, values = random.Random(0), dict[sympy.Expr, sympy.Expr]()

    def sampled(e: sympy.Expr) -> sympy.Expr:
        if e.is_Rational:
            return e
        if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer):
            return e.func(*map(sampled, e.args))
        if e not in values:
            values[e] = sympy.Integer(draw.randrange(2, 10**6))
        return values[e]

    numbers = slopes.applyfunc(sampled)
    return (
        all(n.is_Rational for n in numbers)
        and DomainMatrix.from_Matrix(numbers).to_field().rank() < slopes.rows
    )


def _listed(symbols: Sequence[sympy.Symbol]) -> str:
    return ", ".join(map(str, symbols[:5])) + ", …" * (len(symbols) > 5)
