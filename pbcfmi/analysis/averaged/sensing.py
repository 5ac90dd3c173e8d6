"""The estimation of the plant's state and sources from the sensors, in continuous time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from pbcfmi.control.blocks.readings import EsrFilter, FeedForward, picked
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.observer_design import ObserverGains
from pbcfmi.control.signals import Design
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import Function
from pbcfmi.plants.dynamics import Dynamics, Readout
from pbcfmi.plants.model import Model, open_loop_poles, whitening

AT_ONCE = 1e-4
"""What the continuous law has at once follows here with this fraction of the step as its lag."""

Measurement = Callable[[Vector], tuple[Vector, Vector]]
"""A function of u that returns the readings y, and dy/dt for constant u and inputs."""


def measurements(
    plant: Dynamics, z: Vector, sensed: Sequence[Sequence[int] | Readout], controls: Sequence[int]
) -> list[Measurement]:
    """Return one for each station, which has so many `controls`, and reads states or signals."""
    if isinstance(readout := sensed[0], Readout):

        def read(u: Vector) -> tuple[Vector, Vector]:
            (readings,), ((by_z,),) = Function(lambda z: [readout(z, u)], len(z)).linearised(z)
            return readings, by_z @ plant.rate(z, u)

        return [read]

    # The states of a station move with no controls but its own.
    whole = Function(lambda u: [plant.rate(z, u)], sum(controls))

    def of_states(states: list[int], own: list[int]) -> Measurement:
        rates = whole.restricted(inputs=own, outputs=states)
        return lambda u: (z[states], rates.linearised(u, fixed=1)[0][0])

    owned = np.split(np.arange(sum(controls)), np.cumsum(controls)[:-1])
    return [of_states(list(i), j.tolist()) for i, j in zip(sensed, owned, strict=True)]  # type: ignore[arg-type]


@dataclass(frozen=True)
class SensingState:
    """A part that the controller does not have is empty."""

    v_inner: Vector
    """The capacitors' voltages behind their ESR."""
    unseen: Vector
    """The part of an observer's state that no sensor shows."""
    sources: Vector
    """The estimate e, or an observer's d less what the readings add to it at once."""


class Estimate(NamedTuple):
    model: Model
    """The nominal model, with the measured inputs."""
    input_change: Vector
    z: Vector
    e: Vector


@dataclass(frozen=True)
class AveragedObserver:
    """The observer in continuous time, written so that it never differentiates y = C z.

    z = N ξ + L y           dξ/dt = Q M⁻¹ (f(z, u) + B d)
    d = δ + Γ T y           dδ/dt = −Γ T C M⁻¹ (f(z, u) + B d)
    """

    gains: ObserverGains
    N: Matrix
    """Its columns span the states that no sensor shows, in units of √energy."""
    N_inverse: Matrix

    @classmethod
    def of(cls, diagram: Diagram) -> Self:
        first = diagram.first
        fastest = np.abs(open_loop_poles(first.model, first.z_star, first.u_star)).max()
        gains = diagram.sensing.observer_gains(min(diagram.step, 1e-3 / fastest))
        W = whitening(first.model)
        N = W.T @ null_space(gains.C @ W.T)
        return cls(gains, N, N.T @ first.model.mass)

    def matrices(self, Gamma: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Return Γ T, L and Q."""
        Gamma_T = Gamma[:, None] * self.gains.T
        L = self.gains.K_0 + self.gains.V @ Gamma_T
        return Gamma_T, L, self.N_inverse - self.N_inverse @ L @ self.gains.C


@dataclass(frozen=True)
class AveragedSensing:
    places: tuple[int | None, ...]
    """Where those readings are that tell of the state."""
    feed_forward: FeedForward | None
    esr: EsrFilter | None
    """Only its settings are used."""
    observer: AveragedObserver | None
    Gamma: Vector
    """The bandwidth of each estimated source, in 1/s."""
    shortest_lag: float

    @classmethod
    def of(cls, diagram: Diagram, nominal: Nominal, step: float) -> Self:
        sensing, sensors, Gamma = diagram.sensing, diagram.sensors, np.empty(0)
        if diagram.bandwidths is not None:
            Gamma = 2 * np.pi * diagram.bandwidths * np.ones(len(sensing.sources))
        observer = None if sensors.gives_each_state else AveragedObserver.of(diagram)
        blocks = sensing.feed_forward(nominal), sensing.esr_filter()
        return cls(sensors.places_of_the_state, *blocks, observer, Gamma, AT_ONCE * step)

    def start(self, design: Design, readings: Vector, e: Vector) -> SensingState:
        """Return the state in which it takes the sources to be e."""
        v_inner = readings[list(self.esr.places if self.esr else ())]
        if not self.observer:
            return SensingState(v_inner, np.empty(0), e[: len(self.Gamma)])
        gains, (Gamma_T, _, Q) = self.observer.gains, self.observer.matrices(self.Gamma)
        y = picked(readings, self.places, design.z_star) - gains.c_0
        z = design.z_star + gains.K_first @ (y - gains.C @ design.z_star)
        return SensingState(v_inner, Q @ z, e @ gains.B - Gamma_T @ y)

    def scales(self, z_scale: Vector, e_scale: Vector) -> SensingState:
        v_inner = z_scale[list(self.esr.capacitors if self.esr else ())]
        if not self.observer:
            return SensingState(v_inner, np.empty(0), e_scale[: len(self.Gamma)])
        unseen = np.abs(self.observer.N_inverse) @ z_scale
        return SensingState(v_inner, unseen, e_scale @ self.observer.gains.B)

    def estimate(self, state: SensingState, design: Design, readings: Vector) -> Estimate:
        model, input_change = design.model, np.empty(0)
        if self.feed_forward:
            model, input_change = self.feed_forward.applied(model, readings)
        readings = self.esr.replacing(readings, state.v_inner) if self.esr else readings
        y = picked(readings, self.places, design.z_star)
        if not self.observer:
            e = state.sources if len(self.Gamma) else np.zeros(len(y))
            return Estimate(model, input_change, y, e)
        gains, (Gamma_T, L, _) = self.observer.gains, self.observer.matrices(self.Gamma)
        z = self.observer.N @ state.unseen + L @ (y - gains.c_0)
        return Estimate(
            model, input_change, z, gains.B @ (state.sources + Gamma_T @ (y - gains.c_0))
        )

    def rates(
        self, state: SensingState, design: Design, now: Estimate, u: Vector, measure: Measurement
    ) -> tuple[SensingState, Vector]:
        """Return the derivative of its state, and that of its estimate of z."""
        (readings, reading_rates), v_rate = measure(u), np.empty(0)
        if self.esr:
            lag = np.maximum(self.esr.esr_time, self.shortest_lag)
            v_rate = (readings[list(self.esr.places)] - state.v_inner) / lag
            reading_rates = self.esr.replacing(reading_rates, v_rate)
        y_rate = picked(reading_rates, self.places, np.zeros(len(now.z)))
        explained = now.model.f(now.z, u) + now.e
        if not self.observer:
            e_rate = self.Gamma * (now.model.mass @ y_rate - explained)[: len(self.Gamma)]
            return SensingState(v_rate, np.empty(0), e_rate), y_rate
        (Gamma_T, L, Q), by_the_model = (
            self.observer.matrices(self.Gamma),
            design.M_inverse @ explained,
        )
        unseen_rate, sources_rate = (
            Q @ by_the_model,
            -Gamma_T @ self.observer.gains.C @ by_the_model,
        )
        z_rate = self.observer.N @ unseen_rate + L @ y_rate
        return SensingState(v_rate, unseen_rate, sources_rate), z_rate
