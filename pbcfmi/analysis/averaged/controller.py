"""One station's controller in continuous time, with its reference generator and current limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pbcfmi.analysis.averaged.compensator import AveragedCompensator
from pbcfmi.analysis.averaged.interface import NO_RAMP, Averaged, Instant, Overruling
from pbcfmi.analysis.averaged.sensing import (
    AT_ONCE,
    AveragedSensing,
    Estimate,
    Measurement,
    SensingState,
)
from pbcfmi.control.blocks.limiter import APPROACH, CurrentLimiter
from pbcfmi.control.blocks.readings import OutputOffset
from pbcfmi.control.blocks.takeover import Takeover
from pbcfmi.control.blocks.voltage_loop import VoltageLoop
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.operating_point import nearest, newton_step
from pbcfmi.control.setpoints import Conditions
from pbcfmi.control.signals import Design, Signals
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import Function, iterate
from pbcfmi.plants.dynamics import Readout
from pbcfmi.plants.model import Model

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

    @classmethod
    def of(cls, diagram: Diagram, nominal: Nominal) -> Self:
        conditions, slopes = diagram.conditions(nominal), diagram.slopes
        offset = diagram.sensing.output_offset(conditions, diagram.bandwidths)
        setpoints, slopes = diagram.setpoints.values(nominal), np.where(slopes, slopes, NO_RAMP)
        return cls(conditions, setpoints, slopes, offset, diagram.voltage_loop)

    def start(self, design: Design, now: Estimate) -> ReferenceState:
        """A ramp starts from the plant's state."""
        conditions = self.conditions.given(now.e, now.input_change)
        r = np.where(self.slopes < NO_RAMP, conditions.S @ now.z + conditions.r_0, self.setpoints)
        found = nearest(replace(design, model=now.model), conditions, r, self._sources(now, r))
        at = found[0] if found else design
        return ReferenceState(np.zeros(self.offsets), r, at.z_star, at.u_star)

    @property
    def offsets(self) -> int:
        return len(self.offset.rows) if self.offset else 0

    def rates(
        self,
        state: ReferenceState,
        design: Design,
        now: Estimate,
        readings: Vector,
        residual: Vector,
        lag: float,
    ) -> tuple[ReferenceState, Any]:
        """Return the derivative of its state, and whether a limit holds the operating point."""
        r, offset_rate = state.r, np.empty(0)
        if self.offset:
            r = r - self.offset.by_setpoint(state.offset)
            inferred = self.conditions.given(residual, now.input_change)
            error = self.offset.error(inferred, readings, now.z)
            offset_rate = 2 * np.pi * np.min(self.offset.estimator) * (error - state.offset)
        r_rate = np.clip((self.setpoints - state.r) / lag, -self.slopes, self.slopes)
        at = replace(design, model=now.model, z_star=state.z_star, u_star=state.u_star)
        conditions = self.conditions.given(now.e, now.input_change)
        dz_star, du_star, is_held_back = newton_step(at, conditions, r, self._sources(now, r))
        return ReferenceState(offset_rate, r_rate, dz_star / lag, du_star / lag), is_held_back

    def _sources(self, now: Estimate, r: Vector) -> Vector:
        return now.e - self.voltage_loop.load(now.model, now.z, r) if self.voltage_loop else now.e


def averaged(diagram: Diagram, nominal: Nominal, step: float) -> Averaged:
    kind = AveragedCompensator if diagram.law.acts_on_errors else AveragedController
    return kind.of(diagram, nominal, step)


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
    def of(cls, diagram: Diagram, nominal: Nominal, step: float) -> Self:
        law, sensing = diagram.law.continuous(nominal), AveragedSensing.of(diagram, nominal, step)
        reference = MovingReference.of(diagram, nominal) if diagram.moves_reference else None
        blocks = diagram.limiter, float(step), diagram.takeover(nominal), diagram.is_guarded
        return cls(law, nominal.design, sensing, reference, *blocks)

    def start(self, readings: Vector, z_rate: Vector) -> AveragedState:
        design = self.design
        x, sensing = self.law.start(design), self.sensing.start(design, readings, 0 * design.z_star)
        if not self.reference:
            return AveragedState(x, sensing, _NOTHING)
        now = self.sensing.estimate(sensing, design, readings)
        if self.takeover and self.takeover.is_running(
            now.z, self.reference.setpoints, now.input_change
        ):
            # In continuous time, the mean of all residuals is right at once.
            e = now.model.mass @ z_rate - now.model.f(now.z, design.u_star)
            sensing = self.sensing.start(design, readings, e)
            now = self.sensing.estimate(sensing, design, readings)
        return AveragedState(0 * x, sensing, self.reference.start(design, now))

    def scales(self, z_scale: Vector) -> AveragedState:
        design, reference = self.design, _NOTHING
        gains = np.abs(self.law.state_gains(self.law.start(design), design.at_rest())).max(axis=0)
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
        sizes = len(self.design.z_star), len(self.design.u_star)
        return len(self.reference.setpoints) + sum(sizes) if self.reference else 0

    def guess(self, plant: Model, readout: Readout) -> tuple[Vector, Vector, AveragedState]:
        """Return a z, a u and a controller state from which to search for the steady state.

        An estimator removes the droop, so the guess is then the actual plant's operating point.
        """
        design, reference, at = self.design, self.reference, self.design
        if reference and len(self.sensing.Gamma):
            actual, no_error = replace(design, model=plant), 0 * design.z_star
            found = nearest(actual, reference.conditions, reference.setpoints, no_error)
            at = found[0] if found else design
        z, u, x = at.z_star, at.u_star, self.law.start(design)
        readings = readout(z, u)
        model = self.sensing.estimate(
            self.sensing.start(design, readings, 0 * z), design, readings
        ).model
        sensing = self.sensing.start(replace(design, z_star=z), readings, -model.f(z, u))
        if not reference:
            return z, u, AveragedState(x, sensing, _NOTHING)
        own = ReferenceState(np.zeros(reference.offsets), reference.setpoints, z, u)
        return z, u, AveragedState(0 * x, sensing, own)

    def __call__(
        self, state: AveragedState, measure: Measurement, overruled: Overruling | None = None
    ) -> Instant:
        design, law, x = self.design, self.law, state.x
        # No reading that gives the state changes at once with u, so any u serves here.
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
        if overruled:
            u = overruled(wanted)
        elif self.limiter:
            u = self._limited(self.limiter, wanted, now.z, *response(wanted))
        sensing_rates, z_rate = rates(u)
        x_rate = law.derivative(x, replace(signals, z_rate=z_rate), wanted - v)
        if self.bounds_integrator:
            x_rate = x_rate * (
                1 - np.clip(np.sign(x_rate) * law.wound_up(x, signals) / _FADE, 0, 1)
            )
        if self.limiter and not overruled:
            excess = (wanted - u) / (_FADE * (signals.high - signals.low))
            push = np.sign(x_rate) * (excess @ np.sign(law.integrator_gains(x, signals)))
            x_rate = x_rate * (1 - np.clip(push, 0, 1))

        reference_rates, is_held_back = _NOTHING, False
        if self.reference:
            residual = now.model.mass @ z_rate - now.model.f(now.z, u)
            reference_rates, is_held_back = self.reference.rates(
                state.reference, design, now, measure(u)[0], residual, AT_ONCE * self.step
            )
        all_rates = AveragedState(x_rate, sensing_rates, reference_rates)
        settled_on = now.z, now.e, state.reference.offset, signals.z_star, signals.u_star
        return Instant(u, all_rates, v, x, *settled_on, is_held_back)

    def _output(self, x: Vector, signals: Signals, response: Response) -> Vector:
        """Return v. With derivative action, v = v_0 − D dz/dt is an equation in v."""
        v_0, D = self.law.output(x, signals), self.law.derivative_gain(signals)
        if D is None:
            return v_0
        w = self.law.saturation(signals)

        def newton(v: Vector) -> tuple[tuple[Vector], Any]:
            u = w(v)
            z_rate, gain = response(u)
            dv = np.linalg.solve(np.eye(len(v)) + D @ gain * w.slope_at(u), v_0 - D @ z_rate - v)
            # The iterates start at the inflection of w and never cross it, so they cannot swing.
            crosses = (v - w.inflection) * (v + dv - w.inflection) < 0
            is_close = np.abs(dv) * w.steepness < 1e-7 * (1 + np.abs(v) * w.steepness)
            is_close = is_close if w.is_smooth_limit else np.abs(dv) < 1e-7 * (1 + np.abs(v))
            return (np.where(crosses & ~is_close, w.inflection, v + dv),), np.all(is_close)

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
            least, most = (
                approach * (-limiter.limit[k] - z[k]),
                approach * (limiter.limit[k] - z[k]),
            )
            excess, authority = rate - np.clip(rate, least, most), gain[k] @ limiter.directions[k]
            corrected = np.clip(u - limiter.directions[k] * (excess / authority), low, high)
            u = np.where(authority != 0, corrected, u)
        return u
