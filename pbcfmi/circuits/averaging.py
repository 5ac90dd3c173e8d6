"""The averaged equations, M dz/dt = Σ w_q(u) F_q (z, e), of a converter's intervals q."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import sympy

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.network import DIODE, Network, diode_line
from pbcfmi.circuits.tableau import Formula, Tableau, TooLongError
from pbcfmi.core.errors import InputError

_SHORT, _LONGEST = 16, 100
"""The most terms in one coefficient, while there are symbols to give up and when there are none."""
_MOST_SYMBOLS, _MOST_OPERATIONS = 40, 200
_LEAST_FOR_A_FIXED_SLOPE = 1.0
"""Below this current, in A, a diode's slope would add damping that a full load has not."""


@dataclass(frozen=True)
class Averaged:
    states: list[str]
    ties: dict[str, Formula]
    """The states that follow from those and from the sources."""
    resetting: list[str]
    """The magnetising currents that return to 0 in each period, and are left out."""
    M: sympy.Matrix
    forces: list[list[Formula]]
    """The rows of F_q, for each interval."""
    potentials: Callable[[str], list[Formula] | None]
    """It gives a node's voltage in each interval, or None if the node floats in some interval."""
    numbers: Mapping[str, float]
    """The resistances whose values are worked in."""

    @property
    def operations(self) -> int:
        """How many its distinct coefficients have in all."""
        distinct = {x for rows in self.forces for row in rows for x in row.values()}
        return sum(map(sympy.count_ops, distinct))


def mutual_name(network: Network, pair: tuple[int, int]) -> str:
    return "M_" + "_".join(network.cores[k].windings[0] for k in pair)


def averaged(operation: Operation, needed: Collection[str], wanted: Collection[str]) -> Averaged:
    """Keep as many resistances as symbols as leave the formulas short, and the rest as numbers.

    The `needed` ones change during a run, so they always stay. Next come those that are `wanted`,
    since a sweep over a number needs an FMU for each case, and then the diodes' slopes.
    """
    network, values = operation.network, dict(operation.p)
    diodes = [diode for diode in network.of_kind(DIODE) if network.is_exponential(diode)]
    for diode in diodes:
        current = max(values[f"{diode.name}_I"], _LEAST_FOR_A_FIXED_SLOPE)
        line = diode_line(network, diode, values | {f"{diode.name}_I": current})
        values[diode.resistance] = float(f"{line[1]:.4g}")
    slopes, of_banks = {D.resistance for D in diodes}, {f"{C}_Rser" for C in network.banks}
    free = {branch.resistance for branch in network.branches} - {"", *needed}
    named = free.intersection(wanted) - of_banks
    for symbols in dict.fromkeys(map(frozenset, (free - of_banks, slopes | named, named, slopes))):
        if not 0 < len(symbols) <= _MOST_SYMBOLS:
            continue
        with contextlib.suppress(TooLongError):
            model = _averaged(operation, {name: values[name] for name in free - symbols}, _SHORT)
            if symbols == named or model.operations <= _MOST_OPERATIONS:
                return model
    try:
        return _averaged(operation, {name: values[name] for name in free}, _LONGEST)
    except TooLongError:
        raise InputError(
            f"its formulas would be too long with {', '.join(sorted(needed))} as inputs. Let "
            "events change fewer resistors, or draw those loads as current sources."
        ) from None


def _averaged(operation: Operation, numbers: Mapping[str, float], most_terms: int) -> Averaged:
    network, closed = operation.network, operation.closed
    distinct = {each: Tableau(network, each, numbers, most_terms) for each in dict.fromkeys(closed)}
    tableaus = [distinct[each] for each in closed]
    each = [_solved_ties(network, tableau.ties) for tableau in tableaus]
    resetting = [name for name in network.states if _resets(network, name, each)]
    each = [{n: tie for n, tie in solved.items() if n not in resetting} for solved in each]
    if jumping := [
        z for ties in each for z in ties if any(ties[z] != other.get(z) for other in each)
    ]:
        raise InputError(_why_it_jumps(network, jumping[0]))

    for name in (name for name, tie in each[0].items() if not tie):
        if any(network.states[name] in pair for pair in network.couplings):
            raise InputError(_why_it_jumps(network, name))

    ties, every = each[0], list(network.states)
    states = [name for name in every if name not in ties and name not in resetting]
    # With z = T ζ + const, the kept states ζ have the mass TᵀMT and the forces TᵀF.
    T = sympy.Matrix([[ties.get(z, {z: 1}).get(kept, 0) for kept in states] for z in every])

    def in_kept_states(formula: Formula) -> Formula:
        sums: Formula = {}
        for name, factor in formula.items():
            for known, weight in ties.get(name, {} if name in resetting else {name: 1}).items():
                sums[known] = sums.get(known, 0) + weight * factor
        simplified = {name: _simplified(x) for name, x in sums.items()}
        return {name: x for name, x in simplified.items() if x != 0}

    forces = []
    for tableau in tableaus:
        rows = [
            tableau.force({z: x for z, x in zip(every, T.col(k), strict=True) if x})
            for k in range(len(states))
        ]
        for name, row in zip(states, rows, strict=True):
            if row is None:
                raise InputError(_why_it_jumps(network, name))
        forces.append([in_kept_states(row or {}) for row in rows])

    def potentials(node: str) -> list[Formula] | None:
        rows = [{} if node in network.references else each.potential(node) for each in tableaus]
        return None if None in rows else [in_kept_states(row or {}) for row in rows]

    return Averaged(states, ties, resetting, T.T * _mass(network) * T, forces, potentials, numbers)


def _simplified(x: sympy.Expr) -> sympy.Expr:
    """Resistances that were worked in exactly leave whole numbers of many digits. Round those."""
    if all(max(abs(number.p), number.q) < 10**6 for number in x.atoms(sympy.Rational)):
        return sympy.factor(x)
    above, below = sympy.fraction(sympy.cancel(x))
    scale = max(map(abs, below.as_coefficients_dict().values()))
    return sympy.expand(above / scale).n(15) / sympy.expand(below / scale).n(15)


def _solved_ties(network: Network, ties: Sequence[Formula]) -> dict[str, Formula]:
    """Solve each tie for its first state."""
    knowns = list(dict.fromkeys([*network.states, *sorted({name for tie in ties for name in tie})]))
    matrix = sympy.Matrix(len(ties), len(knowns), lambda i, j: ties[i].get(knowns[j], 0))
    reduced, pivots = matrix.rref(simplify=sympy.cancel)
    solved = {}
    for row, pivot in enumerate(pivots):
        others = {
            n: -x for n, x in zip(knowns, reduced.row(row), strict=True) if x and n != knowns[pivot]
        }
        if knowns[pivot] not in network.states:
            raise InputError(
                f"{knowns[pivot]} is shorted or cut off in a part of each period. Give it a path "
                "with some resistance."
            )
        solved[knowns[pivot]] = others
    return solved


def _resets(network: Network, name: str, each: Sequence[Mapping[str, Formula]]) -> bool:
    """Return whether it is a magnetising current that has no path in some intervals only."""
    owner = network.states[name]
    is_magnetising = isinstance(owner, int) and len(network.cores[owner].windings) > 1
    ties = [solved.get(name) for solved in each]
    has_others = len(network.cores) > 1
    return is_magnetising and has_others and {} in ties and all(not tie for tie in ties)


def _why_it_jumps(network: Network, state: str) -> str:
    owner = network.states[state]
    if isinstance(owner, str):
        return (
            f"a switch ties {owner} to another voltage in a part of each period. If it is a "
            f'snubber, add plant.ignore = ["{owner}"]. Or else give its loop a resistance.'
        )
    name = network.cores[owner].windings[0]
    if couplings := [k for pair, k in network.couplings.items() if owner in pair]:
        return (
            f"the current of {name} has no path in a part of each period, as with the leakage of a "
            f"transformer. Name {couplings[0]} and the parts of the clamp in plant.ignore, which "
            "makes k = 1 for the design. A switched run still has them."
        )
    return (
        f"the current of {name} has no path in a part of each period. Check the direction of each "
        "diode, and that there is a load. If it is a stray inductance, name it in plant.ignore."
    )


def _mass(network: Network) -> sympy.Matrix:
    owners = list(network.states.values())
    names = (
        owner if isinstance(owner, str) else network.cores[owner].windings[0] for owner in owners
    )
    M = sympy.diag(*map(sympy.Symbol, names))
    for pair in network.couplings:
        i, j = map(owners.index, pair)
        M[i, j] = M[j, i] = sympy.Symbol(mutual_name(network, pair))
    return M
