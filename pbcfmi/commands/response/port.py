"""`pbcfmi response --port`: a converter's impedance beside that of what it is connected to."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench import systems
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import Frozen
from pbcfmi.control.nominal.frames import dq_pairs, q_twin
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, RunError, logger, suggest
from pbcfmi.core.units import family
from pbcfmi.loop import ports
from pbcfmi.loop.harmonics import Harmonics
from pbcfmi.loop.margins import refined
from pbcfmi.loop.ports import Answer, Port
from pbcfmi.loop.responses import Response
from pbcfmi.loop.small_signal import SmallSignal
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.plant import Plant


class AtThePort(NamedTuple):
    lines: list[Response]
    not_passive: list[tuple[float, float]]


def at_the_port(bench: Bench, assessment: Assessment, name: str) -> AtThePort:
    """Return the converter's line and that of the rest, for each entry of the matrix."""
    if not (whole := assessment.averaged) or whole.beyond_the_model or not whole.harmonics:
        raise RunError(
            "a port's impedance is that of the exact averaged model, which does not hold here."
        )
    number, signal = _named_port(bench, name)
    alone = _alone(bench, whole, number) if bench.is_a_system else whole
    assert alone.harmonics
    if alone.is_unstable_when_sampled:
        logger.warning("the converter is unstable by itself, so it is passive at no frequency.")
    port = Port.of(SmallSignal(alone.loop, alone.harmonics.x), _axes(alone.loop.plant, signal))
    own, rest = _both_sides(whole.harmonics, number, alone.harmonics, port)
    sides = {bench.converters[number].name or "the converter": own}
    if rest:
        sides["the rest" if bench.is_a_system else "the grid"] = rest
    omega = np.union1d(alone.harmonics.frequencies(0), whole.harmonics.frequencies(number))
    top = 0.98 * omega[-1]  # at the Nyquist frequency, a sine meets its alias
    omega = np.append(omega[omega < top], top)
    omega = np.unique(np.concatenate([refined(side, omega, 0.15)[0] for side in sides.values()]))
    bands = ports.active_bands(own, omega)
    if alone.is_unstable_when_sampled:
        bands = [(omega[0] / (2 * np.pi), omega[-1] / (2 * np.pi))]
    return AtThePort(_lines(port, sides, omega), bands)


def _named_port(bench: Bench, name: str) -> tuple[int, str]:
    """A converter's name stands for its first connection to the rest of the system."""
    if len(bench.converters) > 1 and not bench.is_a_system:
        raise InputError("a grid has no ports, until each terminal has its table [converter.NAME].")
    known = {}
    for k, converter in enumerate(bench.converters):
        plant = converter.plant or bench.designed_for
        signals = [n for n, (_, unit) in plant.inputs.items() if family(unit) in ("V", "A")]
        if neighbours := [n for n in signals if converter.plant and n in bench.designed_for.states]:
            known[converter.name] = k, neighbours[0]
        known |= {converter.prefix + signal: (k, signal) for signal in signals}
    if name not in known:
        raise InputError(f"there is no such port. {suggest(name, known)}")
    return known[name]


def _axes(plant: Plant, signal: str) -> list[str]:
    """Return the inputs of a port, which in a rotating frame are two."""
    for d_axis in plant.inputs:
        q_axis = q_twin(d_axis)
        if q_axis != d_axis and q_axis in plant.inputs and signal in (d_axis, q_axis):
            return [d_axis, q_axis]
    if signal.endswith("_d") and dq_pairs(list(plant.states)):
        raise InputError(
            f"an AC port has two axes, and the plant has no input {q_twin(signal)}. Add that to "
            "the model. Of the bundled plants, vsc_weak_grid has it."
        )
    return [signal]


def _alone(bench: Bench, whole: Assessment, number: int) -> Assessment:
    """Return one converter's loop, with its neighbours held where they settle in the system."""
    converter, means, loop = bench.converters[number], whole.means or {}, whole.loop
    assert converter.plant
    actual = {**loop.flow.values, **{n: means[n] for n in converter.plant.inputs if n in means}}
    alone = systems.alone(bench, number).assess(
        Frozen(actual, converter.believed(loop.nominal), {})
    )
    z = np.array([means[name] for name in converter.plant.states])
    if not (
        alone.steady and (abs(alone.steady.z - z) < 1e-6 * state_scales(alone.loop.model, z)).all()
    ):
        raise RunError(
            f"{converter.name} has no steady state of its own while its neighbours are held still. "
            "Add to its states the capacitor or the inductor at its port."
        )
    return alone


def _both_sides(
    whole: Harmonics, number: int, alone: Harmonics, port: Port
) -> tuple[Answer, Answer | None]:
    """Return y/w of the converter, and the same kind of ratio for what is connected to it."""
    own, inverse = ports.answer(alone, 0, port), np.linalg.inv
    if reaction := ports.reaction(whole, number, port):
        together = ports.answer(whole, number, port)
        # The sine is added inside the converter, so the rest does not see its drop across an ESR.
        return own, lambda omega: (port.direct - together(omega)) @ inverse(reaction(omega))
    if len(port.inputs) == 2 and alone.loop.tasks[0].structure.pll:
        # The sine is the source's, and the grid's impedance lies between that and the voltage v.
        v = ports.voltage_at_the_pll(alone, port)
        is_stiff = np.allclose(v(np.array([1 / alone.loop.step])), np.eye(2), rtol=0, atol=1e-7)
        return (
            lambda omega: own(omega) @ inverse(v(omega)),
            None if is_stiff else lambda omega: own(omega) @ inverse(np.eye(2) - v(omega)),
        )
    return own, None


def _lines(port: Port, sides: Mapping[str, Answer], omega: Array) -> list[Response]:
    """A DC port is shown as an impedance, and an AC port as an admittance."""
    is_ac, lines = len(port.inputs) == 2, []
    axes: Sequence[str] = "dq" if is_ac else [""]
    for name, side in sides.items():
        values = side(omega) if is_ac == port.is_a_voltage else np.linalg.inv(side(omega))
        for (i, row), (j, column) in itertools.product(enumerate(axes), repeat=2):
            title = f"Admittance {row}{column}" if is_ac else f"Impedance at {port.inputs[0]}"
            unit, frequency = "S" if is_ac else "Ohm", omega / (2 * np.pi)
            lines.append(Response(title, "", name, unit, frequency, values[:, i, j]))
    return lines
