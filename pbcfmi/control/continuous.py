"""The one form in which every continuous law is given."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.core.timing import Array
from pbcfmi.plants.model import Station

IDENTITY, TANH, CLIP = range(3)
"""The shapes of w."""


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
