"""The linear conditions S z + r_0 = r that fix a station's reference, and the way to meet them."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array
from pbcfmi.plants.form import balance, mass, slope, whitening

MARGIN = 0.002
"""u* keeps this share of its range from each limit."""
STRIDE = 0.2
"""The share of its range by which one Newton step may move it."""
FOLD_MARGIN = 0.01
"""It keeps this far from where a converter's output is greatest."""


@dataclass(frozen=True)
class Targets:
    names: list[str]
    """The set-points. A terminal of a grid is told more, since it cannot solve the power flow."""
    spare: Array
    """More rows of S, which give controls that are to spare to the least loss."""
    spare_values: Array
    closed: Array
    """For each of its equations, whether the station measures all the states in it."""
    weight: Array
    rising: Array | None
    """With one set-point: the direction of u that raises it."""

    @classmethod
    def of(cls, belief: Belief) -> "Targets":
        model, n, m = belief.model, len(belief.z), len(belief.u)
        names = [name for name in belief.plant.setpoints if name.startswith(belief.station.prefix)]
        closed = belief.closed_equations()
        if not closed.all():
            for name in (*belief.plant.outputs, *belief.states):
                if np.linalg.matrix_rank(_rows(belief, [*names, name])[0]) > len(names):
                    names.append(name)
            return cls(names, np.empty((0, n)), np.empty(0), closed, np.ones(n), None)

        W, F = whitening(model), slope(model, belief.z, belief.u)
        if np.linalg.cond(W @ F @ W.T) > 1e10:
            raise InputError("a plant with no loss has no one equilibrium for each u. Add a loss.")
        S, Z = _rows(belief, names)[0], -np.linalg.solve(F, model.g(belief.z))
        spare = (Z @ np.linalg.svd(S @ Z)[2][len(names) :].T).T @ model.R
        S = np.vstack([S, spare])
        # A miss counts by the energy that it stands for.
        energy = belief.z @ mass(model) @ belief.z or 1.0
        weight = 1 / (np.linalg.norm(S @ W.T, axis=1) * np.sqrt(energy))
        rising = np.linalg.solve(S @ Z, np.eye(m)[0])
        direction = rising / np.linalg.norm(rising) if len(names) == 1 else None
        return cls(names, spare, spare @ belief.z, closed, weight, direction)

    def conditions(self, belief: Belief) -> tuple[Array, Array, Array]:
        """S, r_0 and r."""
        S, r_0 = _rows(belief, self.names)
        told = zip(self.names, S @ belief.z + r_0, strict=True)
        r = [belief.values[name] if name in belief.plant.setpoints else x for name, x in told]
        S, r_0 = np.vstack([S, self.spare]), np.append(r_0, np.zeros(len(self.spare)))
        if belief.e is not None:
            S = S + np.tensordot(belief.e, self.rescaling(belief), 1)
        return S, r_0, np.append(r, self.spare_values)

    def rescaling(self, belief: Belief) -> Array:
        """The slope of S by the estimate e.

        A set-point such as P = 3/2 V_d i_d has an input in it, which e then stands for.
        """
        plant, n = belief.plant, len(belief.z)
        slopes = np.zeros((n, len(self.weight), n))
        if set(self.names) <= set(plant.states):
            return slopes
        S, E = _rows(belief, self.names)[0], plant.matrices(belief.values).E
        by_input, sources = [], []
        for name in plant.inputs:
            nudge = 1e-3 * (abs(belief.values[name]) or 1.0)
            moved = {**belief.values, name: belief.values[name] + nudge}
            if (change := _rows(replace(belief, values=moved), self.names)[0] - S).any():
                by_input.append(change / nudge)
                sources.append((plant.matrices(moved).E - E) / nudge)
        if by_input:
            slopes[:, : len(S)] = np.tensordot(np.linalg.pinv(sources), by_input, 1)
        return slopes

    def newton_step(self, at: Belief, S: Array, wanted: Array) -> tuple[Array, Array, bool]:
        """Of z and u towards S z = wanted, and whether a limit of u or a fold holds it back."""
        model, span = at.model, at.high - at.low
        least, most = at.low + MARGIN * span - at.u, at.high - MARGIN * span - at.u
        if not self.closed.all():
            z = np.linalg.solve(S, wanted)
            g, f = model.g(z)[self.closed], balance(model, z, at.u)[self.closed]
            du = np.clip(exact := np.linalg.lstsq(g, -f)[0], least, most)
            return z - at.z, du, bool((du != exact).any())

        F_inv = np.linalg.inv(slope(model, at.z, at.u))
        dz, Z = -F_inv @ balance(model, at.z, at.u), -F_inv @ model.g(at.z)
        S_u, miss = self.weight[:, None] * (S @ Z), self.weight * (wanted - S @ (at.z + dz))
        free, folded = np.linalg.solve(S_u, miss), False
        if (d := self.rising) is not None:
            z_d, loaded = Z @ d, np.where(model.P != 0, at.z, 1.0)
            second = d @ (model.J[1:] @ z_d) - model.P * z_d**2 / loaded**3
            if bend := -2 * self.weight[0] * (S[0] @ F_inv @ second):
                side, room = -np.sign(bend), S_u[0] @ d / abs(bend) - FOLD_MARGIN
                if folded := S_u[0] @ d <= 0 or side * (free @ d) > room:
                    free += (side * room - free @ d) * d
        du, pinned = np.clip(free, least, most), np.zeros(len(free), dtype=bool)
        while (more := (du != free) & ~pinned).any() and not (pinned := pinned | more).all():
            free = du.copy()
            free[~pinned] = np.linalg.lstsq(S_u[:, ~pinned], miss - S_u[:, pinned] @ du[pinned])[0]
            du = np.clip(free, least, most)
        du /= max(1.0, np.abs(du / span).max() / STRIDE)
        return dz + Z @ du, du, bool(folded or pinned.any())

    def nearest(self, start: Belief, S: Array, wanted: Array) -> tuple[Belief, bool] | None:
        """The equilibrium of the start's model nearest to S z = wanted, and whether it is there."""
        at, size, M = start, np.inf, mass(start.model)
        for _ in range(100):
            try:
                dz, du, held_back = self.newton_step(at, S, wanted)
            except np.linalg.LinAlgError:
                return None
            at, was_small = replace(at, z=at.z + dz, u=at.u + du), size < 1e-9
            size = max(np.abs(du).max(), np.sqrt(dz @ M @ dz / (start.z @ M @ start.z or 1.0)))
            if was_small and size < 1e-9:
                return at, not held_back
        return None


def _rows(belief: Belief, names: list[str]) -> tuple[Array, Array]:
    """S and r_0 for named states and outputs."""
    plant, z = belief.plant, belief.z
    sizes = 2.0 ** np.ceil(np.log2(np.abs(z) + 1))
    probes = np.zeros((len(plant.states), len(z) + 3))
    probes[belief.station.states] = np.column_stack([np.diag(sizes), z, 1.3 * sizes, 0 * z])
    with np.errstate(all="ignore"):
        named = dict(zip(plant.states, probes, strict=True))
        named |= plant.output_values(belief.values, probes)
        values = np.array([np.broadcast_to(named[name], len(z) + 3) for name in names])
        S, r_0 = (values[:, : len(z)] - values[:, -1:]) / sizes, values[:, -1]
        error = np.abs(S @ probes[belief.station.states] + r_0[:, None] - values).max(axis=1)
    for name, linear in zip(names, error <= 1e-9 * np.abs(values).max(axis=1), strict=True):
        if not linear:
            raise InputError(f"the set-point {name} is not linear in the states. Set a state.")
    return S, r_0
