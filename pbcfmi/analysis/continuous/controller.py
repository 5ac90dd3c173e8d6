"""One converter's controller in continuous time, with its reference generator and current limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pbcfmi.analysis.continuous.compensator import NO_RAMP
from pbcfmi.analysis.continuous.sensing import (
    AT_ONCE,
    AveragedSensing,
    Estimate,
    SensingState,
    SensorFunction,
)
from pbcfmi.codegen import Function, iterate
from pbcfmi.control.blocks.block import Sample
from pbcfmi.control.blocks.filter import LinearLimiter
from pbcfmi.control.blocks.limiter import APPROACH, CurrentLimiter
from pbcfmi.control.blocks.reference import Droop, VoltageLoop
from pbcfmi.control.blocks.sensors import OutputOffset
from pbcfmi.control.blocks.takeover import Takeover
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.controller import ControllerState
from pbcfmi.control.implicit import stopped
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.operating_point import nearest, newton_step
from pbcfmi.control.nominal.setpoints import Conditions
from pbcfmi.control.signals import Design, Signals
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Vector

_FADE = 1e-4
"""An integrator fades to a stop within this much of u, beyond its bound or the current limit."""

Response = Callable[[Vector], tuple[Vector, Matrix]]
"""A function of u that returns the controller's estimate of dz/dt, and its Jacobian by u."""


@dataclass(frozen=True)
class ReferenceState:
    """All of it is empty if the reference does not move."""

    offset: Vector
    """The estimated error of the regulated outputs."""
    r: Vector
    """The set-points, as far as their ramps have come."""
    z_star: Vector
    u_star: Vector


_NOTHING = ReferenceState(*np.empty((4, 0)))


@dataclass(frozen=True)
class AveragedState:
    x: Vector
    """The law's state. If the reference moves, it is counted from the law's start there."""
    sensing: SensingState
    reference: ReferenceState


@dataclass(frozen=True)
class MovingReference:
    conditions: Conditions
    setpoints: Vector
    slopes: Vector
    """The greatest slope of each set-point. It is huge where there is no ramp."""
    offset: OutputOffset | None
    voltage_loop: VoltageLoop | None
    droop: Droop | None

    @classmethod
    def of(cls, structure: Structure, nominal: Nominal) -> Self:
        conditions, slopes = structure.conditions(nominal), structure.slopes
        offset = structure.sensing.output_offset(conditions, structure.bandwidths)
        setpoints, slopes = structure.setpoints.values(nominal), np.where(slopes, slopes, NO_RAMP)
        return cls(conditions, setpoints, slopes, offset, structure.voltage_loop, structure.droop)

    def start(self, design: Design, now: Estimate) -> ReferenceState:
        """A ramp starts from the plant's state."""
        conditions = self.conditions.given(now.e, now.input_change)
        r = np.where(self.slopes < NO_RAMP, conditions.S @ now.z + conditions.r_0, self.setpoints)
        nearby = nearest(
            replace(design, model=now.model), conditions, *self._aims(now, r, design.u_star)
        )
        at = nearby[0] if nearby else design
        return ReferenceState(np.zeros(self.offsets), r, at.z_star, at.u_star)

    @property
    def offsets(self) -> int:
        return len(self.offset.rows) if self.offset else 0

    def rates(
        self,
        state: ReferenceState,
        design: Design,
        now: Estimate,
        measurements: Vector,
        residual: Vector,
        lag: float,
    ) -> ReferenceState:
        """Return the derivative of its state."""
        r, offset_rate = state.r, np.empty(0)
        if self.offset:
            r = r - self.offset.by_setpoint(state.offset)
            inferred = self.conditions.given(residual, now.input_change)
            error = self.offset.error(inferred, measurements, now.z)
            offset_rate = 2 * np.pi * np.min(self.offset.estimator) * (error - state.offset)
        r_rate = np.clip((self.setpoints - state.r) / lag, -self.slopes, self.slopes)
        at = replace(design, model=now.model, z_star=state.z_star, u_star=state.u_star)
        conditions = self.conditions.given(now.e, now.input_change)
        dz_star, du_star, _ = newton_step(at, conditions, *self._aims(now, r, state.u_star))
        return ReferenceState(offset_rate, r_rate, dz_star / lag, du_star / lag)

    def _aims(self, now: Estimate, r: Vector, u_star: Vector) -> tuple[Vector, Vector]:
        """Return the set-points and the sources for which the operating point is sought."""
        if self.droop:
            r = self.droop.lowered(r, now.model, now.z, u_star, now.e)
        if not self.voltage_loop:
            return r, now.e
        return r, now.e - self.voltage_loop.load(now.model, now.z, r, self.droop)


@dataclass(frozen=True)
class AveragedController:
    law: ContinuousLaw
    design: Design
    sensing: AveragedSensing
    reference: MovingReference | None
    limiter: CurrentLimiter | None
    """Only its settings are used."""
    step: float
    takeover: Takeover | None
    bounds_integrator: bool

    @classmethod
    def of(cls, structure: Structure, nominal: Nominal) -> Self:
        law, sensing = structure.law.continuous(nominal), AveragedSensing.of(structure, nominal)
        reference = MovingReference.of(structure, nominal) if structure.moves_reference else None
        assert not isinstance(structure.limiter, LinearLimiter)
        blocks = (
            structure.limiter,
            float(structure.step),
            structure.takeover(nominal),
            structure.is_guarded,
        )
        return cls(law, nominal.design, sensing, reference, *blocks)

    def start(self, measurements: Vector, z_rate: Vector) -> AveragedState:
        """Return its first state. `z_rate` is the plant's dz/dt under u*."""
        design = self.design
        sensing = self.sensing.start(design, measurements, 0 * design.z_star)
        now = self.sensing.estimate(sensing, design, measurements)
        signals = design.at(now.z, 0 * now.z, model=now.model)
        if not self.reference:
            return AveragedState(self.law.first(signals), sensing, _NOTHING)
        if self.takeover and self.takeover.is_running(
            now.z, self.reference.setpoints, now.input_change
        ):
            # In continuous time, the mean of all residuals is right at once.
            e = now.model.mass @ z_rate - now.model.f(now.z, design.u_star)
            sensing = self.sensing.start(design, measurements, e)
            now = self.sensing.estimate(sensing, design, measurements)
        reference = self.reference.start(design, now)
        signals = replace(signals, z_star=reference.z_star, u_star=reference.u_star)
        return AveragedState(self.law.first(signals) - self.law.start(signals), sensing, reference)

    def scales(self, z_scale: Vector) -> AveragedState:
        """Return the size of each state that has about as much effect as `z_scale` has."""
        design, reference = self.design, _NOTHING
        gains = np.abs(
            self.law.state_gains(self.law.start(design), design.at_the_operating_point())
        ).max(axis=0)
        F, g = design.model.jacobians(design.z_star, design.u_star)
        e_scale = np.abs(F) @ z_scale
        e_scale = np.where(e_scale > 0, e_scale, 0.01 * np.abs(g).sum(axis=1))
        if self.reference:
            r_scale = np.abs(self.reference.conditions.S) @ z_scale
            offset_scale = r_scale[
                list(self.reference.offset.rows if self.reference.offset else ())
            ]
            reference = ReferenceState(offset_scale, r_scale, z_scale, design.high - design.low)
        x_scale = 1 / np.where(gains > 0, gains, 1.0)
        return AveragedState(x_scale, self.sensing.scales(z_scale, e_scale), reference)

    @property
    def at_once(self) -> int:
        """So many of its last states only stand in for an equation, with a very short lag."""
        sizes = len(self.design.z_star), len(self.design.u_star)
        return len(self.reference.setpoints) + sum(sizes) if self.reference else 0

    def settled(self, state: ControllerState, sample: Sample, x: Vector) -> AveragedState:
        """Return its state where the sampled controller has settled, with x in the law."""
        sensing = self.sensing.start(
            replace(self.design, z_star=sample.z), sample.measurements, sample.e
        )
        if not self.reference:
            return AveragedState(x, sensing, _NOTHING)
        offset = state.blocks[OutputOffset.name].offset if self.reference.offset else np.empty(0)
        reference = ReferenceState(offset, self.reference.setpoints, sample.z_star, sample.u_star)
        return AveragedState(x - self.law.start(sample), sensing, reference)

    def __call__(
        self, state: AveragedState, measure: SensorFunction, is_limited: bool = True
    ) -> tuple[Vector, AveragedState]:
        """Return u, and the derivative of its state."""
        design, law, x = self.design, self.law, state.x
        # No measurement that gives the state changes at once with u, so any u serves here.
        now = self.sensing.estimate(state.sensing, design, measure(design.u_star)[0])
        signals = design.at(now.z, 0 * now.z, model=now.model)
        if self.reference:
            # A solver's trial step may take u* out of its limits, where w is not defined.
            edge = 1e-6 * (design.high - design.low)
            inside = np.clip(state.reference.u_star, design.low + edge, design.high - edge)
            signals = replace(signals, z_star=state.reference.z_star, u_star=inside)
            x = x + law.start(signals)  # an integrator that starts at u* is carried along with it

        def rates(u: Vector) -> tuple[SensingState, Vector]:
            return self.sensing.rates(state.sensing, design, now, u, measure)

        z_rate_by_u = Function(lambda u: [rates(u)[1]], len(design.u_star))

        def response(u: Vector) -> tuple[Vector, Matrix]:
            (z_rate,), ((gain,),) = z_rate_by_u.linearised(u)
            return z_rate, gain

        v = self._output(x, signals, response)
        u = wanted = law.saturation(signals)(v)
        if self.limiter and is_limited:
            u = self._limited(self.limiter, wanted, now.z, *response(wanted))
        sensing_rates, z_rate = rates(u)
        x_rate = law.derivative(x, replace(signals, z_rate=z_rate, u_applied=u), wanted - v)
        if self.bounds_integrator:
            x_rate = x_rate * (
                1 - np.clip(np.sign(x_rate) * law.wound_up(x, signals) / _FADE, 0, 1)
            )
        if self.limiter and is_limited:
            excess = (wanted - u) / (_FADE * (signals.high - signals.low))
            push = np.sign(x_rate) * (excess @ np.sign(law.integrator_gains(x, signals)))
            x_rate = x_rate * (1 - np.clip(push, 0, 1))

        reference_rates = _NOTHING
        if self.reference:
            residual = now.model.mass @ z_rate - now.model.f(now.z, u)
            reference_rates = self.reference.rates(
                state.reference, design, now, measure(u)[0], residual, AT_ONCE * self.step
            )
        return u, AveragedState(x_rate, sensing_rates, reference_rates)

    def _output(self, x: Vector, signals: Signals, response: Response) -> Vector:
        """Return v. With derivative action, v = v_0 − D dz/dt is an equation in v."""
        v_0, D = self.law.output(x, signals), self.law.derivative_gain(signals)
        if D is None:
            return v_0
        w = self.law.saturation(signals)

        def newton(v: Vector) -> tuple[tuple[Vector], Any]:
            u = w(v)
            z_rate, gain = response(u)
            dv = np.linalg.solve(np.eye(len(v)) + D @ gain * w.slope(v, u), v_0 - D @ z_rate - v)
            is_close = np.abs(dv) * w.steepness < 1e-7 * (1 + np.abs(v) * w.steepness)
            is_close = is_close if w.is_smooth_limit else np.abs(dv) < 1e-7 * (1 + np.abs(v))
            return (stopped(v, v + dv, w.turns(), is_close),), np.all(is_close)

        (v,), has_converged = iterate(newton, (w.inflection + 0 * v_0,), 200)
        return np.where(has_converged, v, np.nan)

    def _limited(
        self, limiter: CurrentLimiter, wanted: Vector, z: Vector, z_rate: Vector, gain: Matrix
    ) -> Vector:
        """A current may near its limit only as fast as an exponential: |i| ≤ i_max is a barrier."""
        approach = -np.log(1 - APPROACH) / self.step
        low, high = np.minimum(self.design.low, wanted), np.maximum(self.design.high, wanted)
        u = wanted
        for k in limiter.order_of_correction:
            rate = z_rate[k] + gain[k] @ (u - wanted)
            least = approach * (-limiter.limit[k] - z[k])
            most = approach * (limiter.limit[k] - z[k])
            excess, authority = rate - np.clip(rate, least, most), gain[k] @ limiter.directions[k]
            corrected = np.clip(u - limiter.directions[k] * (excess / authority), low, high)
            u = np.where(authority != 0, corrected, u)
        return u
