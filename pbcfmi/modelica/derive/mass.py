"""The M that makes ½ zᵀMz a model's stored energy, so that its couplings move no net power."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment

from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.model import FlatModel
from pbcfmi.modelica.builtin.symbols import derivative
from pbcfmi.modelica.derive.formulas import Formulas
from pbcfmi.modelica.derive.terms import Terms

Sample = Mapping[sympy.Symbol, sympy.Expr]
"""Values near the defaults, but with no coincidence among them."""

_MOST_SOLVED = 8


def candidates(
    flat: FlatModel, formulas: Formulas, terms: Terms, sample: Sample
) -> Iterator[sympy.Matrix]:
    """Yield the likeliest first."""
    yield _weighted(_as_written(flat, formulas), terms, sample)
    if (stored := _of_all_stores(flat, formulas.ode, formulas.known)) is not None:
        yield _weighted(stored, terms, sample)
    if len(formulas.ode.states) <= _MOST_SOLVED:
        yield from (_weighted(M, terms, sample, explicit=False) for M in _solved(terms, sample))


def written_factors(flat: FlatModel, formulas: Formulas) -> sympy.Matrix:
    """Return the factor of each state's own derivative. It serves where no candidate does."""
    return sympy.diag(*_as_written(flat, formulas).diagonal())


def at_a_written_scale(M: sympy.Matrix, written: sympy.Matrix) -> sympy.Matrix:
    """Scale M so that an inductance or a capacitance in it is as the model has it.

    Losses put factors such as 1/(1 + ESR/R) into the couplings, which then give no plain scale.
    """
    pairs = zip(written.diagonal(), M.diagonal(), strict=True)
    scaled = [
        (M * factor / given).applyfunc(sympy.factor) for factor, given in pairs if factor != 1
    ]
    return min(scaled, key=sympy.count_ops, default=M)


def with_the_rest(formulas: Formulas, terms: Terms, middle: Mapping[sympy.Symbol, float]) -> Terms:
    """Add the couplings that only nonlinear terms make, as they are at one point."""
    z, A_0 = formulas.ode.states, terms.A[0].copy()
    point = dict.fromkeys([*z, *formulas.loop_unknowns], sympy.S.One)
    point |= {u: sympy.Rational(f"{x + 0.1:.1f}") for u, x in middle.items()}
    slopes = terms.rest.jacobian(z).xreplace(point)
    for i, j in itertools.permutations(range(len(z)), 2):
        if all(A[i, j] == 0 for A in terms.A) and not slopes[i, j].has(sympy.zoo, sympy.nan):
            A_0[i, j] = slopes[i, j]
    return replace(terms, A=[A_0, *terms.A[1:]])


def _as_written(flat: FlatModel, formulas: Formulas) -> sympy.Matrix:
    """Return the coefficients of the derivatives, from one equation for each state.

    One that changes with the state, as in an inductor that saturates, is taken at 0.
    """
    ode = formulas.ode
    rates, n = [derivative(state) for state in ode.states], len(ode.states)
    at_zero = dict.fromkeys(ode.states, sympy.S.Zero)
    rows = [
        [e.diff(rate).xreplace(formulas.known).xreplace(at_zero) for rate in rates]
        for e in flat.equations
        if e.has(*rates)
    ]
    rows = [row for row in rows if all(c.xreplace(ode.values).is_comparable for c in row)]
    # Of coupled windings, each equation belongs to its largest coefficient.
    sizes = np.array([[abs(float(c.xreplace(ode.values))) for c in row] for row in rows]).reshape(
        -1, n
    )
    D = sympy.eye(n)
    for row, state in zip(*linear_sum_assignment(-np.log(sizes + 1e-300)), strict=True):
        if sizes[row, state]:
            D[state, :] = sympy.Matrix([rows[row]]) * sympy.sign(
                rows[row][state].xreplace(ode.values)
            )
    return D


def _of_all_stores(flat: FlatModel, ode: Ode, known: Sample) -> sympy.Matrix | None:
    """Return Tᵀ D T, for inductors and capacitors that are not all free, as in a three-wire star.

    Their currents and voltages are w = T z, and their equations as written are D dw/dt = ….
    """
    present = set().union(*(equation.free_symbols for equation in flat.equations))
    stores = [v.symbol for v in flat.variables if derivative(v.symbol) in present]
    rates = list(map(derivative, stores))
    T = sympy.Matrix([known.get(w, w) for w in stores]).jacobian(ode.states)
    M = sympy.zeros(len(ode.states))
    for equation in flat.equations:
        # One that ties only derivatives together is a constraint, and stores nothing.
        if equation.has(*rates) and equation.xreplace(dict.fromkeys(rates, sympy.S.Zero)) != 0:
            row = sympy.Matrix([[equation.diff(rate).xreplace(known) for rate in rates]])
            if not (row.free_symbols | T.free_symbols) <= ode.values.keys():
                return None
            sizes = [float(c.xreplace(ode.values)) for c in row]
            largest = int(np.argmax(np.abs(sizes)))
            M += T[largest, :].T * row * T * int(np.sign(sizes[largest]))
    return M.applyfunc(sympy.factor) if all(M.diagonal()) else None


def _weighted(D: sympy.Matrix, terms: Terms, sample: Sample, explicit: bool = True) -> sympy.Matrix:
    """Weight the rows of D so that each coupling is the same in both directions."""
    n, N = D.rows, [(D * A).applyfunc(sympy.factor) for A in terms.A]
    links = []
    for rank, matrix in enumerate([D, *N[::-1]]):
        for i, j in itertools.combinations(range(n), 2):
            if matrix[i, j] != 0 and matrix[j, i] != 0:
                ratio = _positive(sympy.factor(matrix[i, j] / matrix[j, i]), sample)
                links.append((rank == len(N), len(ratio.free_symbols), i, j, ratio))
    weights, group = [sympy.S.One] * n, list(range(n))
    for *_, i, j, ratio in sorted(links, key=lambda link: link[:4]):
        if (old := group[j]) != group[i]:
            factor = weights[i] * ratio / weights[j]
            for k in [k for k in range(n) if group[k] == old]:
                weights[k], group[k] = sympy.factor(weights[k] * factor), group[i]
    for label in set(group):
        members = [k for k in range(n) if group[k] == label]
        stated = [weights[k] for k in members if explicit and D[k, k] != 1]
        couplings = [
            weights[i] * A[i, j]
            for A in N
            for i in members
            for j in members
            if i != j and A[i, j] != 0
        ]
        scale = _plainest(stated, couplings, [weights[k] * D[k, k] for k in members], sample)
        for k in members:
            weights[k] /= scale
    return (sympy.diag(*weights) * D).applyfunc(sympy.factor)


def _plainest(
    stated: list[sympy.Expr],
    couplings: list[sympy.Expr],
    diagonal: list[sympy.Expr],
    sample: Sample,
) -> sympy.Expr:
    """Only M's scale is free. It is that of an equation as written, or makes a coupling 1.

    Of those it takes the one that leaves the fewest names, and then the largest M: so a VSC's
    energy has the capacitor's own ½ C v².
    """

    factored = [sympy.factor(e) for e in [*diagonal, *couplings]]

    def rank(scale: sympy.Expr) -> tuple[int, bool, float]:
        divisor = sympy.factor(scale)  # common factors then cancel by themselves
        names = sum(len((e / divisor).free_symbols) for e in factored)
        size = float(scale.xreplace(sample))
        return names, scale not in stated, size if scale in stated else -size

    scales = dict.fromkeys([*stated, *(_positive(sympy.factor(c), sample) for c in couplings)])
    return min(scales, key=rank, default=sympy.S.One)


def _solved(terms: Terms, sample: Sample) -> Iterator[sympy.Matrix]:
    """Find M where coupled derivatives were solved for by hand, from a skew J and a diagonal R."""
    n = terms.q.rows
    entries = {pair: sympy.Dummy() for pair in itertools.combinations_with_replacement(range(n), 2)}
    M = sympy.Matrix(n, n, lambda i, j: entries[min(i, j), max(i, j)])
    conditions = []
    for k, A in enumerate(terms.A):
        both = M * A + A.T * M
        conditions += [both[i, j] for i, j in entries if k or i != j]
    system = sympy.linear_eq_to_matrix(conditions, list(entries.values()))[0]
    # Exact numbers in place of the names show which entries and conditions matter, and quickly.
    numbers = system.xreplace({s: sympy.Rational(x) for s, x in sample.items()})
    if not all(x.is_Rational for x in numbers):
        return
    spanning = numbers.to_DM().to_field().nullspace().to_Matrix()
    kept = [k for k in range(system.cols) if any(spanning[:, k])]
    if not kept:
        return
    rows = list(numbers[:, kept].T.to_DM().to_field().rref()[1])
    basis = system[rows, kept].applyfunc(sympy.cancel).to_DM().to_field().nullspace().to_Matrix()
    unknowns = list(entries.values())
    M = M.xreplace({unknown: 0 for k, unknown in enumerate(unknowns) if k not in kept})
    for row in (basis[k, :] for k in range(basis.rows)):
        mass = M.xreplace({unknowns[k]: x for k, x in zip(kept, row, strict=True)})
        if all(mass.diagonal()):
            yield mass * sympy.sign(mass[0, 0].xreplace(sample))


def _positive(value: sympy.Expr, sample: Sample) -> sympy.Expr:
    return -value if value.xreplace(sample) < 0 else value
