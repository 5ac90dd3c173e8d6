"""A model's M dz/dt = f(z, u): in port-Hamiltonian form if it has that, or else as formulas."""

import random
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from pbcfmi.core.arrays import is_semidefinite, least_eigenvalue
from pbcfmi.modelica.builtin.model import FlatModel
from pbcfmi.modelica.derive import mass
from pbcfmi.modelica.derive.formulas import Formulas
from pbcfmi.modelica.derive.printing import as_python, as_text, matrix_as_text
from pbcfmi.modelica.derive.terms import Terms

Slots = Mapping[sympy.Symbol, sympy.Expr]


class Matrices(NamedTuple):
    M: sympy.Matrix
    J: list[sympy.Matrix]
    R: sympy.Matrix
    E: list[sympy.Matrix]
    P: sympy.Matrix

    @property
    def parts(self) -> list[sympy.Matrix]:
        return [self.M, *self.J, self.R, *self.E, self.P]

    def as_python(self, slots: Slots) -> dict[str, str]:
        J, E = [J.tolist() for J in self.J], [list(E) for E in self.E]
        nested: list[Any] = [self.M.tolist(), J, self.R.tolist(), E, list(self.P)]
        return {"matrices": as_python(nested, slots, is_traced=False)}

    def as_text(self, controls: Sequence[sympy.Symbol]) -> list[str]:
        named = {"M": self.M, "J_0": self.J[0], "R": self.R, "E_0": self.E[0], "P": self.P}
        for u, J, E in zip(controls, self.J[1:], self.E[1:], strict=True):
            named |= {f"J of {u}": J, f"E of {u}": E}
        return [
            f"{name} = {matrix_as_text(X)}" for name, X in named.items() if not X.is_zero_matrix
        ]


class Smooth(NamedTuple):
    M: sympy.Matrix
    f: sympy.Matrix

    @property
    def parts(self) -> list[sympy.Matrix]:
        return [self.M, self.f]

    def as_python(self, slots: Slots) -> dict[str, str]:
        M = list(self.M.diagonal()) if self.M.is_diagonal() else self.M.tolist()
        return {"mass": as_python(M, slots), "right_hand_side": as_python(list(self.f), slots)}

    def as_text(self, controls: Sequence[sympy.Symbol]) -> list[str]:
        rows = (f"f[{k}] = {as_text(row)}" for k, row in enumerate(self.f, 1))
        return [f"M = {matrix_as_text(self.M)}", *rows]


def equation_of(
    flat: FlatModel, formulas: Formulas, terms: Terms, middle: Mapping[sympy.Symbol, float]
) -> Matrices | Smooth:
    """`middle` has each control in the middle of its range."""
    ode, draw = formulas.ode, random.Random(0)
    sample = {
        s: sympy.Float((x or 1e-9) * draw.uniform(1, 1.0001)) for s, x in ode.defaults.items()
    }
    stores_energy = partial(_stores_energy, formulas=formulas, sample=sample)
    if terms.rest.is_zero_matrix:
        for M in filter(stores_energy, mass.candidates(flat, formulas, terms, sample)):
            if matrices := _matrices(M, terms, sample):
                return matrices
    candidates = mass.candidates(
        flat, formulas, mass.with_the_rest(formulas, terms, middle), sample
    )
    M = next(filter(stores_energy, candidates), written := mass.written_factors(flat, formulas))
    return _smooth(mass.at_a_written_scale(M, written), formulas, terms)


def _stores_energy(M: sympy.Matrix, formulas: Formulas, sample: mass.Sample) -> bool:
    """Return whether M is constant, symmetric and positive definite."""
    return (
        M.free_symbols <= formulas.ode.values.keys()
        and bool((M - M.T).applyfunc(sympy.factor).is_zero_matrix)
        and least_eigenvalue(np.array(M.xreplace(sample), dtype=float)) > 0
    )


def _matrices(M: sympy.Matrix, terms: Terms, sample: mass.Sample) -> Matrices | None:
    """Return None if a control changes the losses, or if a term supplies power."""

    def times_M(X: sympy.Matrix) -> sympy.Matrix:
        return (M * X).applyfunc(sympy.factor)

    N_0, *switched = map(times_M, terms.A)
    if any((J + J.T).applyfunc(sympy.factor) != sympy.zeros(M.rows) for J in switched):
        return None
    J_0 = ((N_0 - N_0.T) / 2).applyfunc(sympy.factor)
    R = (-(N_0 + N_0.T) / 2).applyfunc(sympy.factor)
    if not is_semidefinite(np.array(R.xreplace(sample), dtype=float)):
        return None
    return Matrices(M, [J_0, *switched], R, list(map(times_M, terms.b)), times_M(terms.q))


def _smooth(M: sympy.Matrix, formulas: Formulas, terms: Terms) -> Smooth:
    """Each row is as the model has it, unless collecting like terms makes it shorter."""
    rows = []
    for i in range(M.rows):
        parts = [(M[i, j], rate) for j, rate in enumerate(formulas.rates)]
        as_written = sum(m * term for m, rate in parts for term in sympy.Add.make_args(rate))
        collected = sympy.S.Zero
        for product in dict.fromkeys(p for row in terms.products for p in row):
            factor = sum(M[i, j] * row.get(product, 0) for j, row in enumerate(terms.products))
            collected += sympy.factor(factor) * product
        rows.append(min(collected, as_written, key=sympy.count_ops))
    return Smooth(M, sympy.Matrix(rows))
