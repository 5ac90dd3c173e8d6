"""A DC grid: VSC terminals and stiff sources, joined by three-branch cables."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from pbcfmi.core import limits
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.plants.library.vsc import (
    BRANCHES,
    CABLE,
    CONVERTER,
    VscHvdc,
    branches,
    dq_weight,
    largest_modulation,
    vsc_outputs,
)
from pbcfmi.plants.plant import Converter, Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian

T = TypeVar("T")

_V_DC = VscHvdc.inputs["V_2"]


class DcGrid(Plant):
    """Names are `part.quantity`. Terminals in `holding` have a set-point v in place of P.

    A cable's current flows from its first end to its second.
    """

    def __init__(
        self,
        terminals: Sequence[str],
        sources: Sequence[str],
        cables: Mapping[str, Sequence[str]],
        holding: Collection[str] = (),
        three_phase: bool = False,
    ) -> None:
        self.three_phase, self._k = three_phase, dq_weight(three_phase)
        self.terminals, self.sources, self.cables = terminals, sources, cables
        self.holding = [name for name in terminals if name in holding]
        self._check_topology()

        currents = {f"i_T{k}": "A" for k in BRANCHES}
        self.states = _each(terminals, {"i_d": "A", "i_q": "A", "v": "V"}) | _each(cables, currents)
        self.controls = _each(terminals, VscHvdc.controls)
        self.parameters = _each(terminals, CONVERTER) | _each(cables, CABLE)
        local = {"V_d": VscHvdc.inputs["V_d"], "i_0": (0.0, "A")}
        self.inputs = _each(terminals, local) | _each(sources, {"V": _V_DC})
        self.outputs = _each(terminals, VscHvdc.outputs)
        self.setpoints = {
            f"{name}.{key}": entry
            for name in terminals
            for key, entry in (
                ("v", _V_DC) if name in holding else ("P", (0.0, "W")),
                ("Q", (0.0, "var")),
            )
        }

        # Node by cable: +1 where the cable's current arrives, −1 where it leaves.
        nodes = [*terminals, *sources]
        self._incidence = np.zeros((len(nodes), len(cables)))
        for column, (start, end) in enumerate(cables.values()):
            self._incidence[[nodes.index(start), nodes.index(end)], column] = -1.0, 1.0
        self._interconnection = lru_cache(maxsize=4)(self._interconnect)

    @cached_property
    def _converters(self) -> Sequence[Converter]:
        return [
            Converter(name, [3 * k, 3 * k + 1, 3 * k + 2], [2 * k, 2 * k + 1])
            for k, name in enumerate(self.terminals)
        ]

    def matrices(self, p: Values) -> PortHamiltonian:
        M, R, E, k = [], [], [], self._k
        for t in self.terminals:
            M += [k * p[f"{t}.L"], k * p[f"{t}.L"], p[f"{t}.C"]]
            R += [k * p[f"{t}.R"], k * p[f"{t}.R"], p[f"{t}.G"]]
            E += [-k * p[f"{t}.V_d"], 0.0, -p[f"{t}.i_0"]]
        stiff = [p[f"{s}.V"] for s in self.sources] @ self._incidence[len(self.terminals) :]
        for cable, rise in zip(self.cables, stiff, strict=True):
            M += branches(p, f"{cable}.L_T")
            R += branches(p, f"{cable}.R_T")
            E += [-rise] * 3
        reactances = tuple(2 * math.pi * p[f"{t}.f"] * p[f"{t}.L"] for t in self.terminals)
        return PortHamiltonian(M, self._interconnection(reactances), R, E)

    def _interconnect(self, reactances: tuple[float, ...]) -> Array:
        """Join each part's own J by a lossless coupling of cable currents to node voltages."""
        first_cable = 3 * len(self.terminals)
        J = np.zeros((len(self.controls) + 1, len(self.states), len(self.states)))
        for k, converter in enumerate(self._converters):
            d, q, v = converter.states
            J[0, q, d] = self._k * reactances[k]
            J[0, v, first_cable:] = np.repeat(self._incidence[k], 3)
            J[2 * k + 1, d, v] = J[2 * k + 2, q, v] = self._k
        return J - J.transpose(0, 2, 1)

    def _modulation(self, u: Array) -> float | None:
        return largest_modulation(u)

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return {
            f"{name}.{power}": 1.5 * p[f"{name}.V_d"] * z[3 * k + axis]
            for k, name in enumerate(self.terminals)
            for axis, power in enumerate("PQ")
        }

    def output_matrices(self, p: Values) -> dict[str, Array]:
        matrices: dict[str, Array] = {}
        for converter in self._converters:
            for name, local in vsc_outputs(p[f"{converter.name}.V_d"]).items():
                G = matrices.setdefault(name, np.zeros((len(self.states), len(self.controls))))
                G[np.ix_(converter.states, converter.controls)] = local
        return matrices

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*, by solving the DC power flow."""
        count = len(self.terminals)
        V_d, R, G, i_0 = (
            np.array([p[f"{t}.{key}"] for t in self.terminals]) for key in ("V_d", "R", "G", "i_0")
        )
        R_T = np.array([branches(p, f"{cable}.R_T") for cable in self.cables]).reshape(-1, 3)
        if (V_d <= 0).any() or (R_T <= 0).any():
            raise InputError("every V_d and R_T must be above 0")
        i_d, i_q = (
            np.array([setpoint.get(f"{t}.{key}", 0.0) for t in self.terminals]) / (1.5 * V_d)
            for key in "PQ"
        )
        Y = self._incidence * (1 / R_T).sum(axis=1) @ self._incidence.T
        Y[range(count), range(count)] += G
        held = [setpoint.get(f"{t}.v", math.nan) for t in self.terminals]
        v = np.array(held + [p[f"{s}.V"] for s in self.sources])
        self._solve_voltages(v, Y, i_0, self._k * (R * (i_d**2 + i_q**2) + V_d * i_d))

        # A terminal that holds the voltage converts whatever power is left over.
        spare = -v[:count] * ((Y @ v)[:count] + i_0) / self._k - R * i_q**2
        for k in map(self.terminals.index, self.holding):
            if (discriminant := V_d[k] ** 2 + 4 * R[k] * spare[k]) < 0:
                raise InputError(
                    f"terminal {self.terminals[k]} cannot supply the grid's requirement"
                )
            i_d[k] = 2 * spare[k] / (V_d[k] + math.sqrt(discriminant))
        i_T = -(v @ self._incidence)[:, None] / R_T
        return np.append(np.column_stack([i_d, i_q, v[:count]]), i_T)

    def _solve_voltages(self, v: Array, Y: Array, i_0: Array, drawn: Array) -> None:
        """Fill the NaNs of v by Newton's method, from above so as to reach the high solution."""
        free = np.flatnonzero(np.isnan(v))
        if not len(free):
            return
        v[free] = 0.0
        v[free] = np.linalg.solve(Y[np.ix_(free, free)], -(Y @ v)[free] - i_0[free])
        for _ in range(50):
            if not (v[free] > 0).all():
                break
            miss = (Y @ v)[free] + i_0[free] + drawn[free] / v[free]
            slope = Y[np.ix_(free, free)] - np.diag(drawn[free] / v[free] ** 2)
            if np.linalg.eigvalsh(slope)[0] <= 0:  # past the nose of the power-voltage curve
                break
            change = np.linalg.solve(slope, miss)
            v[free] -= change
            if np.abs(change / v[free]).max() < 1e-13:
                return
        # The tie-break names the heaviest load where the first step has not been taken.
        weakest = free[np.argmin(v[free] - 1e-12 * drawn[free])]
        raise InputError(
            f"the power flow has no solution: the voltage collapses at terminal "
            f"{self.terminals[weakest]}"
        )

    def _check_topology(self) -> None:
        nodes = [*self.terminals, *self.sources]
        names = [*nodes, *self.cables]
        if not self.terminals or len(names) > limits.GRID_PARTS:
            raise InputError(
                f"plant.terminals: a grid has at least one terminal and at most "
                f"{limits.GRID_PARTS} parts. List the terminals by name."
            )
        for name in names:
            # Names become Modelica identifiers, joined to the quantity's name by "_".
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", name):
                raise InputError(f"plant: {name!r} cannot name a part. Use letters and digits.")
            if names.count(name) > 1:
                raise InputError(f"plant: two parts are named {name}. Rename one.")
        island = {node: {node} for node in nodes}
        for name, ends in self.cables.items():
            if len(set(ends)) != 2 or len(ends) != 2:
                raise InputError(f"plant.cables.{name}: list the two different ends that it joins.")
            for end in ends:
                if end not in nodes:
                    raise InputError(
                        f"plant.cables.{name}: no terminal or source is named {end!r}. "
                        + suggest(end, nodes)
                    )
            joined = island[ends[0]] | island[ends[1]]
            island.update(dict.fromkeys(joined, joined))
        for terminal in self.terminals:
            if not island[terminal] & {*self.sources, *self.holding}:
                members = ", ".join(node for node in nodes if node in island[terminal])
                raise InputError(
                    f"setpoint: nothing holds the voltage of the island {members}. Give one of "
                    f"them a set-point v in place of P ({terminal}.v), or join it to a source."
                )


def _each(parts: Collection[str], table: Mapping[str, T]) -> dict[str, T]:
    return {f"{part}.{name}": entry for part in parts for name, entry in table.items()}
