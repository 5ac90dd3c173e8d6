"""Which diodes conduct in each interval, and whether averaging those intervals is right."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.circuits.gates import Interval
from pbcfmi.circuits.network import DIODE, LOAD, RESISTOR, SWITCH, Branch, Network, diode_line
from pbcfmi.circuits.numeric import Configuration, configuration, mass, voltage_name
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show

_POINTS, _REFITS, _MOST_TURNS = 16, 4, 40
_LEAST_CURRENT = 1e-3
"""No diode's tangent is taken below this, in A."""
_OF_A_LOAD = 0.2
"""A resistor that takes this fraction of the power of all resistors is a load."""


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
    fractions: Vector
    closed: Sequence[frozenset[str]]
    """The switches and diodes that conduct in each interval."""
    period: float | None

    @classmethod
    def of(
        cls,
        network: Network,
        p: Mapping[str, float],
        intervals: Sequence[Interval],
        duties: Mapping[str, float],
        period: float | None,
        refits: bool = True,
    ) -> "Operation":
        """Find the diodes that conduct, and the tangents to the curved parts, in turn."""
        fractions = np.array([float(interval.fraction(duties)) for interval in intervals])
        closed = [interval.on for interval in intervals]
        operation = cls(network, network.with_banks(p), intervals, fractions, closed, period)
        for turn in range(_MOST_TURNS):
            operation = operation._with_the_right_diodes()
            tangents = operation.fitted if refits and turn < _REFITS else {}
            for k in operation._places(LOAD):
                tangents[voltage_name(network.branches[k])] = operation.mean_voltages[k]
            if all(math.isclose(operation.p.get(n, math.nan), x) for n, x in tangents.items()):
                return operation
            operation = replace(operation, p={**operation.p, **tangents})
        loads = " and ".join(branch.name for branch in network.of_kind(LOAD))
        raise InputError(
            f"it has no steady state, since it cannot supply {loads}. Lower that load."
        )

    def _with_the_right_diodes(self) -> "Operation":
        """Flip the first diode that is wrong, until none is."""
        operation = self
        for _ in range(50 + 10 * len(self.intervals) * len(self._diodes())):
            if not (wrong := next(operation._wrong_diodes(), None)):
                return operation
            (q, name), closed = wrong, list(operation.closed)
            closed[q] ^= {name}
            operation = replace(operation, closed=closed)
        raise InputError(
            f"{name} neither conducts nor blocks for a whole interval. If it is a clamp, name it "
            "in plant.ignore."
        )

    @cached_property
    def configurations(self) -> list[Configuration]:
        distinct = {
            closed: configuration(self.network, self.p, closed) for closed in {*self.closed}
        }
        return [distinct[closed] for closed in self.closed]

    @property
    def mean_forces(self) -> Matrix:
        """Σ w_q F_q, which gives M dz/dt from (z, 1)."""
        return np.tensordot(self.fractions, [each.forces for each in self.configurations], 1)

    @cached_property
    def z(self) -> Vector:
        """The state at which Σ w_q F_q (z, 1) = 0, followed by that 1."""
        F = self.mean_forces
        try:
            return np.append(np.linalg.solve(F[:, :-1], -F[:, -1]), 1.0)
        except np.linalg.LinAlgError:
            raise InputError(
                "it has no one steady state. Give each inductor a resistance."
            ) from None

    @property
    def mean_voltages(self) -> Vector:
        return self.fractions @ np.array([each.voltages @ self.z for each in self.configurations])

    @property
    def fitted(self) -> dict[str, float]:
        """The current at which each exponential diode's tangent is taken, by its parameter.

        It is the mean while the diode conducts. At light load the ripple gives it instead.
        """
        currents = {}
        for k, diode in self._diodes():
            weights = np.abs(self.fractions) * [diode.name in closed for closed in self.closed]
            if weights.any() and self.network.is_exponential(diode):
                row = np.average([c.currents[k] for c in self.configurations], 0, weights)
                ripple = np.ptp(self.waveforms @ row) if self.period else 0.0
                current = max(row @ self.z, ripple / 2, _LEAST_CURRENT)
                currents[f"{diode.name}_I"] = float(f"{current:.4g}")
        return currents

    @cached_property
    def powers(self) -> Vector:
        """The mean power that each branch takes."""
        each = ((c.voltages @ self.z) * (c.currents @ self.z) for c in self.configurations)
        return self.fractions @ np.array(list(each))

    @property
    def loads(self) -> list[Branch]:
        """The resistors that take much of the power, and have more than a sense voltage."""
        voltages = np.array([each.voltages @ self.z for each in self.configurations])
        is_large = self.powers >= _OF_A_LOAD * self.powers[self._places(RESISTOR + LOAD)].sum()
        has_voltage = self.fractions @ np.abs(voltages) > 0.02 * np.abs(voltages).max()
        places = (k for k in self._places(RESISTOR) if is_large[k] and has_voltage[k])
        return [self.network.branches[k] for k in places]

    def overloads(self) -> dict[str, float]:
        """Return each switch's current, as a fraction of what its drive lets it carry."""
        currents = np.abs([each.currents @ self.z for each in self.configurations])
        switches = {k: self.network.branches[k] for k in self._places(SWITCH)}
        return {
            switch.name: currents[self.fractions > 0, k].max() / (switch.most_current or math.inf)
            for k, switch in switches.items()
        }

    def refuse_saturation(self) -> None:
        for name, overload in self.overloads().items():
            if overload > 1:
                raise InputError(
                    f"{name} is not fully on, since its drive is too weak for its current. Drive "
                    f'it harder, or give plant.models.{name} = "SW(Ron=10m)".'
                )

    @cached_property
    def waveforms(self) -> Array:
        """The exact periodic (z, 1), by interval and at equal steps through each."""
        assert self.period
        M, steps, period = mass(self.network, self.p), [], self.period
        for fraction, circuit in zip(
            np.maximum(self.fractions, 0), self.configurations, strict=True
        ):
            rates = np.vstack([np.linalg.solve(M, circuit.forces), np.zeros(len(self.z))])
            steps.append(scipy.linalg.expm(rates * fraction * period / _POINTS))
        whole = np.eye(len(self.z))
        for step in steps:
            whole = np.linalg.matrix_power(step, _POINTS) @ whole
        first = np.linalg.lstsq(np.eye(len(M)) - whole[:-1, :-1], whole[:-1, -1], rcond=0)[0]
        waves = np.empty((len(steps), _POINTS + 1, len(self.z)))
        for k, step in enumerate(steps):
            waves[k, 0] = waves[k - 1, -1] if k else np.append(first, 1.0)
            for point in range(_POINTS):
                waves[k, point + 1] = step @ waves[k, point]
        return waves

    def valleys(self) -> list[Valley]:
        """In a dead time, a current that reverses only takes the leg's other diode."""
        valleys, waves = [], self.waveforms
        for q in (
            q
            for q, interval in enumerate(self.intervals)
            if not interval.is_dead_time and self.fractions[q] > 0
        ):
            for k, diode in self._diodes():
                if diode.name in self.closed[q]:
                    row = self.configurations[q].currents[k]
                    valleys.append(Valley(diode.name, float((waves[q, 1:] @ row).min()), row[:-1]))
        return valleys

    def refuse_large_swings(self) -> None:
        """Refuse a snubber, whose means can look right, and a shoot-through."""
        waves, states = self.waveforms[..., :-1], self.network.states
        is_a_voltage = np.array([isinstance(owner, str) for owner in states.values()])
        peaks, swings = np.abs(waves).max(axis=(0, 1)), np.ptp(waves, axis=(0, 1))
        largest = max(
            np.abs(circuit.voltages @ self.z)[self._places("VC")].max(initial=0)
            for circuit in self.configurations
        )
        if (is_a_snubber := is_a_voltage & (swings > 0.5 * peaks) & (peaks > 0.05 * largest)).any():
            name = list(states.values())[is_a_snubber.argmax()]
            raise InputError(
                f"{name} swings by more than half of its voltage in each period, so it has no mean "
                f'to speak of. If it is a snubber, add plant.ignore = ["{name}"]; a switched run '
                "still has it. A resonant converter cannot be averaged in this way."
            )
        inductors = max(
            peaks[~is_a_voltage].max(),
            *(np.abs(c.currents @ self.z)[self._places("L")].max() for c in self.configurations),
        )
        for circuit in itertools.compress(self.configurations, self.fractions > 0):
            for j in self._places(SWITCH):
                if abs(current := circuit.currents[j] @ self.z) > 10 * inductors:
                    raise InputError(
                        f"{self.network.branches[j].name} would carry {show(abs(current), 'A', 3)} "
                        "with no inductor in its loop, which is a short. Check the gates and the "
                        "direction of each diode."
                    )

    def refuse_wrong_means(self, states: Sequence[str]) -> None:
        waves = self.waveforms[..., :-1]
        means = self.fractions @ np.trapezoid(waves, axis=1) / _POINTS
        peaks = np.abs(waves).max(axis=(0, 1))
        for k, (name, owner) in enumerate(self.network.states.items()):
            like = [type(other) is type(owner) for other in self.network.states.values()]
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
        for q, (circuit, closed) in enumerate(zip(self.configurations, self.closed, strict=True)):
            for k, diode in self._diodes():
                if diode.name in closed:
                    is_wrong = circuit.currents[k] @ self.z < -1e-9
                else:
                    is_wrong = (
                        circuit.voltages[k] @ self.z
                        > diode_line(self.network, diode, self.p)[0] + 1e-6
                    )
                if is_wrong:
                    yield q, diode.name

    def _diodes(self) -> list[tuple[int, Branch]]:
        return [(k, self.network.branches[k]) for k in self._places(DIODE)]

    def _places(self, kinds: str) -> list[int]:
        return [k for k, branch in enumerate(self.network.branches) if branch.kind in kinds]
