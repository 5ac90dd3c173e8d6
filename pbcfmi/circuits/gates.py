"""Which control drives each switch, from the pulses of the netlist or as the scenario says."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

from pbcfmi.circuits.devices import Drive
from pbcfmi.circuits.drives import Drivers, Gate, Timing, Window
from pbcfmi.circuits.spice.parts import Part
from pbcfmi.circuits.stage import nodes_joined, switches_of
from pbcfmi.core.errors import InputError

_MEETING = 0.05
"""Two switches can be a leg if their edges meet within this fraction of the period."""
_USUAL_DUTY, USUAL_DRIVE = 0.3, Drive(10.0)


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
    is_assumed: bool = False
    """Whether no pulse gives its duty cycle."""
    is_shifted: bool = False


class Interval(NamedTuple):
    """A part of the period, in which no gate changes."""

    constant: Fraction
    by_control: Mapping[str, int]
    """Its fraction of the period is the constant, plus each control times this."""
    on: frozenset[str]
    is_dead_time: bool

    def fraction(self, controls: Mapping[str, Any]) -> Any:
        """Return its fraction of the period, for duty cycles that are numbers or symbols."""
        return self.constant + sum(k * controls[name] for name, k in self.by_control.items())


class _Edge(NamedTuple):
    offset: Fraction
    control: str | None
    """The edge comes at its offset, plus this duty cycle if it has one."""
    switches: tuple[str, ...]
    turns_on: bool


@dataclass(frozen=True)
class Gates:
    period: float | None
    """In s. It is None if the netlist has no pulse for it."""
    controls: tuple[Control, ...]
    always_on: frozenset[str]
    drives: Mapping[str, Drive]
    windows: Mapping[str, Window]
    """When each switch that has a pulse follows it."""
    doubts: tuple[str, ...]

    def with_dead_time(self, dead_time: float, step: float | None) -> "Gates":
        """Return them with this time, in s, between the two switches of each leg."""
        if not any(control.complements for control in self.controls):
            raise InputError("modulator.dead_time: no switch has a complement. Remove the key.")
        period = self.period or step
        if not period or (dead := dead_time / period) >= 0.25:
            raise InputError(
                "modulator.dead_time: must be under a quarter of the switching period. Shorten it, "
                "or give modulator.frequency."
            )

        def timed(leg: Control) -> Control:
            duty = leg.duty + (leg.dead_before + leg.dead_after) / 2 - dead
            return replace(leg, duty=duty, dead_before=dead, dead_after=dead)

        return replace(
            self, controls=tuple(timed(u) if u.complements else u for u in self.controls)
        )

    def intervals(self, duties: Sequence[float]) -> list[Interval]:
        """Return the intervals, with the edges in the order that they have at these duty cycles."""
        edges: list[_Edge] = []
        for u in self.controls:
            phase, before, after = map(_exact, (u.phase, u.dead_before, u.dead_after))
            edges += [
                _Edge(phase - before, None, u.complements, False),
                _Edge(phase, None, u.switches, True),
            ]
            edges += [
                _Edge(phase, u.name, u.switches, False),
                _Edge(phase + after, u.name, u.complements, True),
            ]
        at = {u.name: _exact(duty) for u, duty in zip(self.controls, duties, strict=True)}

        def time(edge: _Edge) -> Fraction:
            return edge.offset + (at[edge.control] if edge.control else 0)

        first = _exact(self.controls[0].phase)
        edges = sorted(
            (e._replace(offset=e.offset - (time(e) - first) // 1) for e in edges), key=time
        )
        legs = [u.switches + u.complements for u in self.controls if u.complements]
        on, intervals = set(self.always_on), []
        following = [*edges[1:], edges[0]._replace(offset=edges[0].offset + 1)]
        for turn in range(2):  # the first turn finds what is on as a period begins
            for start, end in zip(edges, following, strict=True):
                on = on | set(start.switches) if start.turns_on else on - set(start.switches)
                by_control = {name: (end.control == name) - (start.control == name) for name in at}
                if turn and (end.offset != start.offset or any(by_control.values())):
                    is_dead_time = any(map(on.isdisjoint, legs))
                    intervals.append(
                        Interval(end.offset - start.offset, by_control, frozenset(on), is_dead_time)
                    )
        return intervals


def find_gates(
    drivers: Drivers,
    stage: Sequence[Part],
    given: Mapping[str, str],
    shifted: Collection[str] = (),
    sets_duties: bool = True,
) -> Gates:
    """`given` has "u", "1 - u", "u_2", "on" or "off" for some switches, and then for all."""
    switches, given = switches_of(stage), {name: text.strip() for name, text in given.items()}
    gates = {switch.name: _gate_of(switch, drivers, switch.name in given) for switch in switches}
    pulses = {name: gate.timing for name, gate in gates.items() if isinstance(gate.timing, Timing)}
    always_on = {
        name
        for name, gate in gates.items()
        if given.get(name, "on" if gate.timing is True else "") == "on"
    }
    if given:
        if missing := [name for name in pulses if name not in given]:
            raise InputError(
                f"plant.gates.{missing[0]}: is missing. Name every switch that has a pulse."
            )
        pulses = {name: pulse for name, pulse in pulses.items() if given[name] not in ("on", "off")}
    if given:
        controls = _as_given(given, pulses, sets_duties)
    else:
        controls = _from_pulses(pulses, stage, shifted)
        for control in controls:
            if sets_duties:
                _refuse_two_phases_as_one(control, stage)
    controls = [_marked_if_shifted(control, shifted) for control in controls]
    for moving, fixed in itertools.product(shifted, sorted(gates.keys() - {*shifted})):
        if fixed in pulses and _is_a_short(stage, {moving, fixed}):
            raise InputError(
                f"modulator.shifted: {moving} and {fixed} are a leg, so they must move together. "
                "Name both or neither."
            )
    if not controls:
        raise InputError(
            f"no pulse turns {switches[0].name} on and off. Say what drives each switch, as in "
            f'plant.gates = {{ {switches[0].name} = "u" }}.'
        )
    periods = [gate.timing.period for gate in gates.values() if isinstance(gate.timing, Timing)]
    return Gates(
        period=next((pulse.period for pulse in pulses.values()), periods[0] if periods else None),
        controls=tuple(controls),
        always_on=frozenset(always_on),
        drives={name: gate.drive for name, gate in gates.items()},
        windows={name: pulse.window for name, pulse in pulses.items()},
        doubts=tuple(doubt for gate in gates.values() for doubt in gate.doubts),
    )


def _gate_of(switch: Part, drivers: Drivers, is_given: bool) -> Gate:
    try:
        gate = drivers.gate_of(switch)
    except InputError as error:
        if not is_given:
            raise InputError(
                f"{switch.name}: {error} Say what drives each switch, as in "
                f'plant.gates = {{ {switch.name} = "u" }}.'
            ) from None
        gate = Gate(False, USUAL_DRIVE)
    return gate._replace(drive=USUAL_DRIVE) if is_given and not gate.timing else gate


def _as_given(
    given: Mapping[str, str], pulses: Mapping[str, Timing], sets_duties: bool
) -> list[Control]:
    by_control: dict[str, tuple[list[str], list[str]]] = {}
    for switch, text in given.items():
        if text in ("on", "off"):
            continue
        if not (match := re.fullmatch(r"\s*(1\s*[-−]\s*)?(u(?:_[1-9])?)\s*", text)):
            raise InputError(
                f'plant.gates.{switch}: {text!r} is no gate. Write "u", "1 - u", "u_1", "1 - u_2" '
                'and so on, or "on" or "off".'
            )
        by_control.setdefault(match[2], ([], []))[bool(match[1])].append(switch)
    controls = []
    for k, (name, (switches, complements)) in enumerate(sorted(by_control.items())):
        pulse = next((pulses[switch] for switch in switches if switch in pulses), None)
        assumed = (_USUAL_DUTY, k / len(by_control)) if sets_duties else (0.5, 0.0)
        duty, phase = (pulse.duty, pulse.phase) if pulse else assumed
        leg = tuple(switches), tuple(complements)
        controls.append(Control(name, duty, phase, *leg, is_assumed=not pulse))
    return controls


def _marked_if_shifted(control: Control, shifted: Collection[str]) -> Control:
    names = [*control.switches, *control.complements]
    moving, fixed = ([n for n in names if (n in shifted) == moves] for moves in (True, False))
    if moving and fixed:
        raise InputError(
            f"modulator.shifted: {moving[0]} and {fixed[0]} have one gate, so they move together. "
            "Name both or neither."
        )
    return replace(control, is_shifted=bool(moving))


def _from_pulses(
    pulses: Mapping[str, Timing], stage: Sequence[Part], shifted: Collection[str]
) -> list[Control]:
    groups: dict[tuple[float, float, bool], list[str]] = {}
    for name, pulse in pulses.items():
        if abs(pulse.period / pulses[first := next(iter(pulses))].period - 1) > 1e-6:
            raise InputError(
                f"{name} has another period than {first}. If it switches a load, "
                'give it as "on" or "off" in plant.gates, and change the load by an event. '
                "Converters that switch at different frequencies need a model in Modelica."
            )
        key = round(pulse.phase, 6), round(pulse.duty, 6), name in shifted
        groups.setdefault(key, []).append(name)
    pending = [
        Control("u", duty, phase, tuple(group), is_shifted=is_shifted)
        for (phase, duty, is_shifted), group in groups.items()
    ]
    controls = []
    while pending:
        leader = pending.pop(0)
        for other in sorted(pending, key=lambda other: other.is_shifted != leader.is_shifted):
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
                before, after = (round(x, 6) if x > 2e-6 else 0.0 for x in (before, after))
                leader = replace(
                    leader, complements=other.switches, dead_before=before, dead_after=after
                )
                pending.remove(other)
                break
        controls.append(leader)
    if len(controls) == 1:
        return controls
    return [replace(control, name=f"u_{k}") for k, control in enumerate(controls, 1)]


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
    joined = nodes_joined(stage, lambda part: part.kind in "RCV")
    return not all(joined.merge(*part.nodes) for part in stage if part.name in on)


def _centred(fraction: float) -> float:
    return (fraction + 0.5) % 1 - 0.5


def _exact(x: float) -> Fraction:
    return Fraction(f"{x:.6f}")
