"""A model's rates as sums of terms, sorted by what the port-Hamiltonian form allows."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from pbcfmi.modelica.builtin.symbols import Select
from pbcfmi.modelica.derive.formulas import Formulas


@dataclass(frozen=True)
class Terms:
    """dz/dt = Σ u_i (A_i z + b_i) − q/z + rest, with u_0 = 1."""

    A: list[sympy.Matrix]
    b: list[sympy.Matrix]
    q: sympy.Matrix
    rest: sympy.Matrix
    products: list[dict[sympy.Expr, sympy.Expr]]
    """All terms of each rate: the factor of each product of the states and the controls."""


def sort_terms(formulas: Formulas, controls: Sequence[sympy.Symbol]) -> Terms:
    z, n = formulas.ode.states, len(formulas.ode.states)
    terms = Terms(
        A=[sympy.zeros(n, n) for _ in range(len(controls) + 1)],
        b=[sympy.zeros(n, 1) for _ in range(len(controls) + 1)],
        q=sympy.zeros(n, 1),
        rest=sympy.zeros(n, 1),
        products=[
            _factors(rate, [*z, *controls, *formulas.loop_unknowns]) for rate in formulas.rates
        ],
    )
    places = {
        u * x: (A, j) for u, A in zip([1, *controls], terms.A, strict=True) for j, x in enumerate(z)
    }
    places |= {u: (b, 0) for u, b in zip([sympy.S.One, *controls], terms.b, strict=True)}
    for row, (state, products) in enumerate(zip(z, terms.products, strict=True)):
        for product, factor in products.items():
            if product == 1 / state:
                terms.q[row] -= factor
            elif product in places:
                matrix, column = places[product]
                matrix[row, column] += factor
            else:
                terms.rest[row] += factor * product
    return terms


def _factors(rate: sympy.Expr, variables: list[sympy.Symbol]) -> dict[sympy.Expr, sympy.Expr]:
    """Write the rate as a sum of products of the variables, and return the factor of each.

    Constant factors are kept whole, so that none is multiplied into a denominator.
    """
    constants: dict[sympy.Expr, sympy.Symbol] = {}

    def hidden(e: sympy.Expr) -> sympy.Expr:
        if not e.has(*variables):
            return e if e.is_Atom else constants.setdefault(e, sympy.Dummy())
        if isinstance(e, Select) and not e.args[0].has(*variables):
            # A choice by a parameter goes into the factors.
            taken, other = (_factors(branch, variables) for branch in e.args[1:])
            choices = {
                p: Select(e.args[0], taken.get(p, 0), other.get(p, 0)) for p in taken | other
            }
            return sympy.Add(*(hidden(choice) * product for product, choice in choices.items()))
        if e.is_Pow and e.exp.is_Integer:
            return hidden(e.base) ** e.exp
        return e.func(*map(hidden, e.args)) if e.is_Add or e.is_Mul else e

    whole = hidden(rate)
    expanded = sympy.expand_mul(whole)
    if any(power.exp.is_negative and power.base.is_Add for power in expanded.atoms(sympy.Pow)):
        # An averaged switch divides by its duty cycle, which cancels in the whole.
        numerator, denominator = sympy.fraction(sympy.cancel(whole))
        constant, varying = sympy.factor(denominator).as_independent(*variables, as_Add=False)
        if not varying.atoms(sympy.Add):
            expanded = sympy.Add(*(t / varying / constant for t in sympy.Add.make_args(numerator)))
    originals = {dummy: e for e, dummy in constants.items()}
    factors: dict[sympy.Expr, sympy.Expr] = {}
    for term in sympy.Add.make_args(expanded):
        factor, product = term.xreplace(originals).as_independent(*variables, as_Add=False)
        factors[product] = factors.get(product, 0) + factor
    return {product: factor for product, factor in factors.items() if factor != 0}
