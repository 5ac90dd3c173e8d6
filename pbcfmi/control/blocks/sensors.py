"""The blocks that take in measurements other than the states themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code, Guess, Setting, Sparse, filled, flat
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.nominal.setpoints import Conditions
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class FeedForward(Block[None]):
    """Put the measured inputs, such as the line voltage, into the nominal model."""

    name = "feed-forward"

    places: tuple[int, ...]
    """Where they are among the measurements."""
    nominal_inputs: Vector
    model_by_input: Sparse[Matrix]
    """The derivative of each number of the model by each of those inputs."""

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        model, input_change = self.applied(sample.model, sample.measurements)
        return None, replace(sample, model=model, input_change=input_change)

    def applied(self, model: Model, measurements: Vector) -> tuple[Model, Vector]:
        """Return the model, and how far the inputs are from their nominal values."""
        input_change = measurements[list(self.places)] - self.nominal_inputs
        return filled(model, flat(model) + input_change @ self.model_by_input), input_change


@dataclass(frozen=True)
class EsrState:
    v_inner: Vector


@dataclass(frozen=True)
class EsrFilter(Block[EsrState]):
    """Find a capacitor's own voltage v from that at its terminals: v_t = v + τ dv/dt."""

    name = "ESR"

    places: tuple[int, ...]
    """Where the terminal voltages are among the measurements."""
    capacitors: tuple[int, ...]
    """The state that each stands for."""
    esr_time: Vector
    """τ = ESR · C, in s."""
    modulator: Code | None
    """If there is one, a sample falls within a pulse or between two."""

    def start(self, design: Design) -> EsrState:
        return EsrState(np.zeros(len(self.places)))

    def settled(self, design: Design, at: Settled) -> EsrState:
        return EsrState(at.measurements[list(self.places)])

    def step(self, state: EsrState, sample: Sample) -> tuple[EsrState, Sample]:
        v_terminal = sample.measurements[list(self.places)]
        v_mean = v_terminal + self._step_at_the_pulse(sample) if self.modulator else v_terminal
        esr_gain = np.divide(sample.previous.h, sample.previous.h + self.esr_time)
        v_filtered = state.v_inner + esr_gain * (v_mean - state.v_inner)
        v_inner = np.where(sample.previous.exists, v_filtered, v_terminal)
        return EsrState(v_inner), replace(
            sample, measurements=self.replacing(sample.measurements, v_inner)
        )

    def replacing(self, measurements: Vector, values: Vector) -> Vector:
        """Return the measurements, with `values` in place of the terminal voltages."""
        replaced = dict(zip(self.places, values, strict=True))
        return gathered(
            [replaced.get(k, measurement) for k, measurement in enumerate(measurements)]
        )

    def _step_at_the_pulse(self, sample: Sample) -> Vector:
        """Return the mean voltage across the ESR, less that at the sample."""
        assert self.modulator
        z, u = sample.previous.z, sample.past[sample.timing.delay]
        gate = self.modulator.value.gate_at_the_sample(u)
        at_the_sample = sample.model.f(z + sample.above_the_mean, gate)
        z_rate = sample.M_inverse @ (sample.model.f(z, u) - at_the_sample)
        return self.esr_time * z_rate[list(self.capacitors)]


@dataclass(frozen=True)
class StateSensors(Block[None]):
    """Take each state from its sensor."""

    name = "states"

    places: tuple[int | None, ...]

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        return None, sample.measuring(picked(sample.measurements, self.places, sample.z_star))


@dataclass(frozen=True)
class RippleRemoval(Block[None]):
    """Take the switching ripple out of the measurement: z − h M⁻¹ g(z) δ(u)."""

    name = "ripple"

    modulator: Code

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        ripple = self.modulator.value.ripple(sample.model, sample.z, sample.past[0], sample.h)
        return None, sample.measuring(sample.z - ripple)


def picked(measurements: Vector, places: Sequence[int | None], otherwise: Vector) -> Vector:
    return gathered(
        [otherwise[k] if at is None else measurements[at] for k, at in enumerate(places)]
    )


@dataclass(frozen=True)
class OffsetState:
    offset: Vector
    offset_lost: Guess[Vector]


@dataclass(frozen=True)
class OutputOffset(Block[OffsetState]):
    """Estimate how far each measured output is from the model's: db/dt = Γ (y − S z − r_0 − b).

    The reference allows for b, so the set-point is met by the output as it is measured.
    """

    name = "offset"

    places: tuple[int, ...]
    """Where the outputs are among the measurements."""
    rows: tuple[int, ...]
    """Where they are among the set-points."""
    conditions: Conditions
    estimator: Setting[float | Vector]
    """It takes the lowest of the estimator's bandwidths, in Hz."""

    def start(self, design: Design) -> OffsetState:
        return OffsetState(*np.zeros((2, len(self.rows))))

    def step(self, state: OffsetState, sample: Sample) -> tuple[OffsetState, Sample]:
        # What the sources' error explains is left to their estimate, so nothing counts twice.
        conditions = self.conditions.given(sample.residual(), sample.input_change)
        error = self.error(conditions, sample.measurements, sample.z)
        innovation = np.where(sample.previous.exists, error - state.offset, 0.0)
        gain = -np.expm1(-2 * np.pi * np.min(self.estimator) * sample.previous.h)
        offset, lost = compensated_sum(state.offset, gain * innovation, state.offset_lost)
        return OffsetState(offset, lost), replace(sample, r=sample.r - self.by_setpoint(offset))

    def error(self, conditions: Conditions, measurements: Vector, z: Vector) -> Vector:
        return (
            measurements[list(self.places)] - (conditions.S @ z + conditions.r_0)[list(self.rows)]
        )

    def by_setpoint(self, offset: Vector) -> Vector:
        return np.eye(len(self.conditions.r_0))[:, list(self.rows)] @ offset
