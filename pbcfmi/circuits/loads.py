"""A behavioural source whose current follows its own voltage, such as a constant-power load."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.circuits.spice.parts import GROUND, Formula, Part
from pbcfmi.core.errors import InputError

# The chords of 1/v between these voltages are within 0.05 % of it.
_CORNERS = np.geomspace(0.05, 3000.0, 250)


@dataclass(frozen=True)
class Load:
    """Its current is size · shape(v). The size is a parameter, which an event can change."""

    formula: Formula
    nodes: tuple[str, ...]
    size: float = 1.0
    unit: str = "1"

    @classmethod
    def of(cls, part: Part) -> "Load | None":
        """Return None for a source that follows any other voltage."""
        if not (part.kind == "G" and part.formula and {*part.controls} <= {*part.nodes, GROUND}):
            return None
        load = cls(part.formula, part.nodes)
        low, high = load.shape(1000.0), load.shape(2000.0)
        if GROUND not in part.nodes:
            raised = {GROUND: 0.0, part.nodes[0]: 1500.0, part.nodes[1]: 500.0}
            if not math.isclose(part.formula.at(raised), low):
                return None
        for unit, size, other in (("W", 1000 * low, 2000 * high), ("A", low, high)):
            if size and math.isclose(size, other):
                return replace(load, size=size, unit=unit)
        return load

    @property
    def resistance(self) -> float | None:
        """That of a load that is no more than a resistor."""
        conductances = [current * self.size / v for v, current in self.corners]
        is_linear = np.allclose(conductances, conductances[0], rtol=1e-9, atol=0)
        return 1 / conductances[0] if is_linear and conductances[0] > 0 else None

    @property
    def has_a_pole(self) -> bool:
        """Whether its current is infinite at 0 V."""
        return math.isnan(self.shape(0.0))

    @cached_property
    def corners(self) -> list[tuple[float, float]]:
        """Pairs of v and shape(v), between which a switched run takes straight lines."""
        corners = list(self._finite(np.concatenate([-_CORNERS[::-1], _CORNERS])))
        v, shape = np.reshape(corners, (-1, 2)).T
        middles = np.array([self.shape(x) for x in ((v[1:] + v[:-1]) / 2).tolist()])
        is_bent = ~np.isclose((shape[1:] + shape[:-1]) / 2, middles, rtol=5e-3, atol=1e-9)
        if len(corners) < 2 or is_bent.sum() > 8:  # a few are the corners of its guards
            raise InputError("its formula bends too sharply. Draw it with diodes and resistors.")
        return corners

    def shape(self, v: float) -> float:
        """Return NaN where the formula has no value."""
        try:
            return self.formula.at(self._potentials(v)) / self.size
        except InputError:
            self.formula.at(self._potentials(1000.0))  # this names a fault of the formula itself
            return math.nan

    def tangent(self, v: float) -> tuple[float, float]:
        """Return a and b, for which shape ≈ a + b v near this voltage."""
        h = 1e-6 * abs(v) + 1e-9
        slope = (self.shape(v + h) - self.shape(v - h)) / (2 * h)
        return self.shape(v) - slope * v, slope

    def expression(self, v: Any) -> Any:
        """Return shape(v) as a formula of SymPy's symbol v."""
        return self.formula.expression(self._potentials(v)) / float(f"{self.size:.12g}")

    def _finite(self, voltages: Any) -> Iterator[tuple[float, float]]:
        pairs = ((v, self.shape(v)) for v in voltages.tolist())
        return (pair for pair in pairs if math.isfinite(pair[1]))

    def _potentials(self, v: Any) -> dict[str, Any]:
        plus, minus = self.nodes
        return {GROUND: 0.0, **({minus: -v} if plus == GROUND else {plus: v, minus: 0.0})}
