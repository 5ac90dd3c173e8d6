"""A circuit's two FMUs, the averaged and the switched, with the same signals."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pbcfmi.circuits.circuit import Circuit
from pbcfmi.circuits.network import CURRENT, LOAD, RESISTOR, VOLTAGE, Core
from pbcfmi.core.errors import InputError
from pbcfmi.core.storage import remembered
from pbcfmi.modelica.source import Source, text_source

_INPUTS = VOLTAGE + CURRENT + RESISTOR + LOAD


def averaged_source(
    circuit: Circuit, tangents: Collection[str] = (), values: Mapping[str, float] | None = None
) -> Source:
    """Return the averaged model as Modelica. The currents of these `tangents` are inputs.

    Its defaults are the netlist's, unless `values` has others. So one FMU serves a whole sweep.
    """
    name = f"{circuit.drawing.name}_averaged"
    causes = circuit.causes, tangents, values
    return text_source(
        name,
        remembered("circuits", causes, lambda: _averaged_text(name, circuit, tangents, values)),
    )


def _averaged_text(
    name: str, circuit: Circuit, tangents: Collection[str], values: Mapping[str, float] | None
) -> str:
    from pbcfmi.circuits.modelica import modelica_text  # it needs SymPy, which is slow to import

    network, drawing, model = circuit.network, circuit.drawing, circuit.averaged
    defaults, duties = network.values, [control.duty for control in circuit.gates.controls]
    with contextlib.suppress(InputError):
        defaults |= circuit.operation(defaults, duties).fitted
    defaults |= values or {}
    parameters = {name: x._replace(value=defaults[name]) for name, x in network.parameters.items()}
    operation = replace(circuit.as_drawn, network=replace(network, parameters=parameters))
    title = drawing.deck.title or drawing.file
    signals = ([*_inputs(circuit), *tangents], voltages(circuit))
    with drawing.blamed():
        return modelica_text(
            name, title, operation, model, circuit.gates, *signals, _notes(circuit)
        )


def source_as_drawn(circuit: Circuit) -> Source:
    """Return the circuit itself, with all its signals, for a run with no averaged model.

    Under a modulator, its node voltages are those that the scenario names.
    """
    whole = circuit.whole
    inputs = [b.name for b in whole.of_kind(_INPUTS) if b.name in whole.parameters]
    states, is_gated = {z: z for z in whole.states}, circuit.drawing.given.is_gated
    named = [v for v in whole.voltages if not is_gated or v in circuit.drawing.given.mentioned]
    return _switched(circuit, is_gated, inputs, states, {}, named)


def gated_source(circuit: Circuit, tangents: Collection[str]) -> Source:
    """Return the circuit itself, with the signals of its averaged model."""
    states = {z: _in_the_whole(circuit, z) for z in circuit.averaged_states.kept}
    ties = circuit.averaged_states.ties | dict(_starts_of_the_left_out(circuit))
    return _switched(circuit, True, [*_inputs(circuit), *tangents], states, ties, voltages(circuit))


def _switched(circuit: Circuit, *signals: Any) -> Source:
    from pbcfmi.circuits import switched  # it needs SymPy too

    network = replace(
        circuit.whole, parameters=circuit.network.parameters | circuit.whole.parameters
    )
    description = switched.Description(network, circuit.gates, circuit.period, *signals)
    return switched.source(circuit.drawing, replace(description, is_probed=circuit.is_probed))


def voltages(circuit: Circuit) -> list[str]:
    """Name the voltages at the loads, and those that the scenario names."""
    loads = [*circuit.as_drawn.loads, *circuit.network.of_kind(CURRENT + LOAD)]
    nodes, wanted = {node for load in loads for node in load.nodes}, circuit.drawing.given.mentioned
    return [v for v, node in circuit.network.voltages.items() if node in nodes or v in wanted]


def _inputs(circuit: Circuit) -> list[str]:
    """Name the sources, the loads, and any other resistor that changes."""
    resistors = {*(load.name for load in circuit.as_drawn.loads), *circuit.drawing.given.changing}
    branches = circuit.network.of_kind(_INPUTS)
    return [b.name for b in branches if b.kind != RESISTOR or b.resistance in resistors]


def _notes(circuit: Circuit) -> Iterator[str]:
    model = circuit.averaged
    if circuit.left_out:
        yield f"Left out: {', '.join(circuit.left_out)}."
    for name, tie in model.ties.items():
        yield f"{name} follows from {' and '.join(tie) or 'nothing'}."
    for name in model.resetting:
        yield f"{name} returns to 0 in each period, and is left out."
    if model.numbers:
        yield f"To keep the formulas short, these are numbers: {', '.join(sorted(model.numbers))}."


def _in_the_whole(circuit: Circuit, state: str) -> Core | str:
    """Return the switched circuit's state for one of the averaged model.

    If the design ignores a leakage, its magnetising current is a sum over the windings.
    """
    if state in circuit.whole.states:
        return state
    core = circuit.network.states[state]
    assert isinstance(core, int)
    return circuit.network.cores[core]


def _starts_of_the_left_out(circuit: Circuit) -> Iterator[tuple[str, dict[str, float]]]:
    """A fast capacitor starts as if it had settled, and one of a bank as the largest does."""
    states = {owner: z for z, owner in circuit.whole.states.items()}
    for name, (known, factor) in circuit.too_fast.items():
        if known in circuit.averaged_states.kept or known in circuit.network.parameters:
            yield states[name], {known: factor}
    for largest, *others in circuit.network.banks.values():
        for member in others:
            yield states[member.capacitance], {states[largest.capacitance]: member.sign}
