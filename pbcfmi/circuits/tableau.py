"""One configuration's equations, as formulas of the parameters.

A row maps unknowns and knowns to their factors, and stands for a sum that is 0. The unknowns are
the nodes' potentials, the branches' currents and the cores' voltages. The knowns are the states,
the sources and the diodes' forward voltages.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import sympy

from pbcfmi.circuits.network import CAPACITOR, CURRENT, DIODE, SWITCH, VOLTAGE, Network

Row = dict[Any, Any]
"""An unknown's key is a pair, and a known's is its name."""
Formula = dict[str, sympy.Expr]
"""The factor of each known."""


def turns_name(winding: str) -> str:
    return f"n_{winding}"


class Tableau:
    def __init__(self, network: Network, closed: Collection[str]) -> None:
        self._network = network
        names = [branch.resistance for branch in network.branches if branch.resistance]
        names += [turns_name(name) for core in network.cores for name in core.windings[1:]]
        self._field = sympy.QQ.frac_field(*map(sympy.Symbol, names or ["nothing"]))
        self._symbols = dict(zip(names, self._field.gens, strict=False))
        self._solved: list[tuple[Any, Row]] = []
        rows = [{key: self._field(x) for key, x in row.items() if x} for row in self._rows(closed)]
        left = self._eliminated(rows)
        self.ties = [self._as_formula(row) for row in left if row]
        """Sums of knowns that are 0, as for two capacitors in parallel."""

    def force(self, weights: Mapping[str, Any]) -> Formula | None:
        """Return a weighted sum of the rows of M dz/dt, or None if the circuit leaves it open."""
        owners = {name: self._network.states[name] for name in weights}
        keys = {
            n: ("i", own) if isinstance(own, str) else ("core", own) for n, own in owners.items()
        }
        return self._value({keys[name]: self._field(x) for name, x in weights.items()})

    def potential(self, node: str) -> Formula | None:
        return self._value({("v", node): self._field.one})

    def _rows(self, closed: Collection[str]) -> Iterator[Row]:
        network = self._network
        states = {own: name for name, own in network.states.items()}
        turns: dict[str, tuple[int, Any]] = {}
        for k, core in enumerate(network.cores):
            for winding, sign in zip(core.windings, core.signs, strict=True):
                turns[winding] = k, int(sign) * self._symbols.get(turns_name(winding), 1)
            yield {("i", own): turns[own][1] for own in core.windings} | {states[k]: -1}
        for node in network.nodes:
            yield {
                ("i", b.name): (b.nodes[0] == node) - (b.nodes[1] == node) for b in network.branches
            }

        for branch in network.branches:
            name, current = branch.name, ("i", branch.name)
            if branch.kind in (SWITCH, DIODE) and name not in closed:
                yield {current: 1}
                continue
            if branch.kind == CURRENT:
                yield {current: 1, name: -1}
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

        def effort(choice: tuple[int, Any]) -> tuple[int, int]:
            pivot = rows[choice[0]][choice[1]]
            is_a_number = pivot.numer.is_ground and pivot.denom.is_ground
            return 0 if is_a_number else len(pivot.numer) + len(pivot.denom), len(rows[choice[0]])

        while choices := [
            (k, key) for k, row in enumerate(rows) for key in row if isinstance(key, tuple)
        ]:
            k, key = min(choices, key=effort)
            row = rows.pop(k)
            self._solved.append((key, {own: x / row[key] for own, x in row.items()}))
            rows = [_without(other, *self._solved[-1]) for other in rows]
        return rows

    def _value(self, row: Row) -> Formula | None:
        for key, solved in self._solved:
            row = _without(row, key, solved)
        return None if any(isinstance(key, tuple) for key in row) else self._as_formula(row)

    def _as_formula(self, row: Row) -> Formula:
        return {name: self._field.to_sympy(x) for name, x in row.items()}


def _without(row: Row, key: Any, solved: Row) -> Row:
    """Subtract as much of the solved row as takes the key out."""
    if key not in row:
        return row
    found = {own: row.get(own, 0) - row[key] * x for own, x in solved.items()}
    return {own: x for own, x in (row | found).items() if x}
