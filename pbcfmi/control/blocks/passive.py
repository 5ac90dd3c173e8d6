"""The passivity-based law in its three sampled forms."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import fold, iterate
from pbcfmi.codegen.trees import Guess
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.saturation import Saturation
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Matrix, Vector

ITERATIONS = 100


@dataclass(frozen=True)
class PassiveState:
    s: Vector
    """The integrator."""
    s_lost: Guess[Vector]
    d: Vector
    """The filtered dy/dt."""
    v_beyond_s: Guess[Vector | None]
    """The last control before saturation less s, from which an implicit form iterates."""
    z_rate: Vector | None
    """dz/dt over the step before the last, from which the centred form takes a trend."""


@dataclass(frozen=True)
class SampledPassiveLaw(Block[PassiveState]):
    name, logs = "law", ("y", "s")

    law: PassiveLaw
    """Only its gains and its saturation are used, so that the averaged solution checks the rest."""
    bounds_integrator: bool = False
    """Whether s is kept to where it can still move the control."""

    def start(self, design: Design) -> PassiveState:
        zeros = np.zeros(len(design.u_star))
        return PassiveState(s=design.u_star, s_lost=zeros, d=zeros, v_beyond_s=None, z_rate=None)

    def restart(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        """The integrator begins at u*."""
        return self.start(sample), sample

    def settled(self, design: Design, at: Settled) -> PassiveState:
        return replace(self.start(design), s=at.v)

    def _integrator(self, state: PassiveState, sample: Sample, w: Saturation) -> Vector:
        """Return s, which is carried along with u*."""
        s_carried = state.s + sample.u_star_shift
        return w.bounded(s_carried) if self.bounds_integrator else s_carried

    def anti_windup(
        self, before: PassiveState, after: PassiveState, sample: Sample
    ) -> PassiveState:
        """The integrator stays where it was if its step would push against the current limit."""
        s = sample.logs["s"]
        pushes = (after.s - s) * (sample.u_unlimited - sample.u) > 0
        s_kept = np.where(pushes, s, after.s)
        return replace(after, s=s_kept)


@dataclass(frozen=True)
class Explicit(SampledPassiveLaw):
    """Apply the law to the measurement, and step its integrator by the forward Euler method.

    u  = w(s − K_P y − K_D d)
    s⁺ = s − h K_I (y + K_L (w(s) − u*))
    """

    def step(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        law, h, w = self.law, sample.h, self.law.saturation(sample)
        # Both y and its rate take the present G, so that a new set-point gives no kick.
        G = law.output_matrix(sample)
        y = G.T @ (sample.z - sample.z_star)
        fresh, y_change = h / (law.tau + h), G.T @ (sample.z - sample.previous.z)
        fresh_per_second = np.divide(fresh, sample.previous.h)
        d = (1 - fresh) * state.d + np.where(
            sample.previous.exists, fresh_per_second, 0.0
        ) * y_change
        s = self._integrator(state, sample, w)
        v = s - law.K_P @ y - law.K_D @ d
        u_law, leaking = w(v), w.beyond_u_star(s, sample.u_star, self.bounds_integrator)
        ds = -(h * law.K_I) @ (y + law.K_L @ leaking)
        s_next, s_lost = compensated_sum(s, ds, state.s_lost)
        following = replace(state, s=s_next, s_lost=s_lost, d=d)
        return following, replace(sample, u=u_law).logging(y=y, s=s)


class _Timing(NamedTuple):
    """Where in the step the law is met, from 0 at its start to 1 at its end."""

    y: Vector
    s: Vector
    d: Any
    trend: Vector
    """How far the drift of y will have moved by then."""


@dataclass(frozen=True)
class Implicit(SampledPassiveLaw):
    """Apply the law to a predicted y, at the end of the step in which u will act.

    With dy/dt = drift + B u, and θ = 1:

    y_θ = y + θ h (drift + B u)
    s_θ = s − θ h K_I (y_θ + K_L (w(s_θ) − u*))
    u   = w(s_θ − K_P y_θ − K_D (drift + B u))
    """

    predicts_by_the_model: bool = False
    """Whether y is predicted by the model and its estimated error, and not by its last slope.

    The slope is a difference of two samples. A quick loop is less robust with it, and noisier.
    """

    def start(self, design: Design) -> PassiveState:
        return replace(super().start(design), v_beyond_s=np.zeros(len(design.u_star)))

    def step(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        law, h, delay = self.law, sample.h, sample.timing.predicted_delay
        G = law.output_matrix(sample)
        y = G.T @ (sample.z - sample.z_star)
        w = law.saturation(sample)
        s = self._integrator(state, sample, w)

        # A measured drift needs neither the load nor the line.
        B = (sample.M_inverse @ G).T @ sample.model.jacobians(sample.z, sample.past[0])[1]
        drift = G.T @ sample.z_rate - B @ sample.past[delay]
        theta = self._timing(state, sample, G, B, drift)
        if self.predicts_by_the_model:
            z_ahead = sample.state_after_the_delay()
            y_ahead = G.T @ (z_ahead - sample.z_star)
            drift = G.T @ sample.modelled_rate(z_ahead, sample.past[0]) - B @ sample.past[0]
        else:

            def one_step_on(age: Any, y_ahead: Vector) -> Vector:
                return y_ahead + h * (drift + B @ sample.past[age])

            y_ahead = fold(one_step_on, y, delay)

        # Each term of the law is now a known part, plus a matrix times w(v) or w(s_θ).
        y_known, y_by_u = y_ahead + theta.y * h * drift, theta.y[:, None] * h * B
        fresh = theta.d * h / (law.tau + theta.d * h)
        d_known, d_by_u = state.d + fresh * (drift + theta.trend - state.d), fresh * B
        integral = theta.s[:, None] * h * law.K_I
        leakage = integral @ law.K_L
        ds_known = leakage @ sample.u_star - integral @ y_known
        v_known = ds_known - law.K_P @ y_known - law.K_D @ d_known
        v_by_u = integral @ y_by_u + law.K_P @ y_by_u + law.K_D @ d_by_u

        A = np.block([[v_by_u, leakage], [integral @ y_by_u, leakage]])
        assert state.v_beyond_s is not None
        first = np.stack([state.v_beyond_s, 0 * s])
        (v_beyond_s, ds_theta), u_law, has_converged = _solve(
            A, np.stack([v_known, ds_known]), s, first, w, sample.precision
        )
        s_next, s_lost = compensated_sum(s, ds_theta * (1 / theta.s), state.s_lost)
        following = PassiveState(
            s=s_next,
            s_lost=s_lost,
            d=state.d + (d_known + d_by_u @ u_law - state.d) * (1 / theta.d),
            v_beyond_s=v_beyond_s,
            z_rate=None if state.z_rate is None else sample.z_rate,
        )
        return following, replace(sample, u=u_law, has_failed=~has_converged).logging(y=y, s=s)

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
        law, h, delay = self.law, sample.h, sample.timing.predicted_delay
        # The slope is taken at u*, since the slope of 0 in saturation would hide a stiff loop.
        slope = law.saturation(sample).slope_at(sample.u_star)
        h_K_P, filtered_K_D = h * law.K_P, h / (law.tau + h) * law.K_D
        leakage_a_step = h * np.abs(law.K_I @ law.K_L).sum(axis=1)
        proportional = slope * np.abs(h_K_P @ B).sum(axis=1)
        derivative = slope * np.abs((filtered_K_D @ B).diagonal())
        leakage = slope * leakage_a_step

        assert state.z_rate is not None
        z_rate_before = np.where(sample.previous.exists, state.z_rate, 0.0)
        drift_before = G.T @ z_rate_before - B @ sample.past[delay + 1]
        stiffness, filtering = proportional / (1 + derivative), np.divide(h, law.tau)
        theta_y, theta_s = _theta(stiffness), _theta(leakage)
        theta_d = np.where(law.tau != 0, _theta(filtering), 1.0)
        return _Timing(theta_y, theta_s, theta_d, trend=(delay + 1) * (drift - drift_before))


def _theta(x: Any) -> Any:
    """Return the fraction of a step at which a mode that decays by e⁻ˣ in it is met exactly."""
    # The series spares small x the loss of digits in the difference.
    square = x * x
    series = 0.5 + x * (1 / 12 - square * (1 / 720 - square * (1 / 30240)))
    return np.where(x < 0.3, series, 1 / (1 - np.exp(-x)) - 1 / x)


def _solve(
    A: Matrix, b: Matrix, s: Vector, first: Matrix, w: Saturation, precision: float
) -> tuple[Matrix, Vector, Any]:
    """Solve x + A w(s + x) = b for x = (v − s, s_θ − s). Return x, w(v), and whether it converged.

    Counting x from s keeps the digits of a slow integrator's step.

    No Newton step crosses the inflection of w. On either side of that, the equation curves one way
    only, so the iterates close in and cannot swing between the flat ends of w.
    """

    x_inflection = w.inflection - s

    def newton(x: Matrix, u: Vector) -> tuple[tuple[Matrix, Vector], Any]:
        w_x = w(s + x)
        slope = np.stack([w.slope_at(row) for row in w_x])
        residual = (b - x).ravel() - A @ w_x.ravel()
        dx = np.linalg.solve(np.eye(len(A)) + A * slope.ravel(), residual).reshape(x.shape)
        is_close = np.abs(dx) * w.steepness <= precision + precision**2 * np.abs(x)
        is_close = is_close | (not w.is_smooth_limit)
        x_newton = x + dx
        crosses = (x_newton - x_inflection) * (x - x_inflection) < 0
        x_next = np.where(~is_close & crosses, x_inflection, x_newton)
        u_next = w_x[0] + slope[0] * dx[0]
        return (x_next, u_next), np.all(is_close)

    (x, u), has_converged = iterate(newton, (first, np.zeros(first.shape[1])), ITERATIONS)
    return x, u, has_converged
