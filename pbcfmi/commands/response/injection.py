"""Measuring a response in co-simulation, by a sum of small sines."""

import math
from dataclasses import replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.control.modulators.slave import MODULATOR, port
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.slave import PythonSlave
from pbcfmi.fmi.system import Port
from pbcfmi.loop.responses import LOOP_GAIN, Response
from pbcfmi.loop.small_signal import SmallSignal, added
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.plants.plant import outputs_of, start_name
from pbcfmi.results.layout import SAMPLE
from pbcfmi.scenario.schema import SensorTable
from pbcfmi.simulation.measuring import Adder
from pbcfmi.simulation.wiring import Stage, stages, wire

_TONES, _CYCLES, _FRACTION = 14, 4, 1e-4
_LONGEST_WINDOW, _LONGEST_WAIT = 100_000, 400_000  # in steps


def measure(bench: Bench, model: SmallSignal, line: Response) -> Response:
    """Two runs, with the sines and with their negative, leave only what is linear in them."""
    h, radius = model.h, model.opened.spectral_radius
    wait = min(math.ceil(14 / max(-math.log(radius), 1e-12)) + 50, _LONGEST_WAIT)
    window = min(max(20 * wait, 4000), _LONGEST_WINDOW)
    frequency = np.geomspace(_CYCLES / window, 0.4, _TONES) / h
    angles = 2 * np.pi * h * np.outer(np.arange(wait + window + 1), frequency)
    amplitudes = _amplitudes(model, line.source, frequency)
    wave = np.sin(angles) @ amplitudes
    above, below = (_run(bench, model, line, sign * wave) for sign in (1, -1))

    # A polynomial takes up what is left of slow transients.
    trend = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, window), 5)
    basis = np.hstack([np.sin(angles[wait:-1]), np.cos(angles[wait:-1]), trend])
    fit = np.linalg.lstsq(basis, (above - below)[wait:-1] / 2)[0]
    ratio = (fit[:_TONES] + 1j * fit[_TONES : 2 * _TONES]) / amplitudes
    values = -ratio / (1 + ratio) if line.title == LOOP_GAIN else line.factor * ratio
    return replace(line, frequency=frequency, values=values)


def _amplitudes(model: SmallSignal, source: str, frequency: Array) -> Array:
    """Each tone moves the energy's norm and each control by at most `_FRACTION`."""
    plant, omega = model.loop.plant, 2 * np.pi * frequency
    names = list(plant.states or plant.setpoints)
    M = model.loop.model.mass.diagonal() if plant.states else np.ones(len(names))
    states = np.abs([model.response(source, name, omega) for name in names])
    sizes = [np.sqrt(M @ states**2 / (M @ [model.means[name] ** 2 for name in names]))]
    span = max(1.0, *(abs(u) for u in model.point[1]))
    if model.h != model.loop.period and source not in map(added, plant.controls):
        span /= 100  # a frequency moves the steps, which must stay in time with the sines
    sizes += [np.abs(model.response(source, name, omega)) / span for name in plant.controls]
    if source in map(added, plant.controls):
        sizes.append(np.ones(len(omega)) / span)
    elif source in plant.inputs:  # which may enter nonlinearly, as a load's resistance does
        largest = 300 * model.perturbation(model.loop.flow.values[source], model.inputs[source])
        sizes.append(np.full(len(omega), _FRACTION / largest))
    return _FRACTION / np.maximum(np.max(sizes, axis=0), 1e-30)


def _run(bench: Bench, model: SmallSignal, line: Response, wave: Array) -> Array:
    """Return the signal in each step, with ideal sensors and an ideal timer."""
    plant, loop, times = bench.plant, model.loop, model.h * np.arange(len(wave))
    modulator = loop.flow.rig.modulator if isinstance(loop.flow, SwitchedFlow) else None
    # A mean needs the end of its step, and a frequency's steps are not of one length.
    clock = Clock(0.0, times[-1] + (10 * model.h if modulator else 0), loop.period, None)

    def timeline(values: Values, name: str | None, early: float = 0.0) -> Timeline:
        names = [name] if name else []
        curve = Curve.through(times - early, values[name] + wave) if name else Curve.join([], clock)
        return Timeline({n: x for n, x in values.items() if n != name}, names, curve)

    setpoint = {f"{name}_ref": name for name in plant.setpoints}.get(line.source)
    starts = set(map(start_name, plant.states))
    frozen = replace(
        bench.undisturbed(),
        clock=clock,
        actual=timeline(loop.flow.values, line.source if line.source in plant.inputs else None),
        nominal=timeline(loop.nominal, setpoint, model.h / 2 if modulator else 0.0),
        laws=[law.model_copy(update={"ramp": _steep(law.ramp)}) for law in bench.laws],
        sensor=SensorTable(),
        modulator=modulator,
        starts_periodic=bool(modulator) or bench.can_start_where_its_fmu_settles,
        starts=[0.0],
        profiles=[],
        starts_settled=True,
        stated={n: x for n, x in bench.stated.items() if n not in starts},
    )
    control = {added(name): name for name in plant.controls}.get(line.source)
    chains = list(stages(frozen))
    for chain in (chain for chain in chains if control and control in chain[-1].slave.outputs):
        chain.append(Stage("sum", PythonSlave(Adder([str(control)], wave[:, None]))))
    signal = (_switched_signal if modulator else _averaged_signal)(frozen, chains, line.signal)
    return signal[: len(wave)] - wave * (line.signal == control)


def _averaged_signal(bench: Bench, chains: list[list[Stage]], name: str) -> Array:
    (system, ports), plant, blocks = wire(bench, chains), bench.plant, list[Array]()
    names = [*plant.states, *plant.controls, *[name] * bench.linearises_the_fmu]
    simulate(
        system, bench.clock, [ports[n] for n in names], lambda rows: blocks.append(rows.copy())
    )
    times, *columns = np.concatenate(blocks).T
    if bench.linearises_the_fmu:
        return columns[-1]
    z, u = np.split(np.array(columns), [len(plant.states)])
    outputs = outputs_of(plant, bench.actual.sample(times), z, u)
    return (dict(zip(names, columns, strict=True)) | outputs)[name]


def _switched_signal(bench: Bench, chains: list[list[Stage]], name: str) -> Array:
    """Return a control, or the mean of any other signal over each step."""
    is_a_control, blocks = name in bench.plant.controls, list[Array]()
    system, ports = wire(bench, chains, averaged=[] if is_a_control else [name])
    logged = [Port(MODULATOR, port("applied" if is_a_control else "area", name)), ports[SAMPLE]]
    simulate(system, bench.clock, logged, lambda rows: blocks.append(rows[rows[:, 2] > 0]))
    times, values, _ = np.concatenate(blocks).T
    return values if is_a_control else np.diff(values) / np.diff(times)


def _steep(ramps: dict) -> dict:
    """Return the same ramps, too steep for a sine to reach."""
    return {key: _steep(x) if isinstance(x, dict) else 1e200 for key, x in ramps.items()}
