"""From a Modelica source and the names of its controls to plain data for `plants.derived`."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from pbcfmi.core.errors import InputError, suggest
from pbcfmi.modelica.builtin import RefusedError, UnsupportedError
from pbcfmi.modelica.builtin.blocks import Block
from pbcfmi.modelica.builtin.causalise import Ode, causalise
from pbcfmi.modelica.builtin.flatten import flatten
from pbcfmi.modelica.builtin.frontend import flattened
from pbcfmi.modelica.builtin.model import FlatModel, Variable
from pbcfmi.modelica.builtin.prepare import prepare
from pbcfmi.modelica.builtin.symbols import Floor, Greatest, Least, Positive, Select
from pbcfmi.modelica.derive.averaged_text import averaged_text
from pbcfmi.modelica.derive.averaging import averaged
from pbcfmi.modelica.derive.equation import Slots, equation_of
from pbcfmi.modelica.derive.formulas import first_states, formulas
from pbcfmi.modelica.derive.printing import as_python, as_text
from pbcfmi.modelica.derive.reduced import flat_model
from pbcfmi.modelica.derive.terms import sort_terms
from pbcfmi.modelica.openmodelica.equations import read_equations
from pbcfmi.modelica.source import Source
from pbcfmi.plants.plant import start_name, state_of_start

_SWITCHES = (Select, Positive, Floor, Least, Greatest)


def derive(
    source: Source, limits: Mapping[str, tuple[float, float]], reduced: bytes | None = None
) -> dict[str, Any]:
    """Find the equations of a source whose controls have these limits.

    `reduced` is OpenModelica's dump of the equations. It serves where our front end cannot.
    """
    flat, ode = _equations(source, reduced)
    inputs = [v for v in ode.variables if v.causality == "input"]
    ranges = {v.symbol: ends for name, ends in limits.items() for v in _named(name, inputs)}
    controls = list(ranges)
    if not ode.states:
        raise InputError("the model has no states, so there is nothing to control.")
    if switched := averaged(ode, ranges):
        ode = switched.ode
        inputs = [v for v in ode.variables if v.causality == "input"]
    solved = formulas(flat, ode, ranges)
    terms = sort_terms(solved, controls)
    residuals = [e for loop in solved.loops for e in loop.expressions]
    acting = [*residuals, *(product for row in terms.products for product in row)]
    for control in controls:
        if not any(e.has(control) for e in acting):
            raise InputError(
                f"the control {control} acts on no state. Remove it from plant.controls."
            )
    equation = equation_of(flat, solved, terms, {u: sum(ends) / 2 for u, ends in ranges.items()})

    by_symbol = {v.symbol: v for v in ode.variables}
    outputs = {v.symbol: solved.of(v.symbol) for v in ode.variables if v.causality == "output"}
    states = {x: next((v for v, e in outputs.items() if e == x), x) for x in ode.states}
    outputs = {
        v: e for v, e in outputs.items() if v not in states.values() and not solved.obstacle(e)
    }
    named = {alias: x for x, alias in states.items()}
    conduction = [margin for _, margin in switched.margins] if switched else []
    all_formulas = [*equation.parts, *outputs.values(), *solved.margins, *residuals, *conduction]
    used = set().union(*(e.free_symbols for e in all_formulas))
    parameters = [v for v in ode.variables if v.causality == "parameter" and v.symbol in used]
    inputs = [v for v in inputs if v.symbol not in controls and v.type == "Real"]

    given = [v.symbol for v in parameters + inputs]
    vectors = {"p": given, "z": ode.states, "u": controls, "x": solved.loop_unknowns}
    slots = {symbol: sympy.Float(value) for symbol, value in ode.defaults.items()}
    for letter, symbols in vectors.items():
        slots |= {symbol: sympy.Symbol(f"{letter}[{k}]") for k, symbol in enumerate(symbols)}
    starts = zip(named, first_states(solved), strict=True)
    lines = [f"z = ({', '.join(v.name for v in named)})", *equation.as_text(controls)]
    averaging = switched and {
        **averaged_text(f"{source.name}_averaged", switched, solved, [*outputs, *named]),
        "periods": [gate.period for gate in switched.gates if gate.period],
        "conditions": [condition for condition, _ in switched.margins],
        "margins": as_python(conduction, slots),
    }
    return {
        "averaging": averaging,
        "states": {v.name: by_symbol[v].unit or by_symbol[x].unit for v, x in named.items()},
        "controls": [control.name for control in controls],
        "outputs": {
            v.name: {
                "unit": by_symbol[v].unit,
                "formula": as_python(e, slots),
                "is_plain": e.has(*ode.states) and not e.has(*controls, *_SWITCHES),
            }
            for v, e in outputs.items()
        },
        "parameters": {v.name: (ode.defaults[v.symbol], v.unit) for v in parameters},
        "inputs": {v.name: (ode.defaults[v.symbol], v.unit) for v in inputs},
        "starts": {start_name(v.name): _start(ode, x, used) for v, x in named.items()},
        "first_states": {v.name: as_python(e, slots) for v, e in starts if e is not None},
        **equation.as_python(slots),
        "loops": [_loop(loop, ode, slots) for loop in solved.loops],
        "margins": as_python(solved.margins, slots, is_traced=False),
        "margin_texts": list(map(as_text, solved.margins)),
        "text": "\n".join([*lines, *(f"0 = {as_text(e)}" for e in residuals)]),
    }


def _loop(loop: Block, ode: Ode, slots: Slots) -> dict[str, Any]:
    """Return nonlinear equations with their Jacobian, and the `start` of each unknown."""
    residuals = sympy.Matrix(loop.expressions)
    guesses = (ode.guesses.get(x, sympy.S.Zero).xreplace(ode.values) for x in loop.unknowns)
    return {
        "equations": as_python(
            [list(residuals), residuals.jacobian(loop.unknowns).tolist()], slots
        ),
        "guess": [float(guess) if guess.is_comparable else 0.0 for guess in guesses],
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
    if not (matching := [v for v in inputs if name in (v.name, v.name.partition("[")[0])]):
        remedy = suggest(name, [v.name for v in inputs]) if inputs else ""
        raise InputError(
            f"the control {name} is no input of the model. Declare it `input Real`. {remedy}"
        )
    return matching


def _start(ode: Ode, state: sympy.Symbol, used: set[sympy.Symbol]) -> str:
    """Return the parameter `NAME_start` if it is the state's start, or else the state itself."""
    for block in ode.initial:
        (value, *_) = block.expressions
        is_its_start = block.unknowns == (state,) and value in ode.defaults
        if is_its_start and value not in used and state_of_start(value.name):
            return value.name
    return state.name
