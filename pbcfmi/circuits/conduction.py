"""Which diodes conduct in each interval, and whether averaging those intervals is right."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from pbcfmi.circuits.gates import Interval
from pbcfmi.circuits.network import DIODE, RESISTOR, SWITCH, Branch, Network, diode_line
from pbcfmi.circuits.numeric import Configuration, configuration, mass
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Vector
from pbcfmi.core.units import show

_POINTS, _REFITS = 16, 4
_LEAST_CURRENT = 1e-3
"""No diode's tangent is taken below this, in A."""
_OF_A_LOAD = 0.2
"""A resistor that takes this share of the power of all resistors is a load."""


class Valley(NamedTuple):
    """The least current of a diode over a period."""

    diode: str
    current: float
    by_state: Vector
    """How it moves with the averaged state."""


@dataclass(frozen=True)
class Operation:
    """A converter that has settled at some duty cycles, if its ripple is small."""

    network: Network
    p: Mapping[str, float]
    """The parameters, with each exponential diode's mean current while it conducts."""
    intervals: Sequence[Interval]
    shares: Vector
    closed: Sequence[frozenset[str]]
    """The switches and diodes that conduct in each interval."""

    @classmethod
    def of(
        cls,
        network: Network,
        p: Mapping[str, float],
        intervals: Sequence[Interval],
        duties: Mapping[str, float],
        refits: bool = True,
    ) -> "Operation":
        """Start with all diodes off, and flip the first that is wrong until none is."""
        shares = np.array([float(own.share.subs(duties)) for own in intervals])
        found = cls(network, p, intervals, shares, [own.on for own in intervals])
        for _ in range(_REFITS if refits else 1):
            for _ in range(50 + 10 * len(intervals) * len(network.of_kind(DIODE))):
                if not (wrong := next(found._wrong_diodes(), None)):
                    break
                closed = [
                    own ^ {wrong[1]} if k == wrong[0] else own for k, own in enumerate(found.closed)
                ]
                found = cls(network, found.p, intervals, shares, closed)
            else:
                raise InputError(
                    f"{wrong[1] if wrong else ''} neither conducts nor blocks for a whole "
                    "interval. If it is a clamp, name it in plant.ignore."
                )
            if refits:
                found = cls(network, {**found.p, **found.fitted}, intervals, shares, found.closed)
        return found

    @cached_property
    def configurations(self) -> list[Configuration]:
        return [configuration(self.network, self.p, own) for own in self.closed]

    @cached_property
    def z(self) -> Vector:
        """The state at which Σ w_q F_q (z, 1) = 0, followed by that 1."""
        F = np.tensordot(self.shares, [own.forces for own in self.configurations], 1)
        try:
            return np.append(np.linalg.solve(F[:, :-1], -F[:, -1]), 1.0)
        except np.linalg.LinAlgError:
            raise InputError(
                "it has no one steady state. Give each inductor a resistance."
            ) from None

    @property
    def fitted(self) -> dict[str, float]:
        """The mean current of each exponential diode while it conducts, by its parameter."""
        found = {}
        for k, diode in self._diodes():
            weights = np.abs(self.shares) * [diode.name in own for own in self.closed]
            if weights.any() and self.network.is_exponential(diode):
                mean = np.average(
                    [own.currents[k] @ self.z for own in self.configurations], weights=weights
                )
                found[f"{diode.name}_I"] = float(f"{max(mean, _LEAST_CURRENT):.4g}")
        return found

    @property
    def loads(self) -> list[Branch]:
        pairs = ((own.currents @ self.z, own.voltages @ self.z) for own in self.configurations)
        powers = zip(self.network.branches, self.shares @ [i * v for i, v in pairs], strict=True)
        own = {branch: power for branch, power in powers if branch.kind == RESISTOR}
        peak = max(np.abs(own.voltages @ self.z).max() for own in self.configurations)
        mean = self.shares @ [np.abs(own.voltages @ self.z) for own in self.configurations]
        has_voltage = dict(zip(self.network.branches, mean > 0.02 * peak, strict=True))
        return [b for b in own if own[b] >= _OF_A_LOAD * sum(own.values()) and has_voltage[b]]

    def waveforms(self, period: float) -> Array:
        """Return the exact periodic (z, 1), by interval and at equal steps through each."""
        M, steps = mass(self.network, self.p), []
        for share, own in zip(np.maximum(self.shares, 0), self.configurations, strict=True):
            rates = np.vstack([np.linalg.solve(M, own.forces), np.zeros(len(self.z))])
            steps.append(expm(rates * share * period / _POINTS))
        whole = np.eye(len(self.z))
        for step in steps:
            whole = np.linalg.matrix_power(step, _POINTS) @ whole
        first = np.linalg.lstsq(np.eye(len(M)) - whole[:-1, :-1], whole[:-1, -1], rcond=0)[0]
        found = np.empty((len(steps), _POINTS + 1, len(self.z)))
        for k, step in enumerate(steps):
            found[k, 0] = found[k - 1, -1] if k else np.append(first, 1.0)
            for point in range(_POINTS):
                found[k, point + 1] = step @ found[k, point]
        return found

    def valleys(self, period: float) -> list[Valley]:
        """In a dead time, a current that reverses only takes the leg's other diode."""
        found, waves = [], self.waveforms(period)
        for q in (
            q for q, own in enumerate(self.intervals) if not own.is_dead_time and self.shares[q] > 0
        ):
            for k, diode in self._diodes():
                if diode.name in self.closed[q]:
                    row = self.configurations[q].currents[k]
                    found.append(Valley(diode.name, float((waves[q, 1:] @ row).min()), row[:-1]))
        return found

    def refuse_large_swings(self, period: float) -> None:
        """Refuse a snubber, whose means can look right, and a shoot-through."""
        waves, states = self.waveforms(period)[..., :-1], self.network.states
        is_a_voltage = np.array([isinstance(own, str) for own in states.values()])
        peaks, swings = np.abs(waves).max(axis=(0, 1)), np.ptp(waves, axis=(0, 1))
        largest = max(
            np.abs(own.voltages @ self.z)[self._places("VC")].max(initial=0)
            for own in self.configurations
        )
        for k in np.flatnonzero(is_a_voltage & (swings > 0.5 * peaks) & (peaks > 0.05 * largest)):
            name = list(states.values())[k]
            raise InputError(
                f"{name} swings by more than half of its voltage in each period, so it has no mean "
                f'to speak of. If it is a snubber, add plant.ignore = ["{name}"]; a switched run '
                "still has it. A resonant converter cannot be averaged in this way."
            )
        inductors = max(
            peaks[~is_a_voltage].max(),
            *(np.abs(c.currents @ self.z)[self._places("L")].max() for c in self.configurations),
        )
        for share, own in zip(self.shares, self.configurations, strict=True):
            for j in self._places(SWITCH) if share > 0 else ():
                if abs(current := own.currents[j] @ self.z) > 10 * inductors:
                    raise InputError(
                        f"{self.network.branches[j].name} would carry {show(abs(current), 'A', 3)} "
                        "with no inductor in its loop, which is a short. Check the gates and the "
                        "direction of each diode."
                    )

    def refuse_wrong_means(self, period: float, states: Sequence[str]) -> None:
        waves = self.waveforms(period)[..., :-1]
        means = self.shares @ np.trapezoid(waves, axis=1) / _POINTS
        peaks = np.abs(waves).max(axis=(0, 1))
        for k, (name, owner) in enumerate(self.network.states.items()):
            like = [type(own) is type(owner) for own in self.network.states.values()]
            if name in states and abs(means[k] - self.z[k]) > 0.05 * max(
                peaks[k], 0.05 * peaks[like].max()
            ):
                unit = "V" if isinstance(owner, str) else "A"
                raise InputError(
                    f"{name} has a mean of {show(means[k], unit, 3)}, where the averaged model has "
                    f"{show(self.z[k], unit, 3)}, since the ripple is too large. Switch faster, or "
                    "run it with no controller."
                )

    def _wrong_diodes(self) -> Iterator[tuple[int, str]]:
        for q, (own, closed) in enumerate(zip(self.configurations, self.closed, strict=True)):
            for k, diode in self._diodes():
                if diode.name in closed:
                    is_wrong = own.currents[k] @ self.z < -1e-9
                else:
                    is_wrong = (
                        own.voltages[k] @ self.z > diode_line(self.network, diode, self.p)[0] + 1e-6
                    )
                if is_wrong:
                    yield q, diode.name

    def _diodes(self) -> list[tuple[int, Branch]]:
        return [(k, self.network.branches[k]) for k in self._places(DIODE)]

    def _places(self, kinds: str) -> list[int]:
        return [k for k, branch in enumerate(self.network.branches) if branch.kind in kinds]
