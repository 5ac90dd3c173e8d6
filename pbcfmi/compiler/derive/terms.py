"""A model's rates as formulas of its states, sorted into the terms that the form allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy

from pbcfmi.compiler.builtin.blocks import Block
from pbcfmi.compiler.builtin.causalise import Ode
from pbcfmi.compiler.builtin.model import FlatModel
from pbcfmi.compiler.builtin.symbols import (
    TIME,
    Floor,
    Greatest,
    Least,
    Positive,
    Select,
    derivative,
)
from pbcfmi.compiler.derive.clamps import Clamps
from pbcfmi.compiler.derive.printing import as_text
from pbcfmi.core.errors import InputError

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


def formulas(ode: Ode, clamps: Clamps) -> dict[sympy.Symbol, sympy.Expr]:
    """Return each variable in terms of the states, the inputs and the free parameters.

    The variables of nonlinear loops, and switches on a state or on time, have no formula.
    """
    known: dict[sympy.Symbol, sympy.Expr] = {}

    def explicit(value: sympy.Expr) -> sympy.Expr:
        for held in value.free_symbols & ode.held.keys() - known.keys():
            known[held] = held  # until it is known, since its condition may name it
            switch = explicit(ode.held[held])
            if switch.free_symbols <= ode.defaults.keys() - set(ode.states):
                known[held] = switch
        return clamps.removed(_unguarded(value.xreplace(known)))

    driving = _driving(ode)
    for block in [*ode.parameters, *_giving_parameters(ode), *ode.equations]:
        if block.unknowns[0] in driving:
            values = list(map(explicit, block.expressions))
        else:  # a clamp that only an output passes through may well be reached
            values = [_unguarded(value.xreplace(known)) for value in block.expressions]
        if block.is_implicit and block.is_linear:
            (values,) = sympy.linsolve(values, block.unknowns)
        if block.is_linear:
            known |= dict(zip(block.unknowns, values, strict=True))
    return known


def _driving(ode: Ode) -> set[sympy.Symbol]:
    """Return all that the derivatives of the states follow from, through switches too."""
    sources = {held: switch.free_symbols for held, switch in ode.held.items()}
    for block in ode.equations:
        sources |= dict.fromkeys(block.unknowns, block.knowns | set(block.unknowns))
    found, pending = set(), list(map(derivative, ode.states))
    while pending:
        if (symbol := pending.pop()) not in found:
            found.add(symbol)
            pending += sources.get(symbol, ())
    return found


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
            if other in ode.held:
                what = f"it switches with {as_text(ode.held[other].args[0].xreplace(known))[:80]}"
            elif other == TIME:
                what = "it depends on time"
            raise not_of_the_class(what, state, flat)
        for product, factor in _factors(rate, [*z, *controls]).items():
            if product == 1 / state:
                terms.q[row] -= factor
            elif product in places:
                matrix, column = places[product]
                matrix[row, column] += factor
            else:
                term = as_text(factor * product)
                what = "is no state or source, nor one times a control, nor P/v"
                what = "switches" if product.has(*SWITCHES) else what
                raise not_of_the_class(f"the term {term} {what}", state, flat)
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
