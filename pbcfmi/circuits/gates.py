"""Which control drives each switch, from the pulses of the netlist or as the scenario says."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.cluster.hierarchy import DisjointSet

from pbcfmi.circuits.devices import thresholds
from pbcfmi.circuits.spice.parts import GROUND, Part
from pbcfmi.circuits.stage import SWITCHES
from pbcfmi.core.errors import InputError, about

_MEETING = 0.05
"""Two switches can be a leg if their edges meet within this fraction of the period."""
_USUAL_DUTY, _USUAL_DRIVE = 0.3, 10.0


@dataclass(frozen=True)
class Control:
    """One duty cycle. Its times are fractions of the period."""

    name: str
    duty: float
    phase: float
    """When its switches turn on."""
    switches: tuple[str, ...]
    complements: tuple[str, ...] = ()
    dead_before: float = 0.0
    """The dead time before the switches turn on."""
    dead_after: float = 0.0


class Interval(NamedTuple):
    """A part of the period, in which no gate changes."""

    share: sympy.Expr
    """Its fraction of the period, as a formula of the controls."""
    on: frozenset[str]
    is_dead_time: bool


@dataclass(frozen=True)
class Gates:
    period: float | None
    """In s. It is None if the netlist has no pulse for it."""
    controls: tuple[Control, ...]
    always_on: frozenset[str]
    drives: Mapping[str, float]
    """The voltage that holds each switch on."""

    def intervals(self, duties: Sequence[float]) -> list[Interval]:
        """Return the intervals, with the edges in the order that they have at these duty cycles."""
        edges: list[tuple[sympy.Expr, tuple[str, ...], bool]] = []
        for own in self.controls:
            phase, before, after = map(_exact, (own.phase, own.dead_before, own.dead_after))
            end = phase + sympy.Symbol(own.name)
            edges += [(phase - before, own.complements, False), (phase, own.switches, True)]
            edges += [(end, own.switches, False), (end + after, own.complements, True)]
        at = {
            sympy.Symbol(own.name): _exact(u) for own, u in zip(self.controls, duties, strict=True)
        }
        first = _exact(self.controls[0].phase)
        edges = [(t - sympy.floor(t.subs(at) - first), *rest) for t, *rest in edges]  # type: ignore[misc]
        edges.sort(key=lambda edge: edge[0].subs(at))

        on, found = set(self.always_on), []
        following = [*(edge[0] for edge in edges[1:]), edges[0][0] + 1]
        for turn in range(2):  # the first turn finds what is on as a period begins
            for (start, names, turns_on), end in zip(edges, following, strict=True):
                on = on | set(names) if turns_on else on - set(names)
                legs = (own.switches + own.complements for own in self.controls if own.complements)
                if turn and end - start != 0:
                    found.append(
                        Interval(end - start, frozenset(on), any(map(on.isdisjoint, legs)))
                    )
        return found


class _Pulse(NamedTuple):
    period: float
    phase: float
    duty: float


def find_gates(parts: Sequence[Part], stage: Sequence[Part], given: Mapping[str, str]) -> Gates:
    """`given` has "u", "1 - u", "u_2", "on" or "off" for some switches, and then for all."""
    switches, network = [p for p in stage if p.kind in SWITCHES], _GateNetwork(parts, stage)
    drives, pulses, always_on = {}, {}, set()
    for switch in switches:
        try:
            pulse, drives[switch.name] = network.drive_of(switch)
        except InputError as error:
            if switch.name not in given:
                raise InputError(
                    f"{switch.name}: {error} Say what drives each switch, as in "
                    f'plant.gates = {{ {switch.name} = "u" }}.'
                ) from None
            pulse, drives[switch.name] = False, _USUAL_DRIVE
        if isinstance(pulse, _Pulse):
            pulses[switch.name] = pulse
        elif given.get(switch.name, "on" if pulse else "off").strip() == "on":
            always_on.add(switch.name)
        if switch.name in given and not pulse:
            drives[switch.name] = _USUAL_DRIVE

    period = next((pulse.period for pulse in pulses.values()), None)
    if given:
        for name in (name for name in pulses if name not in given):
            raise InputError(f"plant.gates.{name}: is missing. Name every switch that has a pulse.")
        always_on |= {name for name, text in given.items() if text.strip() == "on"}
        controls = _as_given(given, pulses)
    else:
        for name in (n for n, own in pulses.items() if abs(own.period / (period or 1) - 1) > 1e-6):
            raise InputError(
                f"{name} has another period than {next(iter(pulses))}. If it switches a load, "
                'give it as "on" or "off" in plant.gates, and change the load by an event.'
            )
        controls = _from_pulses(pulses, stage)
    if not controls:
        raise InputError(
            f"no pulse turns {switches[0].name} on and off. Say what drives each switch, as in "
            f'plant.gates = {{ {switches[0].name} = "u" }}.'
        )
    return Gates(period, tuple(controls), frozenset(always_on), drives)


def _as_given(given: Mapping[str, str], pulses: Mapping[str, _Pulse]) -> list[Control]:
    found: dict[str, tuple[list[str], list[str]]] = {}
    for switch, text in given.items():
        if text.strip() in ("on", "off"):
            continue
        if not (match := re.fullmatch(r"\s*(1\s*[-−]\s*)?(u(?:_[1-9])?)\s*", text)):
            raise InputError(
                f'plant.gates.{switch}: {text!r} is no gate. Write "u", "1 - u", "u_1", "1 - u_2" '
                'and so on, or "on" or "off".'
            )
        found.setdefault(match[2], ([], []))[bool(match[1])].append(switch)
    controls = []
    for k, (name, (switches, complements)) in enumerate(sorted(found.items())):
        pulse = next((pulses[own] for own in switches if own in pulses), None)
        duty, phase = (pulse.duty, pulse.phase) if pulse else (_USUAL_DUTY, k / len(found))
        controls.append(Control(name, duty, phase, tuple(switches), tuple(complements)))
    return controls


def _from_pulses(pulses: Mapping[str, _Pulse], stage: Sequence[Part]) -> list[Control]:
    groups: dict[tuple[float, float], list[str]] = {}
    for name, pulse in pulses.items():
        groups.setdefault((round(pulse.phase, 6), round(pulse.duty, 6)), []).append(name)
    pending = [Control("u", duty, phase, tuple(own)) for (phase, duty), own in groups.items()]
    controls = []
    while pending:
        leader = pending.pop(0)
        for other in pending:
            after = _centred(other.phase - leader.phase - leader.duty)
            before = _centred(leader.phase - other.phase - other.duty)
            meets = max(abs(before), abs(after)) <= _MEETING
            if meets and _is_a_short(stage, {*leader.switches, *other.switches}):
                if min(before, after) < -2e-6:
                    raise InputError(
                        f"{leader.switches[0]} and {other.switches[0]} are on together for "
                        f"{-100 * min(before, after):.2g} % of the period, which is a short. Give "
                        'them a dead time, or give them as "u" and "1 - u" in plant.gates.'
                    )
                dead = (round(x, 6) if x > 2e-6 else 0.0 for x in (before, after))
                leader = Control(
                    "u", leader.duty, leader.phase, leader.switches, other.switches, *dead
                )
                pending.remove(other)
                break
        _refuse_two_phases_as_one(leader, stage)
        controls.append(leader)
    if len(controls) == 1:
        return controls
    return [replace(own, name=f"u_{k}") for k, own in enumerate(controls, 1)]


def _refuse_two_phases_as_one(control: Control, stage: Sequence[Part]) -> None:
    """Refuse pulses at half duty that fit both a full bridge and two synchronous phases."""
    places = {frozenset(part.nodes) for part in stage if part.name in control.switches}
    has_two_inductors = sum(part.kind == "L" for part in stage) > 1
    is_a_half = abs(control.duty - 0.5) <= _MEETING
    if control.complements and len(places) > 1 and has_two_inductors and is_a_half:
        raise InputError(
            f"{' and '.join(control.switches)} switch together at half duty, as in a full bridge "
            'and in two phases alike. Say which in plant.gates, with "u_1", "1 - u_1" and so on.'
        )


def _is_a_short(stage: Sequence[Part], on: set[str]) -> bool:
    """Return whether these switches close a loop that has no inductor.

    Timing alone would take two phases at a duty cycle of ½ for one leg.
    """
    joined = DisjointSet(node for part in stage for node in part.nodes)
    for part in (part for part in stage if part.kind in "RCV"):
        joined.merge(*part.nodes)
    return not all(joined.merge(*part.nodes) for part in stage if part.name in on)


def _centred(fraction: float) -> float:
    return (fraction + 0.5) % 1 - 0.5


def _exact(x: float) -> sympy.Expr:
    return sympy.Rational(f"{x:.6f}")


class _GateNetwork:
    """The sources, amplifiers and resistors between the pulses and the gates."""

    def __init__(self, parts: Sequence[Part], stage: Sequence[Part]) -> None:
        names = {part.name for part in stage}
        self._outside = [part for part in parts if part.name not in names and part.kind != "C"]
        self._stage_nodes = {node for part in stage for node in part.nodes} | {GROUND}
        self._fixed = {GROUND: 0.0}
        for part in (part for part in stage if part.kind == "V" and GROUND in part.nodes):
            plus, minus = part.nodes
            self._fixed[minus if plus == GROUND else plus] = (part.value or 0) * (-1) ** (
                plus == GROUND
            )

    def drive_of(self, switch: Part) -> tuple[_Pulse | bool, float]:
        """Return its timing, or whether it is always on, and the voltage that holds it on."""
        parts = self._feeding(switch.controls)
        for part in (
            own for own in parts if own.kind not in "RVE" or (own.value is None and not own.pulse)
        ):
            raise InputError(f"its gate comes from {part.name}, and not straight from a PULSE.")
        sources = [part for part in parts if part.pulse]
        pins = {*switch.controls, *(n for part in parts for n in (*part.nodes, *part.controls))}
        # Its own source may be the gate's return. Any other free node would make it a comparator.
        free = sorted(pins & self._stage_nodes - self._fixed.keys())
        if len(free) > 1 or (free and not sources and not parts):
            raise InputError(f"its gate follows the node {free[0]} of the power stage.")
        if len(sources) > 1:
            raise InputError(f"its gate follows both {sources[0].name} and {sources[1].name}.")
        with about("its model"):
            sign, turning_on, turning_off = thresholds(switch)
        first, second, delay, rise, fall, width, period = sources[0].pulse if sources else [0.0] * 7

        # A node of the power stage is at the supply while a high-side switch is on.
        supply = max(self._fixed.values())
        idle, active = (sign * self._voltage(switch, parts, own, 0.0) for own in (first, second))
        drive = sign * self._voltage(switch, parts, first if idle > active else second, supply)
        if max(idle, active) > turning_on >= drive:
            raise InputError("its drive does not rise above the supply, so it is no switch.")
        if min(idle, active) >= turning_off or max(idle, active) <= turning_on:
            return max(idle, active) > turning_on, drive
        if not 0 < rise + width + fall <= period * (1 + 1e-9) or min(rise, fall, width) < 0:
            raise InputError(f"the pulse of {sources[0].name} does not fit into its period.")
        leaving, returning = (
            (turning_on, turning_off) if idle < active else (turning_off, turning_on)
        )
        start = delay + rise * (leaving - idle) / (active - idle)
        end = delay + rise + width + fall * (returning - active) / (idle - active)
        on, off = (start, end) if idle < active else (end, start + period)
        return _Pulse(period, on / period % 1, (off - on) / period), drive

    def _feeding(self, controls: Sequence[str]) -> list[Part]:
        """Return the parts that are joined to these nodes, other than through the power stage."""
        found, nodes = [], set(controls) - self._stage_nodes
        for part in itertools.chain.from_iterable(itertools.repeat(self._outside, 8)):
            if part not in found and nodes.intersection(part.nodes) and part.kind not in SWITCHES:
                found.append(part)
                nodes |= {*part.nodes, *part.controls} - self._stage_nodes
        return found

    def _voltage(self, switch: Part, parts: list[Part], pulse: float, others: float) -> float:
        """Solve for the voltage at its gate. `others` is that of the power stage's free nodes."""
        nodes = list({n: 0 for p in (switch, *parts) for n in (*p.nodes, *p.controls)})
        A, b = np.zeros((len(nodes) + len(parts),) * 2), np.zeros(len(nodes) + len(parts))

        def across(ends: Sequence[str]) -> np.ndarray:
            plus, minus = (np.eye(len(A))[nodes.index(end)] for end in ends)
            return plus - minus

        for row, part in enumerate(parts, len(nodes)):
            A[row], A[:, row] = across(part.nodes), across(part.nodes)
            if part.kind == "R":
                A[row, row] = -(part.value or 0.0)
            elif part.kind == "E":
                A[row] -= (part.value or 0.0) * across(part.controls)
            else:
                b[row] = pulse if part.pulse else part.value
        for row in (k for k, node in enumerate(nodes) if node in self._stage_nodes):
            A[row], b[row] = np.eye(len(A))[row], self._fixed.get(nodes[row], others)
        # A driver may float as a whole, so only the voltage between the pins need be decided.
        weights = np.linalg.lstsq(A.T, across(switch.controls))[0]
        if not np.allclose(weights @ A, across(switch.controls), atol=1e-6):
            raise InputError("nothing drives its gate.")
        return float(f"{weights @ b:.9g}")
