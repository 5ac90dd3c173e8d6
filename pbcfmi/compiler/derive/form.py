"""From a Modelica source and the names of its controls to plain data for `plants.derived`."""

import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from pbcfmi.compiler.builtin.causalise import Ode, causalise
from pbcfmi.compiler.builtin.flatten import flatten
from pbcfmi.compiler.builtin.frontend import flattened
from pbcfmi.compiler.builtin.model import FlatModel, Variable
from pbcfmi.compiler.builtin.prepare import prepare
from pbcfmi.compiler.builtin.refusal import RefusedError, UnsupportedError
from pbcfmi.compiler.derive import mass
from pbcfmi.compiler.derive.clamps import Clamps
from pbcfmi.compiler.derive.printing import as_python, as_text, matrix_as_text
from pbcfmi.compiler.derive.reduced import flat_model
from pbcfmi.compiler.derive.terms import SWITCHES, Terms, formulas, not_of_the_class, sort_terms
from pbcfmi.compiler.openmodelica.equations import read_equations
from pbcfmi.compiler.source import Source
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.matrices import is_semidefinite, least_eigenvalue
from pbcfmi.plants.names import start_name, state_of_start


class _Form(NamedTuple):
    M: sympy.Matrix
    J: list[sympy.Matrix]
    R: sympy.Matrix
    E: list[sympy.Matrix]
    P: sympy.Matrix


def derive(
    source: Source, limits: Mapping[str, tuple[float, float]], reduced: bytes | None = None
) -> dict[str, Any]:
    """Find the port-Hamiltonian form of a source whose controls have these limits.

    `reduced` is OpenModelica's dump of the equations. It serves where our front end cannot.
    """
    flat, ode = _equations(source, reduced)
    inputs = [v for v in ode.variables if v.causality == "input"]
    middle = {v.symbol: sum(ends) / 2 for n, ends in limits.items() for v in _named(n, inputs)}
    controls = list(middle)
    if not ode.states:
        raise InputError("the model has no states, so there is nothing to control.")
    clamps = Clamps(middle, {s: x for s, x in ode.defaults.items() if s not in ode.states})
    known = formulas(ode, clamps)
    margins = list(dict.fromkeys(clamps.margins))
    terms = sort_terms(flat, ode, known, controls)
    for control, A, b in zip(controls, terms.A[1:], terms.b[1:], strict=True):
        if A.is_zero_matrix and b.is_zero_matrix:
            raise InputError(
                f"the control {control} acts on no state. Remove it from plant.controls."
            )
    form = _form(flat, ode, known, terms, controls)

    outputs = {
        v.symbol: known.get(v.symbol, v.symbol) for v in ode.variables if v.causality == "output"
    }
    states = {x: next((v for v, e in outputs.items() if e == x), x) for x in ode.states}
    by_symbol = {v.symbol: v for v in ode.variables}
    named = [by_symbol[alias] for alias in states.values()]
    free = {*ode.states, *ode.defaults} - set(controls)
    extra = {
        v: e
        for v, e in outputs.items()
        if v not in states.values()
        and e.free_symbols <= free
        and e.has(*ode.states)
        and not e.has(*SWITCHES)
    }
    formulas_used = [form.M, *form.J, form.R, *form.E, form.P, *extra.values(), *margins]
    used = set().union(*(e.free_symbols for e in formulas_used))
    parameters = [v for v in ode.variables if v.causality == "parameter" and v.symbol in used]
    inputs = [v for v in inputs if v.symbol not in controls and v.type == "Real"]

    slots = {v.symbol: sympy.Symbol(f"p[{k}]") for k, v in enumerate(parameters + inputs)}
    slots |= {x: sympy.Symbol(f"z[{k}]") for k, x in enumerate(ode.states)}
    slots |= {u: sympy.Symbol(f"u[{k}]") for k, u in enumerate(controls)}
    nested = [
        form.M.tolist(),
        [J.tolist() for J in form.J],
        form.R.tolist(),
        [list(E) for E in form.E],
        list(form.P),
    ]
    return {
        "states": {
            v.name: v.unit or by_symbol[x].unit for v, x in zip(named, ode.states, strict=True)
        },
        "controls": [control.name for control in controls],
        "outputs": {v.name: by_symbol[v].unit for v in extra},
        "parameters": {v.name: (ode.defaults[v.symbol], v.unit) for v in parameters},
        "inputs": {v.name: (ode.defaults[v.symbol], v.unit) for v in inputs},
        "starts": {
            start_name(v.name): _start(ode, x, used) for v, x in zip(named, ode.states, strict=True)
        },
        "matrices": as_python(nested, slots),
        "output_values": as_python(list(extra.values()), slots),
        "margins": as_python(margins, slots),
        "margin_texts": list(map(as_text, margins)),
        "text": _text(form, [v.name for v in named], controls),
    }


def _equations(source: Source, reduced: bytes | None) -> tuple[FlatModel, Ode]:
    """Our own front end comes first, so that the plant check then tests OpenModelica's too."""
    try:
        flat = flatten(flattened(prepare(source)))
        return flat, causalise(flat)
    except RefusedError as refusal:
        if reduced is None:
            raise InputError(f"no Python model can be derived from it: {refusal}") from None
    try:
        flat = flat_model(read_equations(reduced))
        return flat, causalise(flat)
    except RefusedError as refusal:
        what = refusal.what if isinstance(refusal, UnsupportedError) else "its equations"
        raise InputError(
            f"OpenModelica builds it, but no Python model can be derived, because of {what}. "
            "Write one as a subclass of pbcfmi.Plant, or use a controller of your own."
        ) from refusal


def _named(name: str, inputs: Sequence[Variable]) -> list[Variable]:
    if not (found := [v for v in inputs if name in (v.name, v.name.partition("[")[0])]):
        remedy = suggest(name, [v.name for v in inputs]) if inputs else ""
        raise InputError(
            f"the control {name} is no input of the model. Declare it `input Real`. {remedy}"
        )
    return found


def _start(ode: Ode, state: sympy.Symbol, used: set[sympy.Symbol]) -> str:
    """Return the parameter `NAME_start` if it is the state's start, or else the state itself."""
    for block in ode.initial:
        (value, *_) = block.expressions
        is_its_start = block.unknowns == (state,) and value in ode.defaults
        if is_its_start and value not in used and state_of_start(value.name):
            return value.name
    return state.name


def _form(
    flat: FlatModel, ode: Ode, known: mass.Sample, terms: Terms, controls: Sequence[sympy.Symbol]
) -> _Form:
    draw = random.Random(0)
    sample = {
        s: sympy.Float((x or 1e-9) * draw.uniform(1, 1.0001)) for s, x in ode.defaults.items()
    }
    refusals = []
    for M in mass.candidates(flat, ode, known, terms, sample):
        N = [(M * A).applyfunc(sympy.factor) for A in terms.A]
        J_0, R = (((N[0] + sign * N[0].T) / -2 * sign).applyfunc(sympy.factor) for sign in (-1, 1))
        E, P = (
            [(M * b).applyfunc(sympy.factor) for b in terms.b],
            (M * terms.q).applyfunc(sympy.factor),
        )
        form = _Form(M, [J_0, *N[1:]], R, E, P)
        if not (fault := _fault(form, ode, controls, sample)):
            return form
        refusals.append(not_of_the_class(fault[1], ode.states[fault[0]], flat))
    raise refusals[0]


def _fault(
    form: _Form, ode: Ode, controls: Sequence[sympy.Symbol], sample: mass.Sample
) -> tuple[int, str] | None:
    """The first row that breaks the form, and how."""
    z, n = ode.states, len(ode.states)
    M, R = (np.array(X.xreplace(sample), dtype=float) for X in (form.M, form.R))
    for i, j in np.ndindex(n, n):
        if (
            sympy.factor(form.M[i, j] - form.M[j, i]) != 0
            or not form.M[i, j].free_symbols <= ode.values.keys()
        ):
            return i, f"the factor {form.M[i, j]} of der({z[j]}) is no constant of a stored energy"
        for u, J in zip(controls, form.J[1:], strict=True):
            if J[i, j] != 0 and sympy.factor(J[i, j] + J[j, i]) != 0:
                return i, f"the term {J[i, j] * u * z[j]} moves power that no other term takes up"
    for k in range(1, n + 1):
        if least_eigenvalue(M[:k, :k]) <= 0:
            return k - 1, f"its factor {form.M[k - 1, k - 1]} stores no positive energy"
        if not is_semidefinite(R[:k, :k]):
            term = -(form.R[k - 1, :] * sympy.Matrix(z))[0]
            return k - 1, f"the term {term} supplies power, as no resistance does"
    return None


def _text(form: _Form, states: list[str], controls: Sequence[sympy.Symbol]) -> str:
    named = {"M": form.M, "J_0": form.J[0], "R": form.R, "E_0": form.E[0], "P": form.P}
    for u, J, E in zip(controls, form.J[1:], form.E[1:], strict=True):
        named |= {f"J of {u}": J, f"E of {u}": E}
    lines = [f"{name} = {matrix_as_text(X)}" for name, X in named.items() if not X.is_zero_matrix]
    return "\n".join([f"z = ({', '.join(states)})", *lines])
