"""One configuration's equations, as formulas of the parameters.

A row maps unknowns and knowns to their factors, and stands for a sum that is 0. The unknowns are
the nodes' potentials, the branches' currents and the cores' voltages. The knowns are the states,
the sources and the diodes' forward voltages.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import sympy

from pbcfmi.circuits.network import CAPACITOR, CURRENT, DIODE, LOAD, SWITCH, VOLTAGE, Network

Row = dict[Any, Any]
"""An unknown's key is a pair, and a known's is its name."""
Formula = dict[str, sympy.Expr]
"""The factor of each known."""


class TooLongError(Exception):
    """The formulas grow exponentially with the resistances that are symbols in them."""


def current_name(load: str) -> str:
    return f"{load}_i"


def turns_name(winding: str) -> str:
    return f"n_{winding}"


class Tableau:
    def __init__(
        self,
        network: Network,
        closed: Collection[str],
        numbers: Mapping[str, float],
        most_terms: int,
    ) -> None:
        """`numbers` take the place of some resistances. No coefficient may pass `most_terms`."""
        self._network, self._most_terms = network, most_terms
        names = [branch.resistance for branch in network.branches if branch.resistance]
        names = [name for name in names if name not in numbers]
        names += [turns_name(name) for core in network.cores for name in core.windings[1:]]
        self._field = sympy.QQ.frac_field(*map(sympy.Symbol, names or ["nothing"]))
        self._symbols = dict(zip(names, self._field.gens, strict=False))
        self._symbols |= {n: self._field(sympy.Rational(f"{x:.12g}")) for n, x in numbers.items()}
        self._solved: list[tuple[Any, Row]] = []
        rows = [{key: self._field(x) for key, x in row.items() if x} for row in self._rows(closed)]
        left = self._eliminated(rows)
        self.ties = [self._as_formula(row) for row in left if row]
        """Sums of knowns that are 0, as for two capacitors in parallel."""

    def force(self, weights: Mapping[str, Any]) -> Formula | None:
        """Return a weighted sum of the rows of M dz/dt, or None if the circuit leaves it open."""
        owners = {name: self._network.states[name] for name in weights}
        keys = {
            n: ("i", owner) if isinstance(owner, str) else ("core", owner)
            for n, owner in owners.items()
        }
        row = self._reduced({keys[name]: self._field(x) for name, x in weights.items()})
        return self._as_known(self._checked(row))

    def potential(self, node: str) -> Formula | None:
        return self._as_known(self._reduced({("v", node): self._field.one}))

    def _rows(self, closed: Collection[str]) -> Iterator[Row]:
        network = self._network
        states = {owner: name for name, owner in network.states.items()}
        turns: dict[str, tuple[int, Any]] = {}
        for k, core in enumerate(network.cores):
            for winding, sign in zip(core.windings, core.signs, strict=True):
                turns[winding] = k, int(sign) * self._symbols.get(turns_name(winding), 1)
            yield {("i", winding): turns[winding][1] for winding in core.windings} | {states[k]: -1}
        for signs in network.incidence.T:
            yield {("i", network.branches[k].name): int(signs[k]) for k in signs.nonzero()[0]}

        for branch in network.branches:
            name, current = branch.name, ("i", branch.name)
            if branch.kind in (SWITCH, DIODE) and name not in closed:
                yield {current: 1}
                continue
            if branch.kind in (CURRENT, LOAD):
                yield {current: 1, current_name(name) if branch.load else name: -1}
                continue
            row: Row = {current: -self._symbols.get(branch.resistance, 0)}
            for node, sign in zip(branch.nodes, (1, -1), strict=True):
                row[("v", node)] = row.get(("v", node), 0) + sign * (node not in network.references)
            source = {VOLTAGE: name, CAPACITOR: states.get(name), DIODE: f"{name}_Vfwd"}
            if name in turns:
                row[("core", turns[name][0])] = -turns[name][1]
            elif branch.kind in source:
                row[source[branch.kind]] = -1
            yield row

    def _eliminated(self, rows: list[Row]) -> list[Row]:
        """Take the plainest pivot each time, which keeps the formulas short."""

        def plainest(row: Row) -> tuple[float, int, Any]:
            efforts = {key: _effort(x) for key, x in row.items() if isinstance(key, tuple)}
            key = min(efforts, key=efforts.__getitem__, default=None)
            return math.inf if key is None else efforts[key], len(row), key

        pivots = list(map(plainest, rows))
        while rows:
            k = min(range(len(rows)), key=lambda k: pivots[k][:2])
            if (key := pivots[k][2]) is None:
                break
            row, _ = rows.pop(k), pivots.pop(k)
            self._solved.append((key, {name: x / row[key] for name, x in row.items()}))
            for k in [k for k, other in enumerate(rows) if key in other]:
                rows[k] = self._checked(_without(rows[k], *self._solved[-1]))
                pivots[k] = plainest(rows[k])
        return rows

    def _checked(self, row: Row) -> Row:
        if any(_effort(x) > self._most_terms for x in row.values()):
            raise TooLongError
        return row

    def _reduced(self, row: Row) -> Row:
        for key, solved in self._solved:
            row = _without(row, key, solved)
        return row

    def _as_known(self, row: Row) -> Formula | None:
        return None if any(isinstance(key, tuple) for key in row) else self._as_formula(row)

    def _as_formula(self, row: Row) -> Formula:
        return {name: self._field.to_sympy(x) for name, x in row.items()}


def _effort(x: Any) -> int:
    """Return how many terms a fraction has, or 0 for a number."""
    return 0 if x.numer.is_ground and x.denom.is_ground else len(x.numer) + len(x.denom)


def _without(row: Row, key: Any, solved: Row) -> Row:
    """Subtract as much of the solved row as takes the key out."""
    if key not in row:
        return row
    changed = {name: row.get(name, 0) - row[key] * x for name, x in solved.items()}
    return {name: x for name, x in (row | changed).items() if x}
