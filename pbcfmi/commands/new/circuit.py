"""A draft for a netlist: how its switches are driven, and what it is asked to do."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pbcfmi.circuits.circuit import Circuit
from pbcfmi.circuits.conduction import Operation
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.network import CURRENT, LOAD, RESISTOR
from pbcfmi.circuits.numeric import mass
from pbcfmi.circuits.stage import power_stage, switches_of, without
from pbcfmi.commands.new import power_path, timing
from pbcfmi.commands.new.completion import completed
from pbcfmi.commands.new.draft import MISSING, Draft, quantity
from pbcfmi.commands.new.power_path import PowerPath
from pbcfmi.core.errors import InputError

_MOST_GUESSED_GATES, _LEAST_EFFICIENCY = 6, 0.2


def draft_for_a_circuit(path: Path, draft: Draft) -> None:
    drawing = completed(path, draft)
    lacks_values = bool(draft.marked(MISSING))
    circuit = _as_drawn(drawing) or _with_guessed_gates(path, drawing, draft)
    operation, step = _settled(circuit), circuit.period
    if circuit.drawing.given.gates:
        step = timing.guess_the_step(drawing, None if lacks_values else operation, draft)

    network, load = operation.network, power_path.main_load(operation)
    name, value, unit = power_path.regulated_signal(operation, load)
    if lacks_values:
        draft.lack(["setpoint", name], "The output is not known without the missing values.")
        draft.lack("stop_time", "Nor is the time in which it settles.")
        return
    _, origin = timing.duty_of(circuit.gates.controls[0], drawing)
    reason = f"It is the output in continuous conduction, {origin}."
    draft.guess(["setpoint", name], quantity(value, unit), reason)
    if len(circuit.controls) == 1:
        draft.sensors = list(dict.fromkeys([power_path.main_current(operation), name]))

    A = np.linalg.solve(mass(network, operation.p), operation.mean_forces[:, :-1])
    draft.add_a_run(np.linalg.eigvals(A), step)
    if load.kind in RESISTOR + CURRENT + LOAD:
        draft.add_a_load_step(load.name, operation.p[load.name], network.parameters[load.name].unit)


def _settled(circuit: Circuit, more_duty: float = 0.0) -> Operation:
    duties = (timing.duty_of(control, circuit.drawing)[0] for control in circuit.gates.controls)
    operation = circuit.operation(circuit.stated, [duty + more_duty for duty in duties])
    with circuit.drawing.blamed():
        operation.refuse_large_swings()
    return operation


def _as_drawn(drawing: Drawing) -> Circuit | None:
    """Return the converter, if the netlist's own pulses make one of it."""
    with contextlib.suppress(InputError):
        circuit = Circuit.of(drawing).for_a_design()
        if power_path.efficiency(_settled(circuit)) >= _LEAST_EFFICIENCY:
            return circuit
    return None


def _with_guessed_gates(path: Path, drawing: Drawing, draft: Draft) -> Circuit:
    """Take the first way to drive it that wastes little, and in which more duty gives more."""
    given, trials, errors = replace(drawing.given, step=timing.trial_period(drawing)), [], []
    for gates in _ways_to_drive(drawing):
        try:
            circuit = Circuit.of(Drawing(path, replace(given, gates=gates))).for_a_design()
            operation, higher = _settled(circuit), _settled(circuit, 0.01)
            load = power_path.main_load(operation)
        except InputError as error:
            errors.append(error)
            continue
        if power_path.load_voltage(higher, load) >= power_path.load_voltage(operation, load):
            trials.append((power_path.efficiency(operation), circuit))
    best = max((efficiency for efficiency, _ in trials), default=0.0)
    if best < _LEAST_EFFICIENCY and errors:
        raise errors[0]
    if best < _LEAST_EFFICIENCY:
        raise InputError(
            f"{drawing.file}: however its switches are driven, little power reaches a load. "
            "Check the direction of each diode, and that there is a load."
        )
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
