"""The frequency responses that an engineer looks at first."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import logger
from pbcfmi.core.units import amperes
from pbcfmi.loop.margins import frequencies, refined, zeros_of
from pbcfmi.loop.small_signal import SmallSignal, added
from pbcfmi.plants.plant import signal_jacobians

LOOP_GAIN, CONTROL_TO_OUTPUT = "Loop gain", "Control to output"
IMPEDANCE = "Output impedance"
_LOAD_UNITS = ("A", "S", "Ohm", "W")
_MOST_LOOPS = 4


@dataclass(frozen=True)
class Response:
    title: str
    source: str
    signal: str
    unit: str
    frequency: Array
    values: Array
    factor: float = 1.0
    """It scales the response to ohms: the change of `source` that feeds 1 A into the output."""

    @property
    def label(self) -> str:
        if self.title == LOOP_GAIN:
            return f"at {self.signal}"
        if not self.source:  # it is one side of a port
            return f"of {self.signal}"
        if abs(self.factor) != 1:
            return f"-{self.signal} / the current of {self.source}"
        return f"{'-' * (self.factor < 0)}{self.signal} / {self.source}"

    @property
    def phase(self) -> Array:
        """The phase in degrees, with no jumps. That of a loop gain starts at or below 90."""
        phase = np.degrees(np.unwrap(np.angle(self.values)))
        return phase - 360 * (self.title == LOOP_GAIN and phase[0] > 90)

    def at(self, model: SmallSignal, frequency: Array) -> "Response":
        omega = 2 * np.pi * frequency
        if self.title == LOOP_GAIN:
            values = model.loop_gain(self.signal, omega)
        elif self.title == CONTROL_TO_OUTPUT:
            values = model.plant_response(self.source, self.signal, omega)
        else:
            values = self.factor * model.response(self.source, self.signal, omega)
        return replace(self, frequency=frequency, values=values)


def between(
    model: SmallSignal, source: str, signal: str, title: str = "Response", factor: float = 1.0
) -> Response:
    above, below = model.outputs[signal], model.inputs[source]
    unit = "" if above == below else f"{above or 1}/{below}" if below else above
    unit = "Ohm" if title == IMPEDANCE and abs(factor) != 1 else unit.replace("V/A", "Ohm")
    line = Response(title, source, signal, unit, np.empty(0), np.empty(0), factor)
    return _drawn(model, line, model.channel(source, signal))


def loop_gain(model: SmallSignal, name: str) -> Response:
    """Return that of the loop when it is opened at a control, or at a sensor."""
    line = Response(LOOP_GAIN, added(name), name, "", np.empty(0), np.empty(0))
    return _drawn(model, line, model.opened_at(name))


def _drawn(
    model: SmallSignal, line: Response, system: tuple[Array, Array, Array, float]
) -> Response:
    grid = _grid(model, zeros_of(*system))
    frequency, values = refined(lambda f: line.at(model, f).values, grid, step=0.15)
    return replace(line, frequency=frequency, values=values)


def overview(model: SmallSignal) -> list[Response]:
    """Return the loop gains, the closed loop's responses, and the plant's own to its control."""
    plant = model.loop.plant
    lines = [loop_gain(model, u) for u in list(plant.controls)[:_MOST_LOOPS]]
    first = next(iter(plant.setpoints))
    volts = [name for name in (*plant.setpoints, *plant.states) if model.outputs[name] == "V"]
    held = next(iter(volts), first)
    load, impedance = _output_impedance(model, held)
    is_by_a_current = bool(load) and model.inputs[load] == "A"
    if load:
        lines.append(
            impedance[0] if is_by_a_current else between(model, load, held, "Load response")
        )
    else:
        logger.warning(
            "there is no output impedance, since no input of the model draws a current at %s. "
            "Make the load an `input`.",
            held,
        )
    if line := next((name for name, (_, unit) in plant.inputs.items() if unit == "V"), None):
        lines.append(between(model, line, held, "Line rejection"))
    lines.append(between(model, f"{first}_ref", first, "Set-point response"))
    lines += [] if is_by_a_current else impedance
    lines.append(_control_to_output(model, first))
    # They are written as one table, so they share their frequencies.
    frequency = np.unique(np.concatenate([line.frequency for line in lines]))
    return [line.at(model, frequency) for line in lines]


def _output_impedance(model: SmallSignal, signal: str) -> tuple[str, list[Response]]:
    """Return the input that loads a voltage, whatever its name and unit are, and the impedance."""
    plant, actual = model.loop.plant, model.loop.flow.values
    if not plant.states:
        return _impedance_at_the_largest_load(model, signal)
    (by_state,), _ = signal_jacobians(plant, [signal], actual, *model.point)
    effects = np.abs(model.forces) / np.sqrt(model.loop.model.mass.diagonal())[:, None]
    is_a_voltage = np.array([not amperes(unit) for unit in plant.states.values()])
    k = int(np.argmax(np.abs(by_state) * is_a_voltage))
    currents = dict(zip(plant.inputs, model.forces[k], strict=True))
    loads = [n for j, n in enumerate(plant.inputs) if currents[n] and effects[:, j].argmax() == k]
    loads = [name for name in loads if model.inputs[name] != "V"]
    if not (loads and is_a_voltage[k] and by_state[k]):
        return "", []
    load = min(loads, key=lambda name: [*_LOAD_UNITS, model.inputs[name]].index(model.inputs[name]))
    v, value = model.means[signal], actual[load]
    drawn = {"A": 1.0, "S": v, "W": 1 / (v or 1.0), "Ohm": v / (value or 1.0) ** 2}
    # Behind an ESR, only a part of the load's current shows in the capacitor's equation.
    current = np.copysign(drawn.get(model.inputs[load], currents[load]), currents[load])
    return load, [between(model, load, signal, IMPEDANCE, float(1 / current))]


def _impedance_at_the_largest_load(model: SmallSignal, signal: str) -> tuple[str, list[Response]]:
    """Return the name of the load and the output impedance at it.

    The equations are unknown here, so the load is found from the responses.
    It is the input whose relative change moves the steady control most.
    """
    actual, v = model.loop.flow.values, model.means[signal]
    loads = [name for name in model.loop.plant.inputs if model.inputs[name] in _LOAD_UNITS]
    if not loads or model.outputs[signal] != "V":
        return "", []
    control, slow = next(iter(model.loop.plant.controls)), np.array([1e-7 / model.h])
    load = max(loads, key=lambda name: abs(actual[name] * model.response(name, control, slow)[0]))
    fed = {"A": -1.0, "S": -v, "W": -1 / v, "Ohm": v / (actual[load] or 1.0) ** 2}
    return load, [between(model, load, signal, IMPEDANCE, 1 / fed[model.inputs[load]])]


def _control_to_output(model: SmallSignal, signal: str) -> Response:
    """Return the plant's response from the control that moves the signal most."""
    plant, frequency = model.loop.plant, _grid(model, np.empty(0))
    lines = [
        Response(CONTROL_TO_OUTPUT, u, signal, model.outputs[signal], frequency, np.empty(0))
        for u in plant.controls
    ]
    line = max(lines, key=lambda line: np.abs(line.at(model, frequency).values).mean())
    frequency, values = refined(lambda f: line.at(model, f).values, frequency, step=0.15)
    return replace(line, frequency=frequency, values=values)


def _grid(model: SmallSignal, zeros: Array) -> Array:
    """Return frequencies in Hz, from well below the slowest pole to just below Nyquist's."""
    near, top = frequencies(model.opened, [zeros]) / (2 * np.pi), 0.49 / model.h
    bottom = 10.0 ** np.floor(np.log10(min(10 * near[0], 1e-4 * top, 1.0)))
    spread = bottom * 10 ** np.arange(0, np.log10(top / bottom), 1 / 40)
    return np.union1d([*spread, top], near[(bottom < near) & (near < top)])
