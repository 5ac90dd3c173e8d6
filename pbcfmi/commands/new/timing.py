"""The period and the duty cycle of a converter whose gates cannot be followed to their pulses."""

import contextlib
import math

import numpy as np

from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.gates import Control
from pbcfmi.circuits.spice.parts import Part, Pulse
from pbcfmi.circuits.stage import power_stage, without
from pbcfmi.commands.new.draft import Draft, rounded_up
from pbcfmi.commands.new.power_path import main_current
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show

_ASSUMED_DUTY, _USUAL_RIPPLE = 0.4, 0.2
_FREQUENCIES = ("fsw", "f_sw", "fs", "f_s", "fpwm", "freq", "f")


def stated_period(drawing: Drawing) -> tuple[float, str] | None:
    """Return the period that the file shows somewhere, and where that is."""
    if pulses := _fastest_pulses(drawing):
        source, pulse = pulses[0]
        return pulse.period, f"the source {source.name}"
    for name in _FREQUENCIES:
        with contextlib.suppress(InputError, ZeroDivisionError):
            return abs(1 / drawing.netlist.parameter(name)), f"the .param {name}"
    return None


def trial_period(drawing: Drawing) -> float:
    """Return the stated period, or else one so short that the ripple is small."""
    stated = stated_period(drawing)
    return stated[0] if stated else _resonance(drawing) / 200


def guess_the_step(drawing: Drawing, operation: Operation | None, draft: Draft) -> float:
    """The `operation` is at the trial period. There is none while values are missing."""
    if stated := stated_period(drawing):
        draft.guess("step", show(stated[0], "s", 6), f"It is the period of {stated[1]}.")
        return stated[0]
    period, ripple = trial_period(drawing), _ripple(operation) if operation else 0.0
    if not 0 < ripple < 100:
        draft.lack("step", "No pulse gives the switching period, and no known current hints at it.")
        return period
    step = rounded_up(period * _USUAL_RIPPLE / ripple)
    reason = (
        "Nothing gives the switching period, so it is only assumed. With this one, the inductor "
        f"has a ripple of {100 * ripple * step / period:.0f} % of its current."
    )
    draft.guess("step", show(step, "s"), reason)
    return step


def duty_of(control: Control, drawing: Drawing) -> tuple[float, str]:
    """Return the duty cycle of a control, and where that is from."""
    if not control.is_assumed:
        return control.duty, f"at the netlist's duty cycle of {control.duty:.3g}"
    for source, pulse in _fastest_pulses(drawing):
        duty = (pulse.width + (pulse.rise + pulse.fall) / 2) / pulse.period
        is_square = pulse.rise + pulse.fall < 0.3 * pulse.period and 0.05 < duty < 0.95
        if is_square and not source.instance:  # one inside an IC is its clock
            duty = duty if abs(pulse.second) > abs(pulse.first) else 1 - duty
            return duty, f"at the duty cycle of {duty:.3g} that the source {source.name} has"
    return _ASSUMED_DUTY, f"at a duty cycle of {_ASSUMED_DUTY}, which is only assumed"


def _ripple(operation: Operation) -> float:
    """Return that of the main inductor, as a fraction of its current."""
    states = list(operation.network.states)
    current = operation.waveforms[..., states.index(main_current(operation))]
    return float(np.ptp(current) / abs(current.mean()))


def _fastest_pulses(drawing: Drawing) -> list[tuple[Part, Pulse]]:
    """Return the pulses of the shortest period, unless they are too slow for switching."""
    longest = _resonance(drawing) / 2
    pulses = [(p, p.pulse) for p in drawing.parts if p.pulse and 0 < p.pulse.period < longest]
    shortest = min((pulse.period for _, pulse in pulses), default=0.0)
    return [(source, pulse) for source, pulse in pulses if pulse.period == shortest]


def _resonance(drawing: Drawing) -> float:
    """Return the period at which the largest inductor and the largest capacitor would ring."""
    stage = power_stage(without(drawing.parts, drawing.ignored))
    L, C = (max((p.value or 0 for p in stage if p.kind == kind), default=0) for kind in "LC")
    return 2 * math.pi * math.sqrt(L * C) or 1e-3
