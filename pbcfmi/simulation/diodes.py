"""What a converter does while its gates are off: the diodes of its switches take the current."""

import ctypes
from contextlib import ExitStack
from functools import lru_cache

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.codegen.printing import rates_in_c
from pbcfmi.codegen.trees import Template
from pbcfmi.control.structure import Structure
from pbcfmi.control.supervision import possible_controls
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.timing import Clock
from pbcfmi.core.units import amperes
from pbcfmi.fmi import stepping
from pbcfmi.fmi.slave import Slave, address
from pbcfmi.plants.dynamics import Dynamics, MovingPlant

TRUE = "true "
"""It goes before the name of a state that is read from the plant, and not through a sensor."""
GATES_ACT = "gates act"
"""It is 1 from the first control after a start, and 0 as soon as the gates go off."""
_FAINT = 1e-6
"""A control with this fraction of its usual authority is as good as left at 0."""


def switched_currents(structure: Structure) -> Matrix | None:
    """Return N, whose columns give the current Nᵀz that each switch commutates.

    A control puts a voltage across just those inductors. Without any, as in a dual active bridge,
    there is no N.
    """
    first = structure.first
    is_a_current = [bool(amperes(first.plant.states[name])) for name in first.states]
    g = first.model.jacobians(first.z_star, first.u_star)[1] * np.array(is_a_current)[:, None]
    return g / np.abs(g).max(axis=0) if g.any(axis=0).all() else None


def has_diodes(structure: Structure) -> bool:
    """Return whether a run stands in for the diodes. If not, the plant gets the safe output."""
    is_wanted = structure.supervision and not structure.law.safe_output
    return bool(is_wanted) and switched_currents(structure) is not None


class FreewheelingDiodes(Slave):
    """Hands the controls on while the gates are on, and else gives those that the diodes amount to.

    Diodes apply the whole voltage that opposes a current until that is 0, and then as much as keeps
    it there. So u is that which comes nearest to Nᵀ(z + h M⁻¹ f(z, u)) = 0, from 0 to 1.
    """

    def __init__(self, structure: Structure, plant: MovingPlant, has_its_own: bool) -> None:
        """A plant that `has_its_own` diode only needs u = 0."""
        first, rows_of_N = structure.first, switched_currents(structure)
        assert rows_of_N is not None
        states, N = list(plant.plant.states), np.zeros((len(plant.plant.states), len(first.u_star)))
        N[[states.index(name) for name in first.states]] = rows_of_N
        least, most = (first.low, first.high) if (first.low < 0).any() else possible_controls(first)
        most = least if has_its_own else most
        g = first.model.jacobians(first.z_star, first.u_star)[1]
        usual = np.abs(rows_of_N.T @ first.design.M_inverse @ g).max()

        self.driven = [f"plant[{k}]" for k in plant.template.changing]
        gates_on = structure.flag_name("gates_on")
        names = [*(TRUE + name for name in states), *first.controls, gates_on, *self.driven]
        self.inputs = dict.fromkeys(names, "")
        self.outputs = dict.fromkeys([*first.controls, GATES_ACT], "")
        self._numbers = np.hstack([plant.template.values, N.ravel(), least, most, _FAINT * usual])
        self._template, self._delay, self._step = plant.template, structure.delay, structure.step
        self._shape = tuple(first.converter.controls), len(plant.plant.controls)

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        changing = self._template.changing
        # This is the layout of `Memory` in diodes.c.
        counts = np.array([self._delay, 0, len(changing), *changing], np.int64).view(np.float64)
        self._memory = np.concatenate([self._numbers, [self._step], counts])
        step = address(_library(self._template, *self._shape).step)
        return {"kind": stepping.FUNCTION, "step": step, "instance": self._memory.ctypes.data}


@lru_cache(maxsize=32)
def _library(
    template: Template[Dynamics], its_controls: tuple[int, ...], controls: int
) -> ctypes.CDLL:
    n, m = len(template.tree.M_inverse), len(its_controls)
    ends = np.cumsum([len(template.values), n * m, m, m, 1, 1])

    def equations(p: Vector, z: Vector) -> tuple[Vector, Vector]:
        values, flat_N, least, most, (faint,), (h,) = np.split(p, ends[:-1])
        plant, N, zeros = template.with_values(values), flat_N.reshape(n, m), np.zeros(controls)
        rate_by_u = (
            N.T @ plant.M_inverse @ plant.model.jacobians(z, zeros)[1][:, list(its_controls)]
        )
        wanted_rate = -N.T @ (z / h + plant.rate(z, zeros))
        normal = rate_by_u.T @ rate_by_u + faint**2 * np.eye(m)
        return np.empty(0), np.clip(np.linalg.solve(normal, rate_by_u.T @ wanted_rate), least, most)

    rates = rates_in_c(equations, ends[-1], n, "static")
    source = native.template(__package__, "diodes.c")
    return native.library(source.substitute(rates=rates, numbers=ends[-1], states=n, controls=m))
