"""The passivity-based law in its three sampled forms."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.sample import Sample
from pbcfmi.control.saturation import Saturation
from pbcfmi.control.signals import Design, SteadyState
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.core.tracing import fold, iterate
from pbcfmi.core.tracing.trees import Guess

ITERATIONS = 100


@dataclass(frozen=True)
class PassiveState:
    s: Vector
    """The integrator."""
    d: Vector
    """The filtered dy/dt."""
    v: Guess[Vector | None]
    """The last control before saturation, from which an implicit form iterates."""
    z_rate: Vector | None
    """dz/dt over the step before the last, from which the centred form takes a trend."""


@dataclass(frozen=True)
class _SampledPassiveLaw(Block[PassiveState]):
    name, logs = "law", ("y", "s")

    law: PassiveLaw
    """Only its gains and its saturation are used, so that the averaged solution checks the rest."""

    def settled(self, design: Design, steady: SteadyState) -> PassiveState:
        state = self.start(design)
        v = None if state.v is None else steady.v
        return replace(state, s=steady.x[: len(steady.u)], v=v)

    def anti_windup(
        self, before: PassiveState, after: PassiveState, sample: Sample
    ) -> PassiveState:
        """The integrator stays where it was if its step would push against the current limit."""
        s = sample.logs["s"]
        pushes = (after.s - s) * (sample.u_unlimited - sample.u) > 0
        return replace(after, s=np.where(pushes, s, after.s))


@dataclass(frozen=True)
class Explicit(_SampledPassiveLaw):
    """Apply the law to the measurement, and step its integrator by the forward Euler method.

    u  = w(s − K_P y − K_D d)
    s⁺ = s − h K_I (y + K_L (w(s) − u*))
    """

    def start(self, design: Design) -> PassiveState:
        return PassiveState(s=design.u_star, d=np.zeros(len(design.u_star)), v=None, z_rate=None)

    def step(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        law, h, w = self.law, sample.h, self.law.saturation(sample)
        # Both y and its rate take the present G, so that a new set-point gives no kick.
        G = law.output_matrix(sample)
        y = G.T @ (sample.z - sample.z_star)
        d = law.tau / (law.tau + h) * state.d + h / (law.tau + h) * (G.T @ sample.z_rate)
        s = state.s + sample.u_star_shift
        u = w(s - law.K_P @ y - law.K_D @ d)
        s_next = s - h * law.K_I @ (y + law.K_L @ (w(s) - sample.u_star))
        return replace(state, s=s_next, d=d), replace(sample, u=u).logging(y=y, s=s)


class _Timing(NamedTuple):
    """Where in the step the law is met, from 0 at its start to 1 at its end."""

    y: Vector
    s: Vector
    d: Any
    trend: Vector
    """How far the drift of y will have moved by then."""


@dataclass(frozen=True)
class Implicit(_SampledPassiveLaw):
    """Apply the law to a predicted y, at the end of the step in which u will act.

    With dy/dt = drift + B u, and θ = 1:

    y_θ = y + θ h (drift + B u)
    s_θ = s − θ h K_I (y_θ + K_L (w(s_θ) − u*))
    u   = w(s_θ − K_P y_θ − K_D (drift + B u))
    """

    predicts_by_the_model: bool = False
    """Whether y is predicted by the model and the estimated sources, and not by its last slope.

    The slope is a difference of two samples. A quick loop is less robust with it, and noisier.
    """

    def start(self, design: Design) -> PassiveState:
        u_star = design.u_star
        return PassiveState(s=u_star, d=np.zeros(len(u_star)), v=u_star, z_rate=None)

    def step(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        law, h, delay = self.law, sample.h, sample.predicted_delay
        G = law.output_matrix(sample)
        y = G.T @ (sample.z - sample.z_star)
        s = state.s + sample.u_star_shift

        # A measured drift needs neither the load nor the line.
        B = (sample.M_inverse @ G).T @ sample.model.jacobians(sample.z, sample.past[0])[1]
        drift = G.T @ sample.z_rate - B @ sample.past[delay]
        theta = self._timing(state, sample, G, B, drift)
        if self.predicts_by_the_model:
            z_ahead = sample.state_after_the_delay()
            y_ahead = G.T @ (z_ahead - sample.z_star)
            drift = G.T @ sample.modelled_rate(z_ahead, sample.past[0]) - B @ sample.past[0]
        else:
            y_ahead = fold(lambda age, y: y + h * (drift + B @ sample.past[age]), y, delay)

        # Each term of the law is now a known part, plus a matrix times w(v) or w(s_θ).
        y_known, y_by_u = y_ahead + theta.y * h * drift, theta.y[:, None] * h * B
        fresh = theta.d * h / (law.tau + theta.d * h)
        d_known, d_by_u = state.d + fresh * (drift + theta.trend - state.d), fresh * B
        integral = theta.s[:, None] * h * law.K_I
        leakage = integral @ law.K_L
        s_known = s + leakage @ sample.u_star - integral @ y_known
        v_known = s_known - law.K_P @ y_known - law.K_D @ d_known
        v_by_u = integral @ y_by_u + law.K_P @ y_by_u + law.K_D @ d_by_u

        A = np.block([[v_by_u, leakage], [integral @ y_by_u, leakage]])
        first = np.stack([state.v + sample.u_star_shift, s])
        (v, s_theta), u, has_converged = _solve(
            A, np.stack([v_known, s_known]), first, law.saturation(sample), sample.precision
        )
        following = PassiveState(
            s=s + (s_theta - s) * (1 / theta.s),
            d=state.d + (d_known + d_by_u @ u - state.d) * (1 / theta.d),
            v=v,
            z_rate=None if state.z_rate is None else sample.z_rate,
        )
        return following, replace(sample, u=u, has_failed=~has_converged).logging(y=y, s=s)

    def _timing(
        self, state: PassiveState, sample: Sample, G: Matrix, B: Matrix, drift: Vector
    ) -> _Timing:
        return _Timing(np.ones(len(B)), np.ones(len(B)), 1.0, np.zeros(len(B)))


@dataclass(frozen=True)
class Centred(Implicit):
    """Apply the law to a predicted y, in the middle of the step, or later as far as it is stiff.

    This is the implicit form with θ(x) = 1/(1 − e⁻ˣ) − 1/x, where x is the step over the time
    constant of each mode. It is of second order.
    """

    def start(self, design: Design) -> PassiveState:
        return replace(super().start(design), z_rate=np.zeros(len(design.z_star)))

    def _timing(
        self, state: PassiveState, sample: Sample, G: Matrix, B: Matrix, drift: Vector
    ) -> _Timing:
        law, h, delay = self.law, sample.h, sample.predicted_delay
        # The slope is taken at u*, since the slope of 0 in saturation would hide a stiff loop.
        slope = law.saturation(sample).slope_at(sample.u_star)
        proportional = h * slope * np.abs(law.K_P @ B).sum(axis=1)
        derivative = h / (law.tau + h) * slope * np.abs((law.K_D @ B).diagonal())
        leakage = h * slope * np.abs(law.K_I @ law.K_L).sum(axis=1)

        assert state.z_rate is not None
        z_rate_before = np.where(sample.has_previous, state.z_rate, 0.0)
        drift_before = G.T @ z_rate_before - B @ sample.past[delay + 1]
        return _Timing(
            y=_theta(proportional / (1 + derivative)),
            s=_theta(leakage),
            d=np.where(law.tau != 0, _theta(np.divide(h, law.tau)), 1.0),
            trend=(delay + 1) * (drift - drift_before),
        )


def _theta(x: Any) -> Any:
    """Return the fraction of a step at which a mode that decays by e⁻ˣ in it is met exactly."""
    # The series spares small x the loss of digits in the difference.
    return np.where(x < 0.02, 0.5 + x * (1 / 12 - x * x * (1 / 720)), 1 / (1 - np.exp(-x)) - 1 / x)


def _solve(
    A: Matrix, b: Matrix, first: Matrix, w: Saturation, precision: float
) -> tuple[Matrix, Vector, Any]:
    """Solve x + A w(x) = b for x = (v, s_θ). Returns x, u = w(v), and whether it has converged.

    No Newton step crosses the inflection of w. On either side of that, the equation curves one way
    only, so the iterates close in and cannot swing between the flat ends of w.
    """

    def newton(x: Matrix, _: Vector) -> tuple[tuple[Matrix, Vector], Any]:
        w_x = w(x)
        slope = np.stack([w.slope_at(row) for row in w_x])
        residual = (b - x).ravel() - A @ w_x.ravel()
        dx = np.linalg.solve(np.eye(len(A)) + A * slope.ravel(), residual).reshape(x.shape)
        is_close = np.abs(dx) * w.steepness <= precision * (1 + precision * np.abs(x))
        is_close = is_close | (not w.is_smooth_limit)
        crosses = (x + dx - w.inflection) * (x - w.inflection) < 0
        x_next = np.where(crosses & ~is_close, w.inflection, x + dx)
        u = w_x[0] + slope[0] * dx[0]
        return (x_next, u), np.all(is_close)

    (x, u), has_converged = iterate(newton, (first, np.zeros(first.shape[1])), ITERATIONS)
    return x, u, has_converged
