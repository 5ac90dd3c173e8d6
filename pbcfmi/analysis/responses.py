"""The frequency responses that an engineer looks at first."""

from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.analysis.margins import frequencies, refined, zeros_of
from pbcfmi.analysis.small_signal import SmallSignal, added
from pbcfmi.core.timing import Array

LOOP_GAIN = "Loop gain"
_MOST_LOOPS = 4


@dataclass(frozen=True)
class Response:
    title: str
    source: str
    signal: str
    unit: str
    frequency: Array
    values: Array
    sign: float = 1.0
    """−1 for an impedance whose input is a current that is drawn."""

    @property
    def label(self) -> str:
        if self.title == LOOP_GAIN:
            return f"at {self.signal}"
        return f"{'-' * (self.sign < 0)}{self.signal} / {self.source}"

    @property
    def phase(self) -> Array:
        """The phase in degrees, with no jumps. That of a loop gain starts at or below 90."""
        phase = np.degrees(np.unwrap(np.angle(self.values)))
        return phase - 360 * (self.title == LOOP_GAIN and phase[0] > 90)

    def at(self, model: SmallSignal, frequency: Array) -> "Response":
        omega = 2 * np.pi * frequency
        if self.title == LOOP_GAIN:
            values = model.loop_gain(self.signal, omega)
        else:
            values = self.sign * model.response(self.source, self.signal, omega)
        return replace(self, frequency=frequency, values=values)


def between(
    model: SmallSignal, source: str, signal: str, title: str = "Response", sign: float = 1.0
) -> Response:
    above, below = model.outputs[signal], model.inputs[source]
    unit = "" if above == below else f"{above or 1}/{below}" if below else above
    line = Response(
        title, source, signal, unit.replace("V/A", "Ohm"), np.empty(0), np.empty(0), sign
    )
    system = model.opened_at(signal) if title == LOOP_GAIN else model.channel(source, signal)
    grid = _grid(model, zeros_of(*system))
    frequency, values = refined(lambda f: line.at(model, f).values, grid, step=0.15)
    return replace(line, frequency=frequency, values=values)


def overview(model: SmallSignal) -> list[Response]:
    """Return the loop gains, the output impedance, the line rejection and the set-point response.

    Those for which the plant has no input are left out.
    """
    plant = model.loop.setup.plant
    found = [between(model, added(u), u, LOOP_GAIN) for u in list(plant.controls)[:_MOST_LOOPS]]
    first = next(iter(plant.setpoints))
    volts = [name for name in (*plant.setpoints, *plant.states) if model.outputs[name] == "V"]
    held = next(iter(volts), first)
    by_unit = {unit: name for name, (_, unit) in reversed(list(plant.inputs.items()))}
    if held in plant.states and (load := by_unit.get("A")):
        force = model.forces[list(plant.states).index(held), list(plant.inputs).index(load)]
        found.append(between(model, load, held, "Output impedance", -1.0 if force < 0 else 1.0))
    elif load := by_unit.get("S") or by_unit.get("Ohm") or by_unit.get("W"):
        found.append(between(model, load, held, "Load response"))
    if line := by_unit.get("V"):
        found.append(between(model, line, held, "Line rejection"))
    found.append(between(model, f"{first}_ref", first, "Set-point response"))
    # They are written as one table, so they share their frequencies.
    frequency = np.unique(np.concatenate([line.frequency for line in found]))
    return [line.at(model, frequency) for line in found]


def _grid(model: SmallSignal, zeros: Array) -> Array:
    """Return frequencies in Hz, from well below the slowest pole to just below Nyquist's."""
    near, top = frequencies(model.opened, [zeros]) / (2 * np.pi), 0.49 / model.h
    bottom = 10.0 ** np.floor(np.log10(min(10 * near[0], 1e-4 * top, 1.0)))
    spread = bottom * 10 ** np.arange(0, np.log10(top / bottom), 1 / 40)
    return np.union1d([*spread, top], near[(bottom < near) & (near < top)])
