"""One station's controller in continuous time, with its estimator, ramps and current limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pbcfmi.control.blocks.limiter import APPROACH, CurrentLimiter
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.operating_point import nearest, newton_step
from pbcfmi.control.setpoints import Conditions
from pbcfmi.control.signals import Design, Signals
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import iterate

_AT_ONCE = 1e-4
"""What the continuous law has at once follows here with this fraction of the step as its lag."""
_FADE = 1e-4
"""An integrator fades to a stop while the limiter overrules this fraction of u's range."""

Response = Callable[[Vector], tuple[Vector, Matrix]]
"""From the station's u to its dz/dt, and to ∂(dz/dt)/∂u."""


@dataclass(frozen=True)
class MovingReference:
    """The estimate e, the ramped set-points r, and the operating point (z*, u*) that they give."""

    conditions: Conditions
    setpoints: Vector
    slopes: Vector
    """The greatest slope of each set-point. It is infinite where there is no ramp."""
    Gamma: float
    """The estimator's bandwidth, in 1/s."""


@dataclass(frozen=True)
class AveragedController:
    """Its state is the law's x, followed by (e, r, z*, u*) if its reference moves."""

    law: ContinuousLaw
    design: Design
    reference: MovingReference | None
    limiter: CurrentLimiter | None
    """Only its settings are used."""
    step: float

    @classmethod
    def of(cls, diagram: Diagram, nominal: Nominal, step: float) -> Self:
        law, reference = diagram.law, None
        if law.moves_reference:
            slopes = np.where(diagram.slopes > 0, diagram.slopes, np.finfo(float).max)
            setpoints, Gamma = (
                diagram.setpoints.values(nominal),
                2 * np.pi * law.estimator_bandwidth,
            )
            reference = MovingReference(diagram.conditions(nominal), setpoints, slopes, Gamma)
        return cls(law.continuous(nominal), nominal.design, reference, diagram.limiter, float(step))

    def start(self, z: Vector) -> Vector:
        """Return its first state. A ramp starts from the plant's."""
        x, reference, e = self.law.start(self.design), self.reference, np.zeros(len(z))
        if not reference:
            return x
        conditions, has_ramp = reference.conditions, reference.slopes < np.finfo(float).max
        r = np.where(has_ramp, conditions.S @ z + conditions.r_0, reference.setpoints)
        found = nearest(self.design, conditions, r, e)
        at = found[0] if found else self.design
        return np.concatenate([0 * x, e, r, at.z_star, at.u_star])

    def scales(self, z_scale: Vector) -> Vector:
        """Return the size of each state that has about as much effect as `z_scale` has."""
        design = self.design
        gains = self.law.state_gains(self.law.start(design), design.at_rest())
        gains = np.abs(gains).max(axis=0)
        x_scale = 1 / np.where(gains > 0, gains, 1.0)
        if not self.reference:
            return x_scale
        F = design.model.jacobians(design.z_star, design.u_star)[0]
        e_scale, r_scale = np.abs(F) @ z_scale, np.abs(self.reference.conditions.S) @ z_scale
        return np.concatenate([x_scale, e_scale, r_scale, z_scale, design.high - design.low])

    @property
    def sizes(self) -> list[int]:
        """The lengths of the parts of its state."""
        q, n, m = len(self.law.start(self.design)), len(self.design.z_star), len(self.design.u_star)
        return [q, n, len(self.reference.setpoints), n, m] if self.reference else [q]

    def __call__(self, state: Vector, z: Vector, response: Response) -> tuple[Vector, Vector]:
        """Return u, and the derivative of its state."""
        design, reference = self.design, self.reference
        if not reference:
            return self._control(state, design.at(z, 0 * z), response)
        x, e, r, z_star, u_star = np.split(state, np.cumsum(self.sizes)[:-1])
        # A solver's trial step may take u* out of its limits, where w is not defined.
        edge = 1e-6 * (design.high - design.low)
        inside = np.clip(u_star, design.low + edge, design.high - edge)
        signals = design.at(z, 0 * z, z_star=z_star, u_star=inside)
        # An integrator that starts at u* is carried along when u* moves.
        u, x_rate = self._control(x + self.law.start(signals), signals, response)

        residual = design.model.mass @ response(u)[0] - design.model.f(z, u)
        e_rate = reference.Gamma * (residual - e)
        at_once = 1 / (_AT_ONCE * self.step)
        r_rate = np.clip(at_once * (reference.setpoints - r), -reference.slopes, reference.slopes)
        at = replace(design, z_star=z_star, u_star=u_star)
        dz_star, du_star, _ = newton_step(at, reference.conditions.given_estimate(e), r, e)
        return u, np.concatenate([x_rate, e_rate, r_rate, at_once * dz_star, at_once * du_star])

    def _control(self, x: Vector, signals: Signals, response: Response) -> tuple[Vector, Vector]:
        law = self.law
        v = self._output(x, signals, response)
        u = wanted = law.saturation(signals)(v)
        if self.limiter:
            u = self._limited(self.limiter, wanted, signals.z, *response(wanted))
        x_rate = law.derivative(x, replace(signals, z_rate=response(u)[0]), wanted - v)
        if self.limiter:
            overruled = (wanted - u) / (_FADE * (signals.high - signals.low))
            push = np.sign(x_rate) * (overruled @ np.sign(law.integrator_gains(x, signals)))
            x_rate = x_rate * (1 - np.clip(push, 0, 1))
        return u, x_rate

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
