"""The continuous laws of all stations as one system, and its linearisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import Function
from pbcfmi.core.tracing.trees import Template


@dataclass(frozen=True)
class _Station:
    law: ContinuousLaw
    design: Design
    states: tuple[int, ...]


class Equation(NamedTuple):
    """The value of one of the laws' equations, and its Jacobians."""

    value: Vector
    by_z: Matrix
    by_z_rate: Matrix
    by_v: Matrix
    by_x: Matrix


class ContinuousControllers:
    """v = output(x, z, dz/dt),   u = w(v),   dx/dt = derivative(x, z, dz/dt, v).

    The vectors v, u and x have the stations' own, one after the other.
    """

    def __init__(self, laws: Sequence[ControlLaw], nominal_models: Sequence[Nominal]) -> None:
        self._stations = {
            own.station.name: _Station(law.continuous(own), own.design, tuple(own.station.states))
            for law, own in zip(laws, nominal_models, strict=True)
        }
        self.starts = [own.law.start(own.design) for own in self._stations.values()]
        """Each station's first x."""
        self.start = np.concatenate(self.starts)

    def saturated(self, v: Vector) -> Vector:
        """Return u = w(v)."""
        parts = zip(self._stations.values(), np.split(v, len(self._stations)), strict=True)
        return np.concatenate([own.law.saturation(own.design)(v) for own, v in parts])

    def linearised(self, z: Vector, v: Vector, x: Vector) -> tuple[Equation, Equation, Equation]:
        """Return the equations of v, of u and of dx/dt, at a point where dz/dt = 0."""
        equations = _traced(self._template, len(z))
        at = (z, 0 * z, v, x)
        values, jacobians = equations.linearised(self._template.values, *at, fixed=1)
        output, control, rate = (Equation(y, *J) for y, J in zip(values, jacobians, strict=True))
        return output, control, rate

    def closed_loop(self, A: Matrix, B: Matrix, point: tuple[Vector, Vector, Vector]) -> Matrix:
        """Return the system matrix for the state (z, x), at the point (z, v, x).

        The plant is δ(dz/dt) = A δz + B δu.
        """
        output, control, rate = self.linearised(*point)
        dz, dx = np.split(np.eye(len(A) + len(rate.value)), [len(A)])

        def direct(own: Equation) -> Matrix:
            return own.by_z @ dz + own.by_x @ dx

        # With derivative action, v depends on dz/dt, and so on itself.
        loop_gain = output.by_z_rate @ B @ control.by_v
        without_v = direct(output) + output.by_z_rate @ (A @ dz + B @ direct(control))
        dv = np.linalg.solve(np.eye(len(loop_gain)) - loop_gain, without_v)
        dz_rate = A @ dz + B @ (direct(control) + control.by_v @ dv)
        return np.vstack([dz_rate, direct(rate) + rate.by_z_rate @ dz_rate + rate.by_v @ dv])

    @cached_property
    def _template(self) -> Template[dict[str, _Station]]:
        return Template(self._stations)


@lru_cache(maxsize=32)
def _traced(template: Template[dict[str, _Station]], n: int) -> Function:
    orders = [len(own.law.start(own.design)) for own in template.tree.values()]
    m = sum(len(own.design.u_star) for own in template.tree.values())

    def equations(values: Vector, z: Vector, z_rate: Vector, v: Vector, x: Vector) -> list[Vector]:
        stations, found = template.with_values(values).values(), []
        controls, states = np.split(np.arange(m), len(orders)), np.split(x, np.cumsum(orders)[:-1])
        for own, j, x_own in zip(stations, controls, states, strict=True):
            law, design, i = own.law, own.design, list(own.states)
            signals = design.at(z[i], z_rate[i])
            u = law.saturation(signals)(v[j])
            found.append((law.output(x_own, signals), u, law.derivative(x_own, signals, u - v[j])))
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    return Function(equations, len(template.values), n, n, m, sum(orders))
