"""The gates and the ideal diodes of a switched Modelica model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.symbols import ONE, TIME, ZERO, Floor, Positive, derivative
from pbcfmi.modelica.derive import BRING_THE_GATE_OUT
from pbcfmi.modelica.derive.printing import as_python, as_text

Known = Mapping[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class Gate:
    control: sympy.Symbol
    off: Known
    on: Known
    """These two have what the gate decides."""
    period: float | None = None
    """That of the model's own carrier, if it has one."""


def solved(ode: Ode, fixed: Known) -> dict[sympy.Symbol, sympy.Expr]:
    """Return each variable as a formula, with some inputs and some switches `fixed`."""
    known = dict(fixed)
    for block in (equation for equation in (*ode.parameters, *ode.equations) if equation.is_linear):
        values = [value.xreplace(known) for value in block.expressions]
        if block.is_implicit and fixed:
            values = next(iter(sympy.linsolve(values, block.unknowns)), [sympy.nan] * len(values))
        elif block.is_implicit:  # it is enough to know what each follows from
            values = [sympy.Function("loop")(*values)] * len(values)
        known |= dict(zip(block.unknowns, values, strict=True))
    return known


def in_numbers(
    values: Any, defaults: Mapping[sympy.Symbol, float], free: list[sympy.Symbol]
) -> Any:
    """Return formulas as a function of a list of the `free` symbols' values."""
    slots = {name: sympy.Float(x) for name, x in defaults.items()}
    slots |= {name: sympy.Symbol(f"x[{k}]") for k, name in enumerate(free)}
    code = compile(as_python(values, slots), "the switched model", "eval")
    return lambda x: np.array(eval(code, {"numpy": np, "x": x}), float)


def find_switches(
    ode: Ode, controls: Collection[sympy.Symbol]
) -> tuple[list[Gate], list[sympy.Symbol]]:
    """Return the controls that are gates, and the switches that the states decide."""
    truths = {v.symbol for v in ode.variables if v.type == "Boolean"}.intersection(controls)
    if not (ode.held or truths):
        return [], []
    known = solved(ode, {})
    conditions = {name: held.xreplace(known) for name, held in ode.held.items()}
    floors = {
        name: condition for name, condition in conditions.items() if isinstance(condition, Floor)
    }
    conditions = {
        n: condition.xreplace(floors) for n, condition in conditions.items() if n not in floors
    }
    rates = sympy.Tuple(*(known.get(derivative(x), ZERO) for x in ode.states))
    diodes = [name for name, condition in conditions.items() if condition.has(*ode.states)]
    acting = sympy.Tuple(rates, *(conditions[name] for name in diodes))

    gates = []
    for u in controls:
        with_u = {
            n: c for n, c in conditions.items() if c.has(u) and n not in diodes and acting.has(n)
        }
        if u in truths:
            gates.append(Gate(u, {u: ZERO}, {u: ONE}))
        elif any(condition.has(TIME) for condition in with_u.values()):
            gates.append(_of_a_carrier(ode, u, with_u, acting))
        elif with_u and not acting.has(u):
            off, on = ({n: _at(ode, c, u, x) for n, c in with_u.items()} for x in (0, 1))
            if off != on and all(x.is_Number for x in (*off.values(), *on.values())):
                gates.append(Gate(u, off, on))
    return gates, diodes


def _at(ode: Ode, condition: sympy.Expr, u: sympy.Symbol, level: int) -> sympy.Expr:
    return condition.xreplace({**ode.values, u: sympy.Integer(level)})


def _of_a_carrier(ode: Ode, u: sympy.Symbol, conditions: Known, acting: sympy.Tuple) -> Gate:
    """Return the gate that comparing u with a carrier gives.

    Each comparison must hold for just the share u of a period, or for the rest of it.
    """
    on, periods = {}, set()
    for name, condition in conditions.items():
        others = condition.free_symbols - {u, TIME}
        rates = {floor.args[0].diff(TIME).xreplace(ode.values) for floor in condition.atoms(Floor)}
        is_plain = isinstance(condition, Positive) and others <= ode.values.keys()
        if (
            is_plain
            and not acting.has(u, *others)
            and rates
            and all(r.is_Number and r for r in rates)
        ):
            periods.add(period := 1 / float(min(map(abs, rates))))
            times, duties = period * (np.arange(10_000) + 0.5) / 10_000, np.array([0.13, 0.5, 0.87])
            is_true = in_numbers(condition, ode.defaults, [TIME, u])([times, duties[:, None]])
            for level, fractions in ((ONE, duties), (ZERO, 1 - duties)):
                if np.allclose(is_true.mean(axis=1), fractions, atol=3e-4):
                    on[name] = level
        if name not in on or len(periods) > 1:
            raise InputError(
                f"it switches with {as_text(condition)[:120]}, which does not hold for just the "
                f"share {u} of each period. {BRING_THE_GATE_OUT}"
            )
    # A comparison and its opposite are one carrier.
    differences = {
        sign * condition.args[0] for condition in conditions.values() for sign in (1, -1)
    }
    if len(differences) > 2:
        raise InputError(f"{u} is compared with several carriers. {BRING_THE_GATE_OUT}")
    return Gate(u, {name: 1 - level for name, level in on.items()}, on, period)
