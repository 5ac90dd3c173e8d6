"""A converter as its neighbours see it: the answer of its closed loop to a sine at a port.

The sine w is continuous, and only the controllers sample. So the plant answers it exactly, and the
controls answer the samples of that:

    z = (jωM − F)⁻¹ (b w + g u),   u = the fundamental of the held controls
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pbcfmi.core.arrays import Array, Matrix, Values
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import family
from pbcfmi.loop.harmonics import Harmonics
from pbcfmi.loop.margins import sign_changes
from pbcfmi.loop.small_signal import SmallSignal
from pbcfmi.plants.plant import Plant, model_of, signal_jacobians, signal_values

Answer = Callable[[Array], Array]
"""A function of ω that returns a matrix for each frequency."""


@dataclass(frozen=True)
class Port:
    """Inputs w of a converter's own equations, with the signals y for which yᵀw is the power in.

    That is a current for a voltage, and a voltage for a current.
    """

    inputs: Sequence[str]
    is_a_voltage: bool
    forces: Matrix
    """b = ∂f/∂w."""
    by_state: Matrix
    by_control: Matrix
    direct: Matrix
    """These are the Jacobians of y by z, by u and by w."""
    output: str | None
    """The output that gives y, where a resistance in series hides it from the equations."""
    sensors_by_input: Matrix
    """The Jacobian by w of the measurements of its controller."""

    @classmethod
    def of(cls, alone: SmallSignal, inputs: Sequence[str]) -> Self:
        """`alone` is the converter's own loop, with the rest of any system held still."""
        plant, values, (z, u) = alone.loop.plant, alone.loop.flow.values, alone.point
        unit = family(plant.inputs[inputs[0]][1])
        if unit not in ("V", "A"):
            raise InputError(f"{inputs[0]} is neither a voltage nor a current. Name one that is.")

        def slope(function: Callable[[Values], Array], name: str) -> Array:
            step = alone.perturbation(values[name], unit)
            above, below = (function({**values, name: values[name] + d}) for d in (step, -step))
            return (above - below) / (2 * step)

        def by_inputs(function: Callable[[Values], Array]) -> Array:
            return np.stack([slope(function, name) for name in inputs], axis=-1)

        b = by_inputs(lambda p: model_of(plant, p).f(z, u))
        if not b.any(axis=0).all():
            raise InputError(f"{inputs[0]} does not act on the converter. Name an input that does.")
        sensors = alone.loop.tasks[0].structure.sensors.names
        sensed = by_inputs(lambda p: signal_values(plant, sensors, p, z, u))
        # A current source acts on the equations of voltages, and on others only by a resistance.
        is_alike = np.array([family(each) == unit for each in plant.states.values()])
        if b[is_alike].any():
            by_w = by_inputs(lambda p: signal_values(plant, plant.outputs, p, z, u))
            output, direct = _behind_a_resistance(plant, inputs, unit, by_w)
            by_z, by_u = signal_jacobians(plant, [output], values, z, u)
            sign = np.sign(direct)
            y = sign * by_z, sign * by_u, np.full((1, 1), abs(direct))
            return cls(inputs, unit == "V", b, *y, output, sensed)
        # Otherwise the power in is zᵀ b(z, u) w, so y = bᵀz.
        b_slopes = by_inputs(lambda p: np.hstack(model_of(plant, p).jacobians(z, u)))
        by_z, by_u = np.hsplit(np.einsum("i,ijk->kj", z, b_slopes), [len(z)])
        weight = np.abs(b).max() if len(inputs) == 2 else 1.0  # the 3/2 of three phases
        y = (b.T + by_z) / weight, by_u / weight, np.zeros((len(inputs), len(inputs)))
        return cls(inputs, unit == "V", b, *y, None, sensed)


def _behind_a_resistance(
    plant: Plant, inputs: Sequence[str], unit: str, by_w: Matrix
) -> tuple[str, float]:
    """Return the output at the port's terminals, and how much it changes at once with the input."""
    dual = "A" if unit == "V" else "V"
    each = zip(plant.outputs.items(), by_w[:, 0], strict=True)
    found = [(name, float(slope)) for (name, its), slope in each if family(its) == dual and slope]
    if len(found) != 1 or len(inputs) > 1:
        raise InputError(
            f"{inputs[0]} acts through a resistance, which the equations do not show in full. It "
            f"needs just one output in {dual} at that port. Add it to the model and to "
            "controller.sensors."
        )
    return found[0]


def driven(
    harmonics: Harmonics, converter: int, port: Port
) -> Callable[[Array], tuple[Array, Array]]:
    """Return ω ↦ (z, u) of the whole plant, for a sine that is added at one converter's port."""
    loop, steps = harmonics.loop, harmonics.steps
    (F, g), M = loop.model.jacobians(*harmonics.point), loop.model.mass
    b = np.zeros((len(M), len(port.inputs)))
    b[loop.tasks[converter].nominal.converter.states] = port.forces
    sensors = [task.structure.sensors.names for task in loop.tasks]
    by_z = np.vstack([_jacobians(harmonics, names)[0] for names in sensors])
    by_w = np.zeros((len(by_z), len(port.inputs)))
    by_w[sum(map(len, sensors[:converter])) :][: len(sensors[converter])] = port.sensors_by_input
    into_the_state = [step.B_n + step.B @ step.D_n for step in steps]
    controls = harmonics.response(
        into_the_state, [step.C for step in steps], [step.D_n for step in steps]
    )

    def at(omega: Array) -> tuple[Array, Array]:
        answers = np.array(
            [np.linalg.solve(1j * each * M - F, np.hstack([b, g])) for each in omega]
        )
        z_by_w, z_by_u = np.split(answers, [b.shape[1]], axis=-1)
        angle = 1j * omega[:, None, None] * loop.step
        u = controls(omega, by_z @ z_by_w + by_w) * -np.expm1(-angle) / angle
        return z_by_w + z_by_u @ u, u

    return at


def answer(harmonics: Harmonics, converter: int, port: Port) -> Answer:
    """Return ω ↦ y/w, with whatever else the loop has still connected to the port."""
    loop, motion = harmonics.loop, driven(harmonics, converter, port)
    own = loop.tasks[converter].nominal.converter
    by_z = np.zeros((len(port.inputs), len(loop.plant.states)))
    by_u = np.zeros((len(port.inputs), len(loop.plant.controls)))
    by_z[:, own.states], by_u[:, own.controls] = port.by_state, port.by_control
    if port.output:  # which the neighbours' currents move too
        whole_z, whole_u = _jacobians(harmonics, [port.output])
        sign = np.sign(np.vdot(whole_z, by_z))
        by_z, by_u = sign * whole_z, sign * whole_u

    def at(omega: Array) -> Array:
        z, u = motion(omega)
        return by_z @ z + by_u @ u + port.direct

    return at


def reaction(whole: Harmonics, converter: int, port: Port) -> Answer | None:
    """Return ω ↦ what the rest of a system adds to w, or None if nothing of it is at that port."""
    loop, states = whole.loop, list(whole.loop.plant.states)
    own = loop.tasks[converter].nominal.converter
    by_z = np.array([[float(name == state) for state in states] for name in port.inputs])
    by_u = np.zeros((len(port.inputs), len(loop.plant.controls)))
    if not port.is_a_voltage:  # all currents into the same capacitor count
        is_a_voltage = [family(loop.plant.states[states[k]]) != "A" for k in own.states]
        forces = port.forces * np.array(is_a_voltage)[:, None]
        by_z, by_u = (
            np.linalg.pinv(forces) @ X[own.states] for X in loop.model.jacobians(*whole.point)
        )
        by_z[:, own.states], by_u[:, own.controls] = 0.0, 0.0
    if not by_z.any():
        return None
    motion = driven(whole, converter, port)

    def at(omega: Array) -> Array:
        z, u = motion(omega)
        return by_z @ z + by_u @ u

    return at


def voltage_at_the_pll(alone: Harmonics, port: Port) -> Answer:
    """Return ω ↦ v/w, for the voltage v that a phase-locked loop measures."""
    motion = driven(alone, 0, port)
    by_z, by_u = _jacobians(alone, alone.loop.tasks[0].structure.sensors.names[-2:])

    def at(omega: Array) -> Array:
        z, u = motion(omega)
        return by_z @ z + by_u @ u + port.sensors_by_input[-2:]

    return at


def active_bands(function: Answer, omega: Array) -> list[tuple[float, float]]:
    """Return the bands in Hz in which an impedance or an admittance H is not passive.

    There H + Hᴴ has a negative eigenvalue, so some sine draws power out of the port.
    """

    def damping(omega: Array) -> Array:
        H = function(omega)
        least = np.linalg.eigvalsh(H + H.conj().swapaxes(1, 2))[:, 0]
        return least / np.linalg.norm(H, axis=(1, 2)) + 1e-7  # that much is rounding

    values = damping(omega)
    ends = omega[[0, -1]][values[[0, -1]] < 0]
    edges = np.sort([*ends, *sign_changes(damping, omega, values)]) / (2 * np.pi)
    return [(low, high) for low, high in edges.reshape(-1, 2).tolist()]


def _jacobians(harmonics: Harmonics, names: Sequence[str]) -> tuple[Matrix, Matrix]:
    loop = harmonics.loop
    return signal_jacobians(loop.plant, names, loop.flow.values, *harmonics.point)
