"""A model's rates as formulas of its states, sorted into the terms that the form allows."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from pbcfmi.base.errors import InputError
from pbcfmi.export.builtin.causalise import Ode
from pbcfmi.export.builtin.model import FlatModel
from pbcfmi.export.builtin.symbols import TIME, Floor, Greatest, Least, Positive, Select, derivative

SWITCHES = (Select, Positive, Floor, Least, Greatest)


def not_of_the_class(what: str, state: sympy.Symbol, flat: FlatModel) -> InputError:
    return InputError(
        f"the equation of der({state}) ({flat.place(state)}) is not of the port-Hamiltonian class: "
        f"{what}. Average or simplify that, or remove plant.controls and use your own controller."
    )


@dataclass(frozen=True)
class Terms:
    """dz/dt = Σ u_i (A_i z + b_i) − q/z, with u_0 = 1."""

    A: list[sympy.Matrix]
    b: list[sympy.Matrix]
    q: sympy.Matrix


def formulas(ode: Ode) -> dict[sympy.Symbol, sympy.Expr]:
    """Each variable in states, inputs and free parameters. Those of nonlinear loops stay."""
    known: dict[sympy.Symbol, sympy.Expr] = {}
    for block in ode.parameters + ode.equations:
        values = [_unguarded(e.xreplace(known)) for e in block.expressions]
        if block.is_implicit and block.is_linear:
            (values,) = sympy.linsolve(values, block.unknowns)
        if block.is_linear:
            known |= dict(zip(block.unknowns, values, strict=True))
    return known


def _unguarded(value: sympy.Expr) -> sympy.Expr:
    """`if abs(P) > 0 then P/v else 0` is P/v."""
    for choice in value.atoms(Select):
        condition, taken, other = choice.args
        for name in condition.free_symbols:
            if condition == Positive(Greatest(name, -name)) and taken.subs(name, 0) == other:
                value = value.xreplace({choice: taken})
    return value


def sort_terms(
    flat: FlatModel,
    ode: Ode,
    known: dict[sympy.Symbol, sympy.Expr],
    controls: Sequence[sympy.Symbol],
) -> Terms:
    z, n = ode.states, len(ode.states)
    terms = Terms(
        [sympy.zeros(n, n) for _ in range(len(controls) + 1)],
        [sympy.zeros(n, 1) for _ in range(len(controls) + 1)],
        sympy.zeros(n, 1),
    )
    places = {
        u * x: (A, j) for u, A in zip([1, *controls], terms.A, strict=True) for j, x in enumerate(z)
    }
    places |= {u: (b, 0) for u, b in zip([sympy.S.One, *controls], terms.b, strict=True)}
    allowed = {*z, *ode.defaults}
    for row, state in enumerate(z):
        rate = known.get(derivative(state), derivative(state))
        for other in sorted(rate.free_symbols - allowed, key=str):
            what = f"it needs {other}, which has no formula"
            what = (
                "it switches"
                if other in ode.held
                else "it depends on time"
                if other == TIME
                else what
            )
            raise not_of_the_class(what, state, flat)
        for term in sympy.Add.make_args(_expanded(rate, [*z, *controls])):
            factor, product = term.as_independent(*z, *controls, as_Add=False)
            if factor.has(*SWITCHES):
                raise not_of_the_class(f"the term {term} switches", state, flat)
            if product == 1 / state:
                terms.q[row] -= factor
            elif product in places:
                matrix, column = places[product]
                matrix[row, column] += factor
            elif term:
                what = f"the term {term} is no state or source, nor one times a control, nor P/v"
                raise not_of_the_class(what, state, flat)
    return terms


def _expanded(rate: sympy.Expr, variables: list[sympy.Symbol]) -> sympy.Expr:
    """With its constant factors kept whole, so that none is multiplied into a denominator."""
    constants: dict[sympy.Expr, sympy.Symbol] = {}

    def hidden(e: sympy.Expr) -> sympy.Expr:
        if not e.has(*variables):
            return e if e.is_Atom else constants.setdefault(e, sympy.Dummy())
        return e.func(*map(hidden, e.args)) if e.is_Add or e.is_Mul else e

    expanded = sympy.expand_mul(hidden(rate))
    return sympy.Add(
        *(t.xreplace({d: e for e, d in constants.items()}) for t in sympy.Add.make_args(expanded))
    )
