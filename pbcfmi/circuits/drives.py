"""When a switch is on, from the sources and resistors between the pulses and its gate."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbcfmi.circuits.devices import Drive, thresholds
from pbcfmi.circuits.spice.parts import GROUND, Part, Pulse
from pbcfmi.circuits.stage import SWITCHES
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.units import show

_SENSE_RESISTANCE = 1.0
"""A switch behind this resistance or less is taken to be on the rail itself, in Ω."""


class Window(NamedTuple):
    """A switch follows its pulse from `begins` to `ends`, in s. Outside that it is idle."""

    begins: float = 0.0
    ends: float = math.inf
    is_idle_on: bool = False


class Timing(NamedTuple):
    period: float
    phase: float
    duty: float
    window: Window


class Gate(NamedTuple):
    timing: Timing | bool
    """If the gate never changes, this says whether its switch is on."""
    drive: Drive
    doubts: Sequence[str] = ()


class Drivers:
    """All that is outside the power stage."""

    def __init__(self, parts: Sequence[Part], stage: Sequence[Part]) -> None:
        names = {part.name for part in stage}
        self._outside = [p for p in parts if p.name not in names and p.kind not in SWITCHES]
        self._stage, self._rails = stage, {GROUND: 0.0}
        self._stage_nodes = {node for part in stage for node in part.nodes} | {GROUND}
        for part in stage:
            if part.kind == "V" and GROUND in part.nodes:
                plus, minus = part.nodes
                sign = -1 if plus == GROUND else 1
                self._rails[minus if plus == GROUND else plus] = sign * (part.value or 0.0)

    def gate_of(self, switch: Part) -> Gate:
        parts, capacitors = self._feeding(switch.controls)
        sources = [part for part in parts if part.pulse]
        if len(sources) > 1:
            raise InputError(f"its gate follows both {sources[0].name} and {sources[1].name}.")
        with about("its model"):
            sign, turning_on, turning_off = thresholds(switch)
        network = _Network(switch, parts, self._stage_nodes, self._rails_at(switch))
        levels = sources[0].pulse[:2] if sources and sources[0].pulse else (0.0, 0.0)
        network.refuse_a_comparator(levels)

        # A high-side switch carries its own source from 0 to the supply as it turns on.
        supply = max(self._rails.values())
        idle, active = (sign * network.voltage(level, supply / 2) for level in levels)
        voltage = sign * network.voltage(levels[active >= idle], supply)
        if max(sign * network.voltage(x, 0.0) for x in levels) > turning_on >= voltage:
            raise InputError("its drive does not rise above the supply, so it is no switch.")
        drive = Drive(voltage, network.resistance(switch.controls))
        doubts = [doubt for part in parts for doubt in part.doubts]
        if min(idle, active) >= turning_off or max(idle, active) <= turning_on:
            return Gate(max(idle, active) > turning_on, drive, doubts)

        def at_the_gate(fraction: float) -> float:
            level = levels[0] + fraction * (levels[1] - levels[0])
            return sign * network.voltage(level, supply / 2)

        timing = _timing(sources[0], at_the_gate, turning_on, turning_off)
        doubts += _about_delays(capacitors, network, timing.period)
        return Gate(timing, drive, doubts)

    def _feeding(self, controls: Sequence[str]) -> tuple[list[Part], list[Part]]:
        """Return the parts that lead to these nodes, and apart from them the capacitors."""
        parts, nodes = list[Part](), set(controls) - self._stage_nodes
        for part in itertools.chain.from_iterable(itertools.repeat(self._outside, 8)):
            if part.kind != "C" and nodes.intersection(part.nodes) and part not in parts:
                parts.append(part)
                nodes |= {*part.nodes, *part.controls} - self._stage_nodes
        for part in parts:
            if part.kind not in "RVE" or (part.value is None and not (part.pulse or part.formula)):
                reason = f" ({part.problem.rstrip('.')})" if part.problem else ""
                raise InputError(
                    f"its gate comes from {part.name}{reason}, and not straight from a PULSE."
                )
        return parts, [p for p in self._outside if p.kind == "C" and nodes.intersection(p.nodes)]

    def _rails_at(self, switch: Part) -> dict[str, float]:
        """Return the known potentials, with that of its source if a sense resistor holds it."""
        rails, source = dict(self._rails), switch.controls[1]
        for part in self._stage:
            is_small = part.kind == "R" and (part.value or 0.0) <= _SENSE_RESISTANCE
            if is_small and source in part.nodes and source in switch.nodes:
                ends = [self._rails[node] for node in part.nodes if node in self._rails]
                rails |= {source: ends[0]} if ends else {}
        return rails


class _Network:
    """The equations A x = b of one gate's driver, in its potentials and its currents."""

    def __init__(
        self, switch: Part, parts: list[Part], of_the_stage: set[str], rails: dict[str, float]
    ) -> None:
        self._switch, self._parts, self._rails = switch, parts, rails
        self._nodes = list({n: 0 for p in (switch, *parts) for n in (*p.nodes, *p.controls)})
        self._held = [node for node in self._nodes if node in of_the_stage]
        self._size = len(self._nodes) + len(parts)
        A = np.zeros((self._size, self._size))
        for row, part in enumerate(parts, len(self._nodes)):
            A[row] = A[:, row] = self._across(part.nodes)
            if part.kind == "R":
                A[row, row] = -(part.value or 0.0) / part.in_parallel
            elif part.kind == "V":
                A[row, row] = -part.settings.get("rser", 0.0)
            elif not part.formula:
                A[row] -= (part.value or 0.0) * self._across(part.controls)
        for row in map(self._nodes.index, self._held):
            A[row] = np.eye(self._size)[row]
        # A driver may float as a whole, so only the voltage between the pins need be decided.
        self._inverse, gate = np.linalg.pinv(A), self._across(switch.controls)
        if not np.allclose(gate @ self._inverse @ A, gate, atol=1e-6):
            raise InputError("nothing drives its gate.")

    def voltage(self, pulse: float, others: float) -> float:
        """Return that at the gate. `others` is the potential of the power stage's free nodes."""
        b, first = np.zeros(self._size), len(self._nodes)
        for node in self._held:
            b[self._nodes.index(node)] = self._rails.get(node, others)
        for row, part in enumerate(self._parts, first):
            if part.kind == "V":
                b[row] = pulse if part.pulse else part.value
        formulas = {row: p.formula for row, p in enumerate(self._parts, first) if p.formula}
        for _ in formulas:  # each pass settles one more in a chain of them
            potentials = dict(zip(self._nodes, (self._inverse @ b).tolist(), strict=False))
            b[list(formulas)] = [formula.at(potentials) for formula in formulas.values()]
        return float(f"{self._across(self._switch.controls) @ self._inverse @ b:.12g}")

    def resistance(self, ends: Sequence[str]) -> float:
        """Return the resistance that is seen between two nodes."""
        across = self._across([node if node not in self._held else "" for node in ends])
        return float(abs(across @ self._inverse @ across))

    def refuse_a_comparator(self, levels: Sequence[float]) -> None:
        """The gate may return to the switch's own source, but may follow no other free node."""
        read = {node for part in (self._switch, *self._parts) for node in part.controls}
        used = read.union(*(part.nodes for part in self._parts))
        free = [node for node in self._held if node in used and node not in self._rails]
        others = [node for node in free if node not in self._switch.nodes]
        moves = any(
            abs(self.voltage(level, potential) - self.voltage(level, 0.0)) > 1e-6
            for level in levels
            for potential in (-1e3, 1e3)
        )
        if len(free) > 1 or (free and not self._parts) or (others and moves):
            raise InputError(f"its gate follows the node {(others or free)[0]} of the power stage.")

    def _across(self, ends: Sequence[str]) -> Vector:
        row = np.zeros(self._size)
        for node, sign in zip(ends, (1, -1), strict=True):
            if node in self._nodes:
                row[self._nodes.index(node)] += sign
        return row


def _timing(
    source: Part, at_the_gate: Callable[[float], float], turning_on: float, turning_off: float
) -> Timing:
    """`at_the_gate` takes the pulse's level, from 0 for its first to 1 for its second."""
    assert isinstance(source.pulse, Pulse)
    _, _, delay, rise, fall, width, period, cycles = source.pulse
    if not rise + width + fall > 0 or min(rise, fall, width) < 0 or rise + width > period * 1.001:
        raise InputError(f"the pulse of {source.name} does not fit into its period.")
    changes = np.diff([at_the_gate(fraction) for fraction in np.linspace(0, 1, 33)])
    if changes.min() < -1e-6 and changes.max() > 1e-6:
        raise InputError(f"its gate switches more than once on an edge of {source.name}.")

    def crossing(threshold: float) -> float:
        low, high = 0.0, 1.0
        while high - low > 1e-12:
            middle = (low + high) / 2
            has_passed = (at_the_gate(middle) > threshold) != is_idle_on
            low, high = (low, middle) if has_passed else (middle, high)
        return round(high, 9)

    is_idle_on = at_the_gate(0.0) > at_the_gate(1.0)
    leaving, returning = (turning_off, turning_on) if is_idle_on else (turning_on, turning_off)
    start = delay + rise * crossing(leaving)
    # The next period cuts off an edge that is not yet over, as that of a sawtooth may be.
    end = delay + min(rise + width + fall * (1 - crossing(returning)), period)
    on, off = (end, start + period) if is_idle_on else (start, end)
    window = Window(start, end + (cycles - 1) * period, is_idle_on)
    return Timing(period, on / period % 1, (off - on) / period, window)


def _about_delays(capacitors: Sequence[Part], network: _Network, period: float) -> list[str]:
    delays = {part.label: (part.value or 0) * network.resistance(part.nodes) for part in capacitors}
    return [
        f"{label} slows a gate by about {show(delay, 's', 2)}, which is left out of its duty cycle."
        for label, delay in delays.items()
        if delay > 0.005 * period
    ]
