"""The estimation of the plant's state and sources from the sensors, in continuous time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from pbcfmi.codegen import Function
from pbcfmi.control.blocks.sensors import EsrFilter, FeedForward, picked
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.observer_gains import ObserverGains
from pbcfmi.control.signals import Design
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.dynamics import Dynamics, Readout
from pbcfmi.plants.model import Model, open_loop_poles, whitening

AT_ONCE = 1e-4
"""What the continuous law has at once follows here with this fraction of the step as its lag."""

SensorFunction = Callable[[Vector], tuple[Vector, Vector]]
"""A function of u that returns the measurements y, and dy/dt for constant u and inputs."""


def sensor_functions(
    plant: Dynamics,
    z: Vector,
    sensed: Sequence[Sequence[int] | Readout],
    controls: Sequence[Vector],
) -> list[SensorFunction]:
    """Return one for each converter, which reads states or signals.

    Each is a function of that converter's own controls, while the others have their `controls`.
    """
    every_control = range(sum(map(len, controls)))
    rates = Function(lambda u: [plant.rate(z, u)], len(every_control))

    def read(k: int, own: Vector) -> tuple[Vector, Vector]:
        signals, u = sensed[k], np.concatenate([*controls[:k], own, *controls[k + 1 :]])
        if not isinstance(signals, Readout):
            of_its_states = rates.restricted(inputs=every_control, outputs=signals)
            return z[list(signals)], of_its_states.linearised(u, fixed=1)[0][0]
        (measurements,), ((by_z,),) = Function(lambda z: [signals(z, u)], len(z)).linearised(z)
        return measurements, by_z @ plant.rate(z, u)

    return [partial(read, k) for k in range(len(sensed))]


@dataclass(frozen=True)
class SensingState:
    """A part that the controller does not have is empty."""

    v_inner: Vector
    """The capacitors' voltages behind their ESR."""
    unseen: Vector
    """The part of an observer's state that no sensor shows."""
    sources: Vector
    """The estimate e, or an observer's d less what the measurements add to it at once."""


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
    def of(cls, structure: Structure) -> Self:
        first = structure.first
        fastest = np.abs(open_loop_poles(first.model, first.z_star, first.u_star)).max()
        gains = structure.sensing.observer_gains(min(structure.step, 1e-3 / fastest))
        W = whitening(first.model)
        N = W.T @ scipy.linalg.null_space(gains.C @ W.T)
        return cls(gains, N, N.T @ first.model.mass)

    def matrices(self, Gamma: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Return Γ T, L and Q."""
        Gamma_T = Gamma[:, None] * self.gains.T
        L = self.gains.K_0 + self.gains.V @ Gamma_T
        return Gamma_T, L, self.N_inverse - self.N_inverse @ L @ self.gains.C


@dataclass(frozen=True)
class AveragedSensing:
    places: tuple[int | None, ...]
    """Where those measurements are that tell of the state."""
    feed_forward: FeedForward | None
    esr: EsrFilter | None
    """Only its settings are used."""
    observer: AveragedObserver | None
    Gamma: Vector
    """The bandwidth of each estimated disturbance, in 1/s."""
    shortest_lag: float

    @classmethod
    def of(cls, structure: Structure, nominal: Nominal) -> Self:
        sensing, sensors, Gamma = structure.sensing, structure.sensors, np.empty(0)
        if structure.bandwidths is not None:
            Gamma = 2 * np.pi * structure.bandwidths * np.ones(len(sensing.sources))
        observer = None if sensors.gives_each_state else AveragedObserver.of(structure)
        blocks = sensing.feed_forward(nominal), sensing.esr_filter()
        return cls(sensors.places_of_the_state, *blocks, observer, Gamma, AT_ONCE * structure.step)

    def start(self, design: Design, measurements: Vector, e: Vector) -> SensingState:
        """Return the state in which it takes the sources to be e."""
        v_inner = measurements[list(self.esr.places if self.esr else ())]
        if not self.observer:
            return SensingState(v_inner, np.empty(0), e[: len(self.Gamma)])
        gains, (Gamma_T, _, Q) = self.observer.gains, self.observer.matrices(self.Gamma)
        y = picked(measurements, self.places, design.z_star) - gains.c_0
        z = design.z_star + gains.K_first @ (y - gains.C @ design.z_star)
        return SensingState(v_inner, Q @ z, e @ gains.B - Gamma_T @ y)

    def scales(self, z_scale: Vector, e_scale: Vector) -> SensingState:
        v_inner = z_scale[list(self.esr.capacitors if self.esr else ())]
        if not self.observer:
            return SensingState(v_inner, np.empty(0), e_scale[: len(self.Gamma)])
        unseen = np.abs(self.observer.N_inverse) @ z_scale
        return SensingState(v_inner, unseen, e_scale @ self.observer.gains.B)

    def estimate(self, state: SensingState, design: Design, measurements: Vector) -> Estimate:
        model, input_change = design.model, np.empty(0)
        if self.feed_forward:
            model, input_change = self.feed_forward.applied(model, measurements)
        measurements = self.esr.replacing(measurements, state.v_inner) if self.esr else measurements
        y = picked(measurements, self.places, design.z_star)
        if not self.observer:
            e = state.sources if len(self.Gamma) else np.zeros(len(y))
            return Estimate(model, input_change, y, e)
        gains, (Gamma_T, L, _) = self.observer.gains, self.observer.matrices(self.Gamma)
        z = self.observer.N @ state.unseen + L @ (y - gains.c_0)
        return Estimate(
            model, input_change, z, gains.B @ (state.sources + Gamma_T @ (y - gains.c_0))
        )

    def rates(
        self, state: SensingState, design: Design, now: Estimate, u: Vector, measure: SensorFunction
    ) -> tuple[SensingState, Vector]:
        """Return the derivative of its state, and that of its estimate of z."""
        (measurements, measurement_rates), v_rate = measure(u), np.empty(0)
        if self.esr:
            lag = np.maximum(self.esr.esr_time, self.shortest_lag)
            v_rate = (measurements[list(self.esr.places)] - state.v_inner) / lag
            measurement_rates = self.esr.replacing(measurement_rates, v_rate)
        y_rate = picked(measurement_rates, self.places, np.zeros(len(now.z)))
        explained = now.model.f(now.z, u) + now.e
        if not self.observer:
            e_rate = self.Gamma * (now.model.mass @ y_rate - explained)[: len(self.Gamma)]
            return SensingState(v_rate, np.empty(0), e_rate), y_rate
        Gamma_T, L, Q = self.observer.matrices(self.Gamma)
        by_the_model = design.M_inverse @ explained
        unseen_rate = Q @ by_the_model
        sources_rate = -Gamma_T @ self.observer.gains.C @ by_the_model
        z_rate = self.observer.N @ unseen_rate + L @ y_rate
        return SensingState(v_rate, unseen_rate, sources_rate), z_rate
