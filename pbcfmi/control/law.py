"""What a control law provides: its continuous form, and the parts and fields of its sampled one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from pbcfmi.base.settings import Settings
from pbcfmi.control.sampled.record import Part
from pbcfmi.plants.form import mass
from pbcfmi.plants.model import Plant, PortHamiltonian, Station
from pbcfmi.timing import Array, Values

IDENTITY, TANH, CLIP = range(3)
"""The shapes of w."""


@dataclass(frozen=True)
class Belief:
    """What one station's controller takes the plant to be, and where it wants it."""

    plant: Plant
    station: Station
    values: Values
    model: PortHamiltonian
    """With the station's own states and controls only, as are z and u."""
    z: Array
    u: Array
    low: Array
    high: Array

    @property
    def states(self) -> list[str]:
        return [list(self.plant.states)[k] for k in self.station.states]

    @property
    def controls(self) -> list[str]:
        return [list(self.plant.controls)[k] for k in self.station.controls]

    def value(self, name: str) -> float:
        return self.values[self.station.prefix + name]


def beliefs(plant: Plant, stations: Sequence[Station], values: Values) -> list[Belief]:
    """From the estimates and set-points in `values`."""
    model, z = plant.matrices(values), np.asarray(plant.reference(values, values), dtype=float)
    u, (low, high) = model.control(z), np.array(list(plant.controls.values())).T
    found = []
    for station in stations:
        i, j = np.array(station.states), np.array(station.controls)
        J = model.J[np.append(0, j + 1)[:, None, None], i[:, None], i]
        M, E = mass(model)[i[:, None], i], [model.E[i], *model.E_u[j[:, None], i]]
        own = PortHamiltonian(M, J, model.R[i[:, None], i], E, model.P[i])
        found.append(Belief(plant, station, values, own, z[i], u[j], low[j], high[j]))
    return found


@dataclass(frozen=True)
class Continuous:
    """Every law in one form, with states ξ:

    v     = v_0 + K (z − z*) + C ξ − D dz/dt,      u = w(v)
    dξ/dt = A ξ + B (z − z*) + H dz/dt + W (u − v) − Λ (w(C_s ξ) − u*)

    A row of `w` is (shape, lowest, highest, λ, u_0) for one control.
    """

    z: Array
    u: Array
    w: Array
    v_0: Array
    start: Array
    K: Array
    C: Array
    D: Array
    A: Array
    B: Array
    H: Array
    W: Array
    Lambda: Array
    C_s: Array

    @classmethod
    def of(cls, belief: Belief, w: Array, start: Array, **given: Array) -> "Continuous":
        """With zeros for all that is not given."""
        return cls(
            belief.z, belief.u, w, start=start, **_zeros(len(belief.z), len(w), len(start)) | given
        )

    @classmethod
    def join(
        cls, parts: Sequence["Continuous"], stations: Sequence[Station], n: int
    ) -> "Continuous":
        """The laws of all stations as one, on the plant's n states."""
        if len(parts) == 1 and len(parts[0].z) == n:
            return parts[0]
        m, ends = sum(len(p.u) for p in parts), np.cumsum([len(p.start) for p in parts])
        whole = _zeros(n, m, ends[-1]) | {
            "z": np.zeros(n),
            "u": np.zeros(m),
            "start": np.zeros(ends[-1]),
        }
        whole["w"] = np.zeros((m, 5))
        for part, station, end in zip(parts, stations, ends, strict=True):
            places = {
                "n": station.states,
                "m": station.controls,
                "q": range(end - len(part.start), end),
                "5": range(5),
            }
            for name, axes in _AXES.items():
                whole[name][np.ix_(*(places[axis] for axis in axes))] = getattr(part, name)
        return cls(**whole)

    def flat(self) -> Array:
        return np.concatenate([getattr(self, f.name).ravel() for f in fields(self)])

    def shape(self, v: Array) -> tuple[Array, Array]:
        """w(v) and its slope."""
        kind, low, high, steepness, u_0 = self.w.T
        half, tanh = (high - low) / 2, np.tanh(steepness * v - u_0)
        plain = np.where(kind == CLIP, np.clip(v, low, high), v)
        u = np.where(kind == TANH, half * tanh + (high + low) / 2, plain)
        return u, np.where(kind == TANH, half * steepness * (1 - tanh * tanh), plain == v)

    def unshape(self, u: Array) -> Array:
        """The v at which w gives u, for a u strictly within its limits."""
        kind, low, high, steepness, u_0 = self.w.T
        share = np.where(kind == TANH, (2 * u - high - low) / (high - low), 0.0)
        return np.where(kind == TANH, (np.arctanh(share) + u_0) / steepness, u)


_AXES = {"z": "n", "u": "m", "w": "m5", "v_0": "m", "start": "q", "K": "mn", "C": "mq", "D": "mn"}
_AXES |= {"A": "qq", "B": "qn", "H": "qn", "W": "qm", "Lambda": "qm", "C_s": "mq"}


def _zeros(n: int, m: int, q: int) -> dict[str, Array]:
    size = {"n": n, "m": m, "q": q}
    optional = {name: axes for name, axes in _AXES.items() if name not in ("z", "u", "w", "start")}
    return {name: np.zeros([size[axis] for axis in axes]) for name, axes in optional.items()}


@dataclass(frozen=True)
class Point:
    """One station at an equilibrium, in the terms of `Continuous`."""

    z: Array
    u: Array
    v: Array
    xi: Array


class Law(Settings):
    """The keys of a [controller] table are a law's fields."""

    logs: ClassVar[Mapping[str, str]] = {}
    """What its slave gives for each control, beside the control itself, and from which field."""

    def check(self, belief: Belief) -> None:
        """Refuse a plant or a reference that this law cannot serve."""

    def continuous(self, belief: Belief) -> Continuous:
        raise NotImplementedError

    def parts(self) -> list[Part]:
        """Its block diagram, in the order of evaluation."""
        raise NotImplementedError

    def fields(self, belief: Belief, delay: int) -> dict[str, Any]:
        """Of the parts' record: its settings and its first state. The rest are 0."""
        return {"n": len(belief.z), "m": len(belief.u), "low": belief.low, "high": belief.high}

    def design(self, belief: Belief) -> dict[str, Array]:
        """The fields that change with set-points and estimates."""
        raise NotImplementedError

    def at_rest(self, point: Point, delay: int) -> dict[str, Array]:
        """The fields that are its state, at an equilibrium."""
        raise NotImplementedError
