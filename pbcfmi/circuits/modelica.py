"""An averaged circuit as Modelica that its user can keep."""

import re
from collections.abc import Collection, Iterator, Sequence

import sympy

from pbcfmi.circuits.averaging import Averaged, mutual_name
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.devices import THERMAL_VOLTAGE
from pbcfmi.circuits.gates import Gates
from pbcfmi.circuits.network import DIODE, Network
from pbcfmi.circuits.tableau import Formula, turns_name
from pbcfmi.compiler import writing


def modelica_text(
    name: str,
    title: str,
    operation: Operation,
    model: Averaged,
    gates: Gates,
    inputs: Collection[str],
    voltages: Sequence[str],
    remarks: Sequence[str],
) -> str:
    """`inputs` are the parameters that events may change, and `voltages` the nodes to output."""
    network, shares = operation.network, [own.share for own in operation.intervals]
    rates = sympy.Matrix([sympy.Function("der")(sympy.Symbol(z)) for z in model.states])
    sides = [(left, [own[k] for own in model.forces]) for k, left in enumerate(model.M * rates)]
    sides += [(sympy.Symbol(v), [own[v] for own in model.potentials]) for v in voltages]
    equations, used = [], {symbol.name for symbol in model.M.free_symbols}
    for left, rows in sides:
        values = list(map(_as_sum, rows))
        used |= {symbol.name for value in values for symbol in value.free_symbols}
        equations += writing.equation(writing.formula(left), _terms(shares, values))

    calculated = [own for own in _calculated(network) if own[0] in used]
    used |= {word for _, _, text, _ in calculated for word in re.findall(r"\w+", text)}
    lines = [f"model {name} {writing.quoted(title)}"]
    for remark in (*_intervals_in_words(operation), *remarks):
        lines += writing.comment(remark)
    lines += [f'  constant Real V_T(unit = "V") = {THERMAL_VOLTAGE} "kT/q at 27 degC";'] * (
        "V_T" in used
    )
    for own, (value, unit, meaning) in network.parameters.items():
        if own in used and own not in inputs:
            lines.append(f'  parameter Real {own}(unit = "{unit}") = {value:.12g} "{meaning}";')
    for own, unit, text, meaning in calculated:
        lines.append(f'  final parameter Real {own}(unit = "{unit}") = {text}\n    "{meaning}";')
    units = {z: "V" if isinstance(network.states[z], str) else "A" for z in model.states}
    lines += [f'  parameter Real {z}_start(unit = "{unit}") = 0;' for z, unit in units.items()]

    lines.append("")
    for control in gates.controls:
        meaning = writing.quoted(f"Duty cycle of {' and '.join(control.switches) or 'the leg'}")
        lines.append(
            f"  input Real {control.name}(min = 0, max = 1, start = {control.duty:.6g}) {meaning};"
        )
    for own, (value, unit, meaning) in network.parameters.items():
        if own in used and own in inputs:
            lines.append(f'  input Real {own}(unit = "{unit}", start = {value:.12g}) "{meaning}";')
    for z, unit in units.items():
        lines.append(f'  output Real {z}(unit = "{unit}", start = {z}_start, fixed = true);')
    lines += [f'  output Real {v}(unit = "V") "Mean voltage of a node";' for v in voltages]
    return "\n".join([*lines, "equation", *equations, f"end {name};", ""])


def _as_sum(row: Formula) -> sympy.Expr:
    terms = (term * sympy.Symbol(name) for name, factor in row.items() for term in _apart(factor))
    return sympy.Add(*terms)


def _apart(factor: sympy.Expr) -> Iterator[sympy.Expr]:
    """Split the resistances that are simply in series off a fraction, as one would by hand."""
    for R in sorted(factor.free_symbols, key=str):
        slope = sympy.cancel(factor.diff(R))
        if not slope.has(R) and not slope.has(sympy.Add):
            factor = sympy.factor(factor - slope * R)
            yield slope * R
    yield factor


def _terms(shares: Sequence[sympy.Expr], values: Sequence[sympy.Expr]) -> list[str]:
    """Write once the terms that all intervals have, and then what each interval adds."""
    common = sympy.Add(*set.intersection(*(set(sympy.Add.make_args(own)) for own in values)))
    rest = [(share, own - common) for share, own in zip(shares, values, strict=True)]
    return writing.weighted_sum([(sympy.S.One, common), *rest])


def _calculated(network: Network) -> Iterator[tuple[str, str, str, str]]:
    """Yield the name, the unit, the formula and the meaning of each."""
    for core in network.cores:
        for own in core.windings[1:]:
            first = core.windings[0]
            yield (
                turns_name(own),
                "1",
                f"sqrt({own}/{first})",
                f"Turns of {own} over those of {first}",
            )
    for pair, k in network.couplings.items():
        first, second = (network.cores[own].windings[0] for own in pair)
        yield mutual_name(network, pair), "H", f"{k}*sqrt({first}*{second})", "Mutual inductance"
    for D in (own.name for own in network.of_kind(DIODE) if network.is_exponential(own)):
        voltage = f"{D}_N*V_T*(log({D}_I/{D}_Is) - 1)"
        yield f"{D}_Vfwd", "V", voltage, f"Forward voltage of the tangent to {D}"
        yield f"{D}_Ron", "Ohm", f"{D}_Rs + {D}_N*V_T/{D}_I", "Slope of that tangent"


def _intervals_in_words(operation: Operation) -> Iterator[str]:
    yield "It is averaged over these intervals of a period, in continuous conduction."
    for interval, closed in zip(operation.intervals, operation.closed, strict=True):
        names = [branch.name for branch in operation.network.branches if branch.name in closed]
        yield f"For {writing.formula(interval.share)}, these conduct: {', '.join(names) or 'none'}."
