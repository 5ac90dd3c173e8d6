"""The gates, the period, the output and the load of a netlist."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pbcfmi.circuits.circuit import Circuit
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.network import CAPACITOR, CURRENT, LOAD, RESISTOR, VOLTAGE, Branch
from pbcfmi.circuits.numeric import mass
from pbcfmi.circuits.spice.parts import Part, Pulse
from pbcfmi.circuits.stage import power_stage, switches_of, without
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Vector
from pbcfmi.core.units import show
from pbcfmi.workflows.new.completion import completed
from pbcfmi.workflows.new.draft import MISSING, Draft, quantity, rounded_up
from pbcfmi.workflows.new.power_path import PowerPath

_ASSUMED_DUTY, _USUAL_RIPPLE = 0.4, 0.2
_MOST_GUESSED_GATES, _LEAST_EFFICIENCY = 6, 0.2
_OPEN_CIRCUIT = 1e5
"""A current with no path but the leaks drives a voltage past this, in V."""
_FREQUENCIES = ("fsw", "f_sw", "fs", "f_s", "fpwm", "freq", "f")


def draft_for_a_circuit(path: Path, draft: Draft) -> None:
    drawing = completed(path, draft)
    if draft.marked(MISSING):
        draft.lack("setpoint.v_out", "The output is not known without the values above.")
        draft.lack("stop_time", "Nor is the time in which it settles.")
        if not _stated_period(drawing):
            draft.lack("step", "No pulse gives the switching period.")
        return
    circuit = _as_drawn(drawing) or _with_guessed_gates(path, drawing, draft)
    duties = [_duty(circuit, k) for k in range(len(circuit.controls))]
    operation = circuit.operation(circuit.stated, [duty for duty, _ in duties])
    network, load = operation.network, _load(operation)
    output, value, unit = _output(operation, load)
    reason = f"It is the output in continuous conduction, {duties[0][1]}."
    draft.guess(["setpoint", output], quantity(value, unit), reason)
    if len(duties) == 1:
        draft.sensors = list(dict.fromkeys([_main_current(operation), output]))

    step = (
        _guessed_step(circuit, operation, draft) if circuit.drawing.given.gates else circuit.period
    )
    F = np.tensordot(operation.shares, [each.forces for each in operation.configurations], 1)
    draft.add_a_run(np.linalg.eigvals(np.linalg.solve(mass(network, operation.p), F[:, :-1])), step)
    if load.kind in RESISTOR + CURRENT + LOAD:
        draft.add_a_load_step(load.name, operation.p[load.name], network.parameters[load.name].unit)


def _as_drawn(drawing: Drawing) -> Circuit | None:
    """Return the converter, if the netlist's own pulses make one of it."""
    with contextlib.suppress(InputError):
        circuit = Circuit.of(drawing).for_a_design()
        if (
            _efficiency(circuit, [control.duty for control in circuit.gates.controls])
            >= _LEAST_EFFICIENCY
        ):
            return circuit
    return None


def _with_guessed_gates(path: Path, drawing: Drawing, draft: Draft) -> Circuit:
    """Try each way to drive the switches, and take the first that wastes little power."""
    period, _ = _stated_period(drawing) or (_resonance(drawing) / 200, "")
    trials, errors = [], []
    for gates in _ways_to_drive(drawing):
        try:
            given = replace(drawing.given, gates=gates, step=period)
            circuit = Circuit.of(Drawing(path, given)).for_a_design()
            trials.append((_efficiency(circuit, [_duty(circuit, 0)[0]]), circuit))
        except InputError as error:
            errors.append(error)
    best = max((efficiency for efficiency, _ in trials), default=0.0)
    if best < _LEAST_EFFICIENCY:
        useless = InputError(
            f"{drawing.file}: however its switches are driven, little power reaches a load. "
            "Check the direction of each diode, and that there is a load."
        )
        raise [*errors, useless][0]
    circuit = next(circuit for efficiency, circuit in trials if efficiency >= 0.97 * best)
    reason = "The gates could not be followed to their pulses. This way, the converter works."
    draft.guess("plant.gates", dict(circuit.drawing.given.gates), reason)
    return circuit


def _ways_to_drive(drawing: Drawing) -> Iterator[dict[str, str]]:
    parts = without(drawing.parts, drawing.ignored)
    switches, switching = switches_of(power_stage(parts)), PowerPath(parts).power_switches
    if len(switches) > _MOST_GUESSED_GATES:
        raise InputError(
            f"{drawing.file}: its {len(switches)} gates cannot be followed to their pulses, and "
            "are too many to guess. Write the scenario yourself, and give them as plant.gates."
        )
    choices = [("u", "1 - u") if switch in switching else ("off", "on") for switch in switches]
    for gates in itertools.product(*choices):
        if "u" in gates:
            yield {switch.name: gate for switch, gate in zip(switches, gates, strict=True)}


def _efficiency(circuit: Circuit, duties: Sequence[float]) -> float:
    """Return the loads' fraction of the input power, or 0 if more duty gives less voltage."""
    operation = circuit.operation(circuit.stated, duties)
    with circuit.drawing.blamed():
        operation.refuse_large_swings()
        load, powers = _load(operation), operation.powers
    k = (branches := operation.network.branches).index(load)
    if circuit.drawing.given.gates:
        higher = circuit.operation(circuit.stated, [duty + 0.01 for duty in duties])
        if abs(higher.mean_voltages[k]) < abs(operation.mean_voltages[k]):
            return 0.0
    if np.abs(operation.mean_voltages).max() > _OPEN_CIRCUIT:
        return 0.0
    taken = sum(max(powers[branches.index(each)], 0.0) for each in _loads(operation))
    return 1.0 if load.kind == CAPACITOR else float(taken / -powers[powers < 0].sum())


def _stated_period(drawing: Drawing) -> tuple[float, str] | None:
    """Return the period that the file shows somewhere, and where that is."""
    if pulses := _pulses(drawing):
        source, pulse = pulses[0]
        return pulse.period, f"the source {source.name}"
    for name in (name for name in _FREQUENCIES if name in drawing.netlist.parameter_names):
        with contextlib.suppress(InputError, ZeroDivisionError):
            return abs(1 / drawing.netlist.parameter(name)), f"the .param {name}"
    return None


def _guessed_step(circuit: Circuit, operation: Operation, draft: Draft) -> float:
    if stated := _stated_period(circuit.drawing):
        draft.guess("step", show(stated[0], "s", 6), f"It is the period of {stated[1]}.")
        return stated[0]
    current = operation.waveforms[
        ..., list(operation.network.states).index(_main_current(operation))
    ]
    ripple = np.ptp(current) / abs(current.mean())
    if not 0 < ripple < 100:
        draft.lack("step", "No pulse gives the switching period, and no load current hints at it.")
        return circuit.period
    step = rounded_up(circuit.period * _USUAL_RIPPLE / ripple)
    reason = (
        "Nothing gives the switching period, so it is only assumed. With this one, the inductor "
        f"has a ripple of {100 * ripple * step / circuit.period:.0f} % of its current."
    )
    draft.guess("step", show(step, "s"), reason)
    return step


def _resonance(drawing: Drawing) -> float:
    """Return the period at which the largest inductor and the largest capacitor would ring."""
    L, C = (max((p.value or 0 for p in drawing.parts if p.kind == k), default=0) for k in "LC")
    return 2 * math.pi * math.sqrt(L * C) or 1e-3


def _main_current(operation: Operation) -> str:
    """Name that of the inductor which stores the most energy."""
    network = operation.network
    energies = mass(network, operation.p).diagonal() * operation.z[:-1] ** 2
    each = zip(network.states.items(), energies, strict=True)
    return max((energy, name) for (name, owner), energy in each if isinstance(owner, int))[1]


def _pulses(drawing: Drawing) -> list[tuple[Part, Pulse]]:
    """Return the file's pulses of the shortest period, unless they are too slow for switching."""
    longest = _resonance(drawing) / 2
    pulses = [(p, p.pulse) for p in drawing.parts if p.pulse and 0 < p.pulse.period < longest]
    shortest = min((pulse.period for _, pulse in pulses), default=0.0)
    return [(source, pulse) for source, pulse in pulses if pulse.period == shortest]


def _duty(circuit: Circuit, k: int) -> tuple[float, str]:
    """Return the duty cycle of a control, and where that is from."""
    control = circuit.gates.controls[k]
    if not control.is_assumed:
        return control.duty, f"at the netlist's duty cycle of {control.duty:.3g}"
    for source, pulse in _pulses(circuit.drawing):
        duty = (pulse.width + (pulse.rise + pulse.fall) / 2) / pulse.period
        is_square = pulse.rise + pulse.fall < 0.3 * pulse.period and 0.05 < duty < 0.95
        if is_square and not source.instance:  # one inside an IC is its clock
            duty = duty if abs(pulse.second) > abs(pulse.first) else 1 - duty
            return duty, f"at the duty cycle of {duty:.3g} that the source {source.name} has"
    return _ASSUMED_DUTY, f"at a duty cycle of {_ASSUMED_DUTY}, which is only assumed"


def _loads(operation: Operation) -> list[Branch]:
    """Return the parts that may take useful power. A voltage source may be a battery."""
    return [*operation.loads, *operation.network.of_kind(CURRENT + LOAD + VOLTAGE)]


def _load(operation: Operation) -> Branch:
    """Return the part that takes the most power. With no load, that is the output capacitor."""
    branches, powers = operation.network.branches, operation.powers
    load = max(_loads(operation), key=lambda branch: powers[branches.index(branch)])
    is_a_part = not load.name.endswith("_Rpar")
    if is_a_part and powers[branches.index(load)] > 1e-4:
        return load
    supplies = [{*branch.nodes} for branch in operation.network.of_kind(VOLTAGE)]
    capacitors = [C for C in operation.network.of_kind(CAPACITOR) if {*C.nodes} not in supplies]
    if not capacitors:
        raise InputError("it has no load and no output capacitor. Add one of them.")
    return max(capacitors, key=lambda C: operation.p[C.name])


def _output(operation: Operation, load: Branch) -> tuple[str, float, str]:
    """Return the signal to regulate, with its value and its unit. A battery gets a current."""
    network, k = operation.network, operation.network.branches.index(load)
    states = dict(zip(network.states, operation.z.tolist(), strict=False))
    if load.kind == VOLTAGE:
        name = _main_current(operation)
        return name, states[name], "A"
    potentials: Vector = np.linalg.lstsq(network.incidence, operation.mean_voltages)[0]
    at_nodes = dict(zip(network.nodes, potentials.tolist(), strict=True))
    voltages = {v: at_nodes[node] for v, node in network.voltages.items() if node in load.nodes}
    voltages |= {z: x for z, x in states.items() if isinstance(network.states[z], str)}
    wanted = abs(operation.mean_voltages[k])
    # A node's voltage goes first, unless the load floats.
    name = min(voltages, key=lambda v: max(abs(abs(voltages[v]) - wanted), 0.05 * wanted))
    return name, voltages[name], "V"
