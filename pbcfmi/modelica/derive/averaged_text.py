"""The average of a switched Modelica model, as Modelica that its user can keep."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from pbcfmi.core.errors import InputError
from pbcfmi.modelica import writing
from pbcfmi.modelica.builtin.model import Variable
from pbcfmi.modelica.builtin.symbols import derivative
from pbcfmi.modelica.derive.averaging import Averaged
from pbcfmi.modelica.derive.formulas import Formulas, first_states


def averaged_text(
    name: str, model: Averaged, solved: Formulas, outputs: Sequence[sympy.Symbol]
) -> dict[str, Any]:
    """Return its `text`, and its `names` for the switched model's, which may have dots."""
    ode, variables = model.ode, {v.symbol: v for v in model.ode.variables}
    starts = dict(zip(ode.states, first_states(solved), strict=True))
    starts = {x: start for x, start in starts.items() if start != 0 or x not in ode.open_states}
    for x, start in starts.items():
        if start is None:
            raise InputError(f"an initial equation decides {x}. Give it a start with fixed = true.")
    terms = {
        left: model.terms[left]
        for left in (*map(derivative, ode.states), *outputs)
        if left in model.terms
    }
    formulas = [*starts.values(), *(f for parts in terms.values() for _, f in parts)]
    used = sympy.Tuple(*formulas, *(margin for _, margin in model.margins)).free_symbols
    given = [
        v for v in ode.variables if v.causality == "input" or (v.symbol in used and v.is_parameter)
    ]
    shown = list(dict.fromkeys([*ode.states, *(left for left in terms if left in outputs)]))
    plain = {
        v: sympy.Symbol(re.sub(r"\W+", "_", v.name).strip("_"))
        for v in (*(v.symbol for v in given), *shown)
    }
    if len(set(plain.values())) < len(plain):
        raise InputError("two of its names differ only by dots or brackets. Rename one of them.")

    lines = [f"model {name} {writing.quoted(ode.description or 'An averaged model')}"]
    lines += writing.comment("It is averaged over each period, in continuous conduction.")
    for v in given:
        value = f"{ode.defaults[v.symbol]:.15g}"
        if v.type == "Boolean":
            value = str(bool(ode.defaults[v.symbol])).lower()
        lines.append(
            _declared(v, plain, start=value)
            if v.causality == "input"
            else _declared(v, plain, value=value)
        )
    for x in shown:
        start = starts.get(x)
        text = writing.formula(start.xreplace(plain)) if start is not None else ""
        text += ", fixed = true" * (x in starts and x not in ode.open_states)
        lines.append(
            _declared(
                variables[x],
                plain,
                start=text,
                prefix="output" * (x in outputs or variables[x].causality == "output"),
            )
        )
    lines.append("equation")
    for left, parts in terms.items():
        state = next((x for x in ode.states if derivative(x) == left), None)
        mass = _mass(parts, variables) if state else sympy.S.One
        side = mass * (sympy.Function("der")(state) if state else left)
        right = writing.weighted_sum(
            (w.xreplace(plain), (mass * f).xreplace(plain)) for w, f in parts
        )
        lines += writing.equation(writing.formula(side.xreplace(plain)), right)
    names = {theirs.name: ours.name for theirs, ours in plain.items() if theirs.name != ours.name}
    return {"name": name, "text": "\n".join([*lines, f"end {name};", ""]), "names": names}


def _declared(
    v: Variable,
    plain: Mapping[sympy.Symbol, sympy.Symbol],
    start: str = "",
    value: str = "",
    prefix: str | None = None,
) -> str:
    """Return the declaration of a variable. Its prefix is its causality, unless one is given."""
    attributes = [f"unit = {writing.quoted(v.unit)}"] if v.unit else []
    if start:
        attributes.append(f"start = {start}")
    kind = "Boolean" if v.type == "Boolean" else "Real"
    words = [v.causality if prefix is None else prefix, kind, plain[v.symbol].name]
    text = " ".join(filter(None, words))
    if attributes:
        text += f"({', '.join(attributes)})"
    if value:
        text += f" = {value}"
    if v.description:
        text += f" {writing.quoted(v.description)}"
    return f"  {text};"


def _mass(
    terms: Sequence[tuple[sympy.Expr, sympy.Expr]], variables: Mapping[sympy.Symbol, Variable]
) -> sympy.Expr:
    """Return the inductance or the capacitance by which every term is divided, or else 1."""
    each = [set(sympy.Mul.make_args(sympy.denom(f))) for _, f in terms if f != 0]
    common = set.intersection(*each) if each else set()
    storage = [x for x in common if x in variables and variables[x].unit in ("H", "F", "")]
    return min(storage, key=lambda x: (not variables[x].unit, x.name), default=sympy.S.One)
