"""A scenario's modulator, with the gates of its plant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from pbcfmi.bench.circuit import Drawn
from pbcfmi.circuits.circuit import HIGHEST_DUTY
from pbcfmi.circuits.gates import Control
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.modulators.modulator import (
    CENTRED,
    DUTY,
    FREQUENCY,
    MID_ON,
    PEAK_CURRENT,
    PHASE_SHIFT,
    STRADDLING,
    TRAILING,
    Gate,
    Modulator,
)
from pbcfmi.core.errors import InputError, logger
from pbcfmi.core.limits import DELAY_SAMPLES
from pbcfmi.core.units import to_si
from pbcfmi.scenario.parsing import Scenario


def modulator_of(scenario: Scenario, controls: Sequence[str], drawn: Drawn | None) -> Modulator:
    """Return it without its `wait`, which may depend on the duty cycle."""
    table, step, delay = scenario.modulator, scenario.top.step, scenario.controller.choice.delay
    ready_after, steps = (to_si(delay, "s"), 0) if isinstance(delay, str) else (0.0, delay)
    periods = round(step / scenario.period)
    if ready_after > DELAY_SAMPLES * step:
        raise InputError(f"controller.delay: is more than {DELAY_SAMPLES} steps. Shorten it.")
    if table.dead_time and not drawn:
        raise InputError(
            "modulator.dead_time: only a netlist has the two switches of a leg. Write the dead "
            "time into the model."
        )
    if (table.min_pulse or 0) >= scenario.period / 2:
        raise InputError("modulator.min_pulse: is half a period or more. Shorten it.")
    legs = drawn.circuit.gates.controls if drawn else ()
    edge, sample_at = CENTRED if table.type == DUTY else TRAILING, cast(float | str, 0.0)
    if any(isinstance(law, Pbc) and law.light_load for law in scenario.controller.laws):
        # A discontinuous current reads 0 between two pulses.
        edge, sample_at = STRADDLING if table.sample_at is None else edge, MID_ON
    if table.type == DUTY:
        gates = _duty_gates(scenario, controls, legs)
    else:
        gates = _gates_of_one_control(scenario, drawn)
    return Modulator(
        gates=tuple(gates),
        type=table.type,
        edge=table.edge or edge,
        periods=periods,
        sample_at=sample_at if table.sample_at is None else table.sample_at,
        ready_after=ready_after,
        ready_after_periods=steps * periods,
        current=table.current or "",
        ramp=table.ramp or 0.0,
        min_pulse=table.min_pulse or 0.0,
        counts=table.counts or 0,
        longest_duty=min([HIGHEST_DUTY, *(1 - u.dead_before - u.dead_after for u in legs)]),
    )


def timed(modulator: Modulator, u: float, step: float) -> Modulator:
    """Return it with the period in which a control acts, as that is under the control u."""
    period = 1 / u if modulator.type == FREQUENCY else step / modulator.periods
    return replace(modulator, wait=modulator.periods_to_wait(u, period))


def drawn_control(modulator: Modulator, drawn: Drawn) -> list[float] | None:
    """Return the control that the netlist's own pulses amount to, if they tell."""
    legs = drawn.circuit.gates.controls
    if modulator.type == PHASE_SHIFT:
        leg, gate = next(
            pair for pair in zip(legs, modulator.gates, strict=True) if pair[0].is_shifted
        )
        return [(_rise(leg, legs) - gate.phase + 0.5) % 1 - 0.5]
    if modulator.type == FREQUENCY:
        return [1 / drawn.circuit.period]
    return [leg.duty for leg in legs] if modulator.sets_a_duty else None


def _duty_gates(scenario: Scenario, controls: Sequence[str], legs: Sequence[Control]) -> list[Gate]:
    """Without a [modulator] table, the carriers are spread evenly."""
    even = [Gate(name, k / len(controls)) for k, name in enumerate(controls)]
    drawn = [Gate(leg.name, round((leg.phase - legs[0].phase) % 1, 6)) for leg in legs]
    if drawn and scenario.top.modulator is not None:
        return drawn
    is_uneven = any(abs(a.phase - b.phase) > 0.01 for a, b in zip(even, drawn, strict=False))
    if is_uneven and scenario.top.is_switched:
        logger.warning(
            "the carriers are spread evenly, and not as the netlist's pulses are. To keep those, "
            "add a [modulator] table. An empty one will do."
        )
    return even


def _gates_of_one_control(scenario: Scenario, drawn: Drawn | None) -> list[Gate]:
    """Outside a netlist, the first gate is the input `u`."""
    table = scenario.modulator
    if not drawn:
        return [Gate("u"), *(Gate(name, is_shifted=True) for name in table.shifted or ())]
    legs, period = drawn.circuit.gates.controls, drawn.circuit.gates.period or drawn.circuit.period
    if table.type == PEAK_CURRENT and len(legs) > 1:
        raise InputError(
            f"modulator.type: one comparator ends one pulse, but there are {len(legs)} gates. "
            'Give the others as "1 - u", "on" or "off" in plant.gates.'
        )
    if all(leg.is_shifted for leg in legs):
        raise InputError("modulator.shifted: every switch would move. Leave out those that lead.")
    lag = 0.0
    if shifted := [leg for leg in legs if leg.is_shifted]:
        lag = (_rise(shifted[0], legs) + 0.5) % 1 - 0.5
        # Either switch of a leg may be the one whose lag counts, and the limits tell which.
        low, high = scenario.plant.limits["u"]
        lag = min(
            (lag, lag + 1, lag - 1, lag + 0.5, lag - 0.5),
            key=lambda x: max(low - x, x - high, 1e-4),
        )
    gates = []
    for leg in legs:
        dead = (leg.dead_before + leg.dead_after) / 2
        phase = _rise(leg, legs) - lag * leg.is_shifted
        gates.append(Gate(leg.name, phase % 1, leg.duty + dead, dead * period, leg.is_shifted))
    return gates


def _rise(leg: Control, legs: Sequence[Control]) -> float:
    """Return when its gate rises, in periods after the first gate that is not shifted."""
    first = next(other for other in legs if not other.is_shifted)
    return (leg.phase - leg.dead_before) - (first.phase - first.dead_before)
