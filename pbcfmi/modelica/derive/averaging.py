"""A switched Modelica model, averaged in continuous conduction: f = u f_on + (1 − u) f_off."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy.optimize import root

from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin.blocks import Block
from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.symbols import ONE, ZERO, derivative
from pbcfmi.modelica.derive.clamps import Limits
from pbcfmi.modelica.derive.printing import as_text
from pbcfmi.modelica.derive.switches import Gate, Known, find_switches, in_numbers, solved

_MOST_DIODES, _TURNS = 6, 8
Levels = tuple[int, ...]
"""0 or 1 for each gate, or for each diode's condition."""


@dataclass(frozen=True)
class Averaged:
    ode: Ode
    """The model with each gate as a duty cycle."""
    gates: Sequence[Gate]
    terms: dict[sympy.Symbol, list[tuple[sympy.Expr, sympy.Expr]]]
    """Each derivative and output is Σ w f. These are its pairs (w, f), such as (u, f_on)."""
    margins: list[tuple[str, sympy.Expr]]
    """A diode's condition, and what is positive while that diode is as it was averaged."""


def averaged(ode: Ode, limits: Limits) -> Averaged | None:
    """Return None if no control is a gate."""
    gates, diodes = find_switches(ode, limits)
    if not gates:
        return None
    if len(diodes) > _MOST_DIODES:
        raise InputError(
            f"it has more than {_MOST_DIODES} ideal diodes. Give the circuit as a netlist."
        )
    for u in (gate.control for gate in gates):
        if not 0 <= limits[u][0] < limits[u][1] <= 1:
            raise InputError(
                f"{u} is a gate, and becomes its duty cycle. Give it limits from 0 to 1."
            )
    circuits = _Circuits(ode, gates, diodes)
    conducting = circuits.conducting(limits)
    outputs = [v.symbol for v in ode.variables if v.causality == "output" and v.type == "Real"]
    names = [*map(derivative, ode.states), *(v for v in outputs if v not in ode.states)]
    off, *ons = (
        circuits.known(level, conducting[level]) for level in circuits.levels[: 1 + len(gates)]
    )

    terms = {}
    for name in names:
        f_off, *f_on = (sympy.factor(circuit.get(name, name)) for circuit in (off, *ons))
        switched = [(g.control, f) for g, f in zip(gates, f_on, strict=True) if f != f_off]
        terms[name] = [*switched, (ONE - sum(u for u, _ in switched), f_off)]
    blocks = [
        Block((name,), (sympy.Add(*(w * f for w, f in parts)),), is_implicit=False, is_linear=True)
        for name, parts in terms.items()
    ]
    variables = [replace(v, type="Real") if v.symbol in limits else v for v in ode.variables]
    margins = [
        (as_text(ode.held[diode].args[0]).lstrip("-"), sympy.factor(margin))
        for levels in circuits.levels
        for diode, margin in zip(diodes, circuits.margins(levels, conducting[levels]), strict=True)
    ]
    return Averaged(replace(ode, variables=variables, equations=blocks), gates, terms, margins)


class _Circuits:
    """The equations for each state of the gates and of the diodes."""

    def __init__(self, ode: Ode, gates: Sequence[Gate], diodes: Sequence[sympy.Symbol]) -> None:
        self._ode, self._gates, self._diodes = ode, gates, diodes
        each = itertools.product((0, 1), repeat=len(gates))
        self.levels = sorted(
            (margin for margin in each if sum(margin) <= 2), key=lambda x: (sum(x), x[::-1])
        )
        """All off, then each gate alone, and then each pair."""
        self._known: dict[tuple[Levels, Levels], Known] = {}

    def known(self, gates: Levels, diodes: Levels) -> Known:
        if (gates, diodes) not in self._known:
            fixed = dict(zip(self._diodes, map(sympy.Integer, diodes), strict=True))
            for gate, level in zip(self._gates, gates, strict=True):
                fixed |= gate.on if level else gate.off
            self._known[gates, diodes] = solved(self._ode, fixed)
        return self._known[gates, diodes]

    def margins(self, gates: Levels, diodes: Levels) -> list[sympy.Expr]:
        known, states = self.known(gates, diodes), zip(self._diodes, diodes, strict=True)
        return [(2 * level - 1) * self._ode.held[d].args[0].xreplace(known) for d, level in states]

    def conducting(self, limits: Limits) -> dict[Levels, Levels]:
        """Return the diodes' states for each of `levels`, at a duty cycle where they commutate."""
        settled = [pattern for u in self._trial_duties(limits) if (pattern := self._settled(u))]
        if not settled:
            raise InputError(
                "no state of its diodes agrees with its own steady state, so it cannot be "
                "averaged. Give it a load, or give the circuit as a netlist."
            )
        conduction, z = next(
            (candidate for candidate in settled if len({*candidate[0].values()}) > 1), settled[0]
        )
        off, *others = (
            self._numbers(self._rates(level, conduction[level]), z) for level in self.levels
        )
        for levels, both in list(zip(self.levels[1:], others, strict=True))[len(self._gates) :]:
            first, second = (others[k] - off for k in np.flatnonzero(levels))
            if (
                np.abs(both - off - first - second) > 1e-5 * np.abs([off, *others]).max(axis=0)
            ).any():
                pair = itertools.compress(self._gates, levels)
                names = " and ".join(gate.control.name for gate in pair)
                raise InputError(
                    f"its average depends on how the pulses of {names} overlap. Give the circuit "
                    "as a netlist, whose pulses say that."
                )
        return conduction

    def _trial_duties(self, limits: Limits) -> Iterator[Vector]:
        low, high = np.transpose([limits[gate.control] for gate in self._gates])
        return (low + fraction * (high - low) for fraction in (0.5, 0.75, 0.95, 0.25))

    def _settled(self, duties: Vector) -> tuple[dict[Levels, Levels], Vector] | None:
        """Find the diodes that agree with a state, and the state that those give, by turns."""
        z, before = np.ones(len(self._ode.states)), None
        for _ in range(_TURNS):
            pattern = {level: next(self._agreeing(level, z), None) for level in self.levels}
            if None in pattern.values():
                return None
            chosen = {gates: diodes or () for gates, diodes in pattern.items()}
            if chosen == before or not self._diodes:
                return chosen, z
            fractions = [1 - duties.sum(), *duties]
            rates = [self._rates(level, chosen[level]) for level in self.levels[: len(fractions)]]
            f = in_numbers(rates, self._ode.defaults, self._ode.states)
            z, before = root(lambda z, w=fractions, f=f: w @ f(z), z, method="lm").x, chosen
        return None

    def _agreeing(self, gates: Levels, z: Vector) -> Iterator[Levels]:
        for diodes in itertools.product((0, 1), repeat=len(self._diodes)):
            values = [*self.margins(gates, diodes), *self._rates(gates, diodes)]
            is_solvable = not sympy.Tuple(*values).has(sympy.nan, sympy.zoo)
            if is_solvable and (self._numbers(values, z)[: len(diodes)] >= 0).all():
                yield diodes

    def _rates(self, gates: Levels, diodes: Levels) -> list[sympy.Expr]:
        known = self.known(gates, diodes)
        return [known.get(derivative(x), derivative(x)) for x in self._ode.states]

    def _numbers(self, values: list[sympy.Expr], z: Vector) -> Vector:
        ode = self._ode
        if others := sorted(
            sympy.Tuple(ZERO, *values).free_symbols - {*ode.defaults, *ode.states}, key=str
        ):
            cause = as_text(ode.held.get(others[0], others[0]))[:80]
            raise InputError(
                f"it cannot be averaged, since it depends on {cause}, which is no gate and no "
                "ideal diode. Make that an input, or write the averaged equations yourself."
            )
        with np.errstate(all="ignore"):
            return np.array(in_numbers(values, ode.defaults, ode.states)(z))
