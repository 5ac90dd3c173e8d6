"""How a state or an output follows from the state, as a controller takes it: S z + r_0."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pbcfmi.control.nominal.model import Nominal
from pbcfmi.core.arrays import Array, Matrix, Values, Vector
from pbcfmi.plants.model import f_for_rows, per_mass, state_scales
from pbcfmi.plants.plant import model_of, signal_jacobians, signal_values

_PROBES = 6


@dataclass(frozen=True)
class SignalForm:
    """In a steady state, the signal is S z + r_0."""

    S: Vector
    r_0: float = 0.0
    is_linear: bool = True
    """Whether that holds at every state. If not, it is the tangent at the first operating point."""
    esr_time: float | None = None
    """A capacitor's terminal voltage is v + τ dv/dt, whatever the load is. This is τ = ESR · C."""
    depends_on: frozenset[str] = frozenset()
    """The parameters, inputs and controls that S and r_0 change with."""

    @classmethod
    def of(cls, nominal: Nominal, name: str) -> Self:
        identity = np.eye(len(nominal.z_star))
        if name in nominal.states:
            return cls(identity[nominal.states.index(name)])
        with np.errstate(all="ignore"):
            if terminal := _as_a_terminal_voltage(nominal, name):
                return cls(identity[terminal[0]], esr_time=terminal[1])
            depends_on = frozenset(_what_moves_it(nominal, name))
        (S,), (r_0,), (is_linear,) = linear_rows(nominal, [name])
        if is_linear and depends_on.isdisjoint(nominal.controls):
            return cls(S, r_0, depends_on=depends_on)
        return cls(*_tangent(nominal, name), is_linear=False, depends_on=depends_on)

    @property
    def state(self) -> int | None:
        """The state that it equals in a steady state, if there is one."""
        is_one = self.is_linear and not (self.r_0 or self.depends_on) and self.S.max() == 1
        return int(self.S.argmax()) if is_one and np.count_nonzero(self.S) == 1 else None


def linear_rows(nominal: Nominal, names: list[str]) -> tuple[Matrix, Vector, Array]:
    """Return S and r_0 by probing signals along each state, and whether each is indeed linear."""
    plant, z = nominal.plant, nominal.z_star
    if set(names) <= set(nominal.states):
        S = np.eye(len(z))[[nominal.states.index(name) for name in names]]
        return S, np.zeros(len(names)), np.ones(len(names), dtype=bool)
    sizes = 2.0 ** np.ceil(np.log2(np.abs(z) + 1))
    # Two more probes test that the signals are linear, and the last one gives their offsets.
    probes, u = np.zeros((len(plant.states), len(z) + 3)), np.zeros(len(plant.controls))
    states, controls = nominal.places
    probes[states] = np.column_stack([np.diag(sizes), z, 1.3 * sizes, 0 * z])
    u[controls] = nominal.u_star
    with np.errstate(all="ignore"):
        values = signal_values(plant, names, nominal.values, probes, u)
        S, r_0 = (values[:, : len(z)] - values[:, -1:]) / sizes, values[:, -1]
        error = np.abs(S @ probes[states] + r_0[:, None] - values).max(axis=1)
    return S, r_0, error <= 1e-9 * np.abs(values).max(axis=1)


def perturbed(values: Values, *names: str) -> Values:
    return {**values, **{name: values[name] + 1e-3 * (abs(values[name]) or 1.0) for name in names}}


def _probes(nominal: Nominal) -> tuple[Matrix, Matrix]:
    """Return columns of states and of controls around the operating point."""
    draw, z, u = np.random.default_rng(0), nominal.z_star, nominal.u_star
    reach = np.minimum(state_scales(nominal.model, z), np.abs(z).max() or 1.0)
    dz = 0.05 * reach * draw.uniform(-1, 1, (_PROBES, len(z)))
    du = 0.05 * (nominal.high - nominal.low) * draw.uniform(-1, 1, (_PROBES, len(u)))
    return (z + dz).T, (u + du).T


def _as_a_terminal_voltage(nominal: Nominal, name: str) -> tuple[int, float] | None:
    """Return the state v and the τ with which the output is v + τ dv/dt, if there are any."""
    plant, (z, u), excesses, rates = nominal.plant, _probes(nominal), [], []
    for p in (nominal.values, perturbed(nominal.values, *plant.inputs)):
        model = model_of(plant, p)
        excesses.append(signal_values(plant, [name], p, z, u) - z)
        rates.append(per_mass(model, f_for_rows(model, z.T, u.T).T))
    for k, (excess, rate) in enumerate(zip(np.hstack(excesses), np.hstack(rates), strict=True)):
        tau = excess @ rate / (rate @ rate)
        fits = np.abs(excess - tau * rate).max() <= 1e-11 * np.abs(z[k]).max()
        if fits and tau >= 0 and plant.outputs[name] == plant.states[nominal.states[k]]:
            return k, float(tau)
    return None


def _what_moves_it(nominal: Nominal, name: str) -> Iterator[str]:
    plant, (z, u), values = nominal.plant, _probes(nominal), nominal.values
    before = signal_values(plant, [name], values, z, u)

    def differs(p: Values, u: Matrix) -> bool:
        change = signal_values(plant, [name], p, z, u) - before
        return bool(np.abs(change).max() > 1e-12 * np.abs(before).max())

    yield from (n for n in (*plant.parameters, *plant.inputs) if differs(perturbed(values, n), u))
    for control, du in zip(nominal.controls, np.eye(len(u)), strict=True):
        if differs(values, u + 1e-3 * du[:, None]):
            yield control


def _tangent(nominal: Nominal, name: str) -> tuple[Vector, float]:
    """Between equilibria, F δz + g δu = 0. That turns a change with u into one with z."""
    at = nominal.values, nominal.z_star, nominal.u_star
    (by_z,), (by_u,) = signal_jacobians(nominal.plant, [name], *at)
    F, g = nominal.model.jacobians(nominal.z_star, nominal.u_star)
    S = by_z - by_u @ np.linalg.lstsq(g, F)[0]
    return S, float(signal_values(nominal.plant, [name], *at)[0] - S @ nominal.z_star)
