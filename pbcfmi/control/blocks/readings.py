"""The blocks that take in readings other than the states themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.sample import Sample
from pbcfmi.control.setpoints import Conditions
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.control.summation import compensated_sum
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing.symbols import gathered
from pbcfmi.core.tracing.trees import Guess, Setting, Sparse, filled, flat
from pbcfmi.plants.model import Model


@dataclass(frozen=True)
class FeedForward(Block[None]):
    """Put the measured inputs, such as the line voltage, into the nominal model."""

    name = "feed-forward"

    places: tuple[int, ...]
    """Where they are among the readings."""
    nominal_inputs: Vector
    model_by_input: Sparse[Matrix]
    """The derivative of each number of the model by each of those inputs."""

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        model, input_change = self.applied(sample.model, sample.readings)
        return None, replace(sample, model=model, input_change=input_change)

    def applied(self, model: Model, readings: Vector) -> tuple[Model, Vector]:
        """Return the model, and how far the inputs are from their nominal values."""
        input_change = readings[list(self.places)] - self.nominal_inputs
        return filled(model, flat(model) + input_change @ self.model_by_input), input_change


@dataclass(frozen=True)
class EsrState:
    v_inner: Vector


@dataclass(frozen=True)
class EsrFilter(Block[EsrState]):
    """Find a capacitor's own voltage v from that at its terminals: v_t = v + τ dv/dt."""

    name = "ESR"

    places: tuple[int, ...]
    """Where the terminal voltages are among the readings."""
    capacitors: tuple[int, ...]
    """The state that each stands for."""
    esr_time: Vector
    """τ = ESR · C, in s."""
    is_switched: bool
    """Whether the samples fall between the pulses of PWM."""

    def start(self, design: Design) -> EsrState:
        return EsrState(np.zeros(len(self.places)))

    def settled(self, design: Design, steady: SteadyState) -> EsrState:
        return EsrState(steady.readings[list(self.places)])

    def step(self, state: EsrState, sample: Sample) -> tuple[EsrState, Sample]:
        v_terminal = sample.readings[list(self.places)]
        v_mean = v_terminal + self._step_at_the_pulse(sample) if self.is_switched else v_terminal
        esr_gain = np.divide(sample.h_previous, sample.h_previous + self.esr_time)
        v_filtered = state.v_inner + esr_gain * (v_mean - state.v_inner)
        v_inner = np.where(sample.has_previous, v_filtered, v_terminal)
        return EsrState(v_inner), replace(sample, readings=self.replacing(sample.readings, v_inner))

    def replacing(self, readings: Vector, values: Vector) -> Vector:
        """Return the readings, with `values` in place of the terminal voltages."""
        own = dict(zip(self.places, values, strict=True))
        return gathered([own.get(k, reading) for k, reading in enumerate(readings)])

    def _step_at_the_pulse(self, sample: Sample) -> Vector:
        """Return the mean voltage across the ESR, less that while the switch is off."""
        z, u = sample.z_previous, sample.past[sample.delay]
        z_rate = sample.M_inverse @ (sample.model.f(z, u) - sample.model.f(z, np.zeros(len(u))))
        return self.esr_time * z_rate[list(self.capacitors)]


@dataclass(frozen=True)
class StateReadings(Block[None]):
    """Take each state from its sensor."""

    name = "states"

    places: tuple[int | None, ...]

    def start(self, design: Design) -> None:
        return None

    def step(self, state: None, sample: Sample) -> tuple[None, Sample]:
        return None, sample.measuring(picked(sample.readings, self.places, sample.z_star))


def picked(readings: Vector, places: Sequence[int | None], otherwise: Vector) -> Vector:
    return gathered([otherwise[k] if at is None else readings[at] for k, at in enumerate(places)])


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
    """Where the outputs are among the readings."""
    rows: tuple[int, ...]
    """Where they are among the set-points."""
    conditions: Conditions
    estimator: Setting[float | Vector]
    """It takes the lowest of the estimator's bandwidths, in Hz."""

    def start(self, design: Design) -> OffsetState:
        return OffsetState(*np.zeros((2, len(self.rows))))

    def settled(self, design: Design, steady: SteadyState) -> OffsetState:
        return replace(self.start(design), offset=steady.offset)

    def step(self, state: OffsetState, sample: Sample) -> tuple[OffsetState, Sample]:
        # What the sources' error explains is left to their estimate, so nothing counts twice.
        conditions = self.conditions.given(sample.residual(), sample.input_change)
        error = self.error(conditions, sample.readings, sample.z)
        innovation = np.where(sample.has_previous, error - state.offset, 0.0)
        gain = -np.expm1(-2 * np.pi * np.min(self.estimator) * sample.h_previous)
        offset, lost = compensated_sum(state.offset, gain * innovation, state.offset_lost)
        return OffsetState(offset, lost), replace(sample, r_offset=self.by_setpoint(offset))

    def error(self, conditions: Conditions, readings: Vector, z: Vector) -> Vector:
        return readings[list(self.places)] - (conditions.S @ z + conditions.r_0)[list(self.rows)]

    def by_setpoint(self, offset: Vector) -> Vector:
        return np.eye(len(self.conditions.r_0))[:, list(self.rows)] @ offset
