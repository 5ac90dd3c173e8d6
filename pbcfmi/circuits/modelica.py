"""An averaged circuit as Modelica that its user can keep."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from pbcfmi.circuits.averaging import Averaged, mutual_name
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.devices import THERMAL_VOLTAGE
from pbcfmi.circuits.gates import Gates, Interval
from pbcfmi.circuits.network import DIODE, LOAD
from pbcfmi.circuits.numeric import voltage_name
from pbcfmi.circuits.tableau import Formula, current_name, turns_name
from pbcfmi.core.errors import InputError, about
from pbcfmi.modelica import writing


class Calculated(NamedTuple):
    name: str
    unit: str
    formula: str
    meaning: str


def modelica_text(
    name: str,
    title: str,
    operation: Operation,
    model: Averaged,
    gates: Gates,
    inputs: Collection[str],
    voltages: Sequence[str],
    remarks: Iterable[str],
) -> str:
    """`inputs` are the parameters that events may change, and `voltages` the nodes to output."""
    network = operation.network
    outputs = {v: rows for v in voltages if (rows := model.potentials(network.voltages[v]))}
    equations = list(_equations(operation, model, outputs))
    used = set(re.findall(r"\w+", " ".join(equations)))
    calculated = [each for each in _calculated(operation, model.numbers) if each.name in used]
    used |= {word for each in calculated for word in re.findall(r"\w+", each.formula)}
    varying = [x for x in calculated if {*re.findall(r"\w+", x.formula)}.intersection(inputs)]
    parameters = {name: x for name, x in network.parameters.items() if name in used}

    lines = [f"model {name} {writing.quoted(title)}"]
    for remark in (*_intervals_in_words(operation), *remarks):
        lines += writing.comment(remark)
    if "V_T" in used:
        lines.append(f'  constant Real V_T(unit = "V") = {THERMAL_VOLTAGE} "kT/q at 27 degC";')
    for key, (value, unit, meaning) in parameters.items():
        if key not in inputs:
            lines.append(f'  parameter Real {key}(unit = "{unit}") = {value:.12g} "{meaning}";')
    for each in calculated:
        kind = "Real" if each in varying else "final parameter Real"
        lines.append(f'  {kind} {each.name}(unit = "{each.unit}") = {each.formula}')
        lines.append(f'    "{each.meaning}";')
    units = {z: "V" if isinstance(network.states[z], str) else "A" for z in model.states}
    lines += [f'  parameter Real {z}_start(unit = "{unit}") = 0;' for z, unit in units.items()]

    lines.append("")
    for control in gates.controls:
        meaning = writing.quoted(f"Duty cycle of {' and '.join(control.switches) or 'the leg'}")
        lines.append(
            f"  input Real {control.name}(min = 0, max = 1, start = {control.duty:.6g}) {meaning};"
        )
    for key, (value, unit, meaning) in parameters.items():
        if key in inputs:
            lines.append(f'  input Real {key}(unit = "{unit}", start = {value:.12g}) "{meaning}";')
    for z, unit in units.items():
        lines.append(f'  output Real {z}(unit = "{unit}", start = {z}_start, fixed = true);')
    lines += [f'  output Real {v}(unit = "V") "Mean voltage of a node";' for v in outputs]
    for load in network.of_kind(LOAD):
        v = voltage_name(load)
        lines.append(f'  Real {v}(unit = "V", start = {operation.p[v]:.4g}) "Voltage of a load";')
        lines.append(f'  Real {current_name(load.name)}(unit = "A") "Its current";')
    return "\n".join([*lines, "equation", *equations, f"end {name};", ""])


def _equations(
    operation: Operation, model: Averaged, outputs: Mapping[str, list[Formula]]
) -> Iterator[str]:
    fractions = list(map(_fraction, operation.intervals))

    def equation(left: sympy.Expr, values: Iterable[sympy.Expr]) -> list[str]:
        return writing.equation(writing.formula(left), _terms(fractions, list(values)))

    rates = sympy.Matrix([sympy.Function("der")(sympy.Symbol(z)) for z in model.states])
    for k, left in enumerate(model.M * rates):
        yield from equation(left, (_as_sum(forces[k]) for forces in model.forces))
    for name, rows in outputs.items():
        yield from equation(sympy.Symbol(name), map(_as_sum, rows))
    for branch in operation.network.of_kind(LOAD):
        plus, minus = map(model.potentials, branch.nodes)
        if not (plus and minus and branch.load):
            raise InputError(f"{branch.name} floats in a part of each period. Give it a capacitor.")
        v = sympy.Symbol(voltage_name(branch))
        yield from equation(v, (_as_sum(a) - _as_sum(b) for a, b in zip(plus, minus, strict=True)))
        with about(branch.name):
            current = sympy.Symbol(branch.name) * sympy.nsimplify(
                branch.load.expression(v), rational=True
            )
        yield from writing.equation(current_name(branch.name), [writing.formula(current)])


def _fraction(interval: Interval) -> sympy.Expr:
    return interval.fraction({name: sympy.Symbol(name) for name in interval.by_control})


def _as_sum(row: Formula) -> sympy.Expr:
    terms = (term * sympy.Symbol(name) for name, factor in row.items() for term in _apart(factor))
    return sympy.Add(*terms)


def _apart(factor: sympy.Expr) -> Iterator[sympy.Expr]:
    """Split the resistances that are simply in series off a fraction, as one would by hand."""
    if not factor.has(sympy.Float):
        for R in sorted(factor.free_symbols, key=str):
            slope = sympy.cancel(factor.diff(R))
            if not slope.has(R) and not slope.has(sympy.Add):
                factor = sympy.factor(factor - slope * R)
                yield slope * R
    yield factor


def _terms(fractions: Sequence[sympy.Expr], values: Sequence[sympy.Expr]) -> list[str]:
    """Write once the terms that all intervals have, and then what each interval adds."""
    common = sympy.Add(*set.intersection(*(set(sympy.Add.make_args(value)) for value in values)))
    rest = [(fraction, value - common) for fraction, value in zip(fractions, values, strict=True)]
    return writing.weighted_sum([(sympy.S.One, common), *rest])


def _calculated(operation: Operation, numbers: Mapping[str, float]) -> Iterator[Calculated]:
    network = operation.network
    for first, *others in (core.windings for core in network.cores):
        for name in others:
            meaning = f"Turns of {name} over those of {first}"
            yield Calculated(turns_name(name), "1", f"sqrt({name}/{first})", meaning)
    for pair, k in network.couplings.items():
        first, second = (network.cores[core].windings[0] for core in pair)
        formula = f"{k}*sqrt({first}*{second})"
        yield Calculated(mutual_name(network, pair), "H", formula, "Mutual inductance")
    for name, members in network.banks.items():
        meaning = f"Capacitance of {len(members)} capacitors together"
        yield Calculated(name, "F", f"{operation.p[name]:.12g}", meaning)
    for D in (diode.name for diode in network.of_kind(DIODE) if network.is_exponential(diode)):
        voltage, slope = f"log({D}_I/{D}_Is) - 1", f"{D}_N*V_T/{D}_I"
        if f"{D}_Ikf" in network.parameters:
            voltage += f" + log(1 + {D}_I/{D}_Ikf) - {D}_I/({D}_I + {D}_Ikf)"
            slope += f" + {D}_N*V_T/({D}_I + {D}_Ikf)"
        voltage = f"{D}_N*V_T*({voltage})"
        if fixed := numbers.get(f"{D}_Ron"):  # the line keeps this slope, and meets the curve at I
            voltage += f" + ({D}_Rs + {slope} - {fixed!r})*{D}_I"
        yield Calculated(f"{D}_Vfwd", "V", voltage, f"Forward voltage of the tangent to {D}")
        yield Calculated(f"{D}_Ron", "Ohm", f"{D}_Rs + {slope}", "Slope of that tangent")


def _intervals_in_words(operation: Operation) -> Iterator[str]:
    yield "It is averaged over these intervals of a period, in continuous conduction."
    for interval, closed in zip(operation.intervals, operation.closed, strict=True):
        names = [branch.name for branch in operation.network.branches if branch.name in closed]
        fraction = writing.formula(_fraction(interval))
        yield f"For {fraction}, these conduct: {', '.join(names) or 'none'}."
