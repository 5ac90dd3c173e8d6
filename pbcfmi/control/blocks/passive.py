"""The passivity-based law in its three sampled forms."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.codegen import fold
from pbcfmi.codegen.trees import Guess
from pbcfmi.control.blocks.block import Block, Sample, compensated_sum
from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.implicit import ImplicitEquations
from pbcfmi.control.saturation import Saturation
from pbcfmi.control.signals import Design, Settled
from pbcfmi.core.arrays import Matrix, Vector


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
    compensates_rounding: bool = True
    """Whether s is summed by Kahan's method, which only a slow integrator needs."""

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
        u_law, leaking = w(v), w(s, self.bounds_integrator) - sample.u_star
        ds = -(h * law.K_I) @ (y + law.K_L @ leaking)
        s_next, s_lost = compensated_sum(s, ds, self.compensates_rounding * state.s_lost)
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
    iterations: int = 0
    """The Newton steps in each sample. With 0, it takes as many as it needs to converge."""

    def start(self, design: Design) -> PassiveState:
        return replace(super().start(design), v_beyond_s=np.zeros(len(design.u_star)))

    def step(self, state: PassiveState, sample: Sample) -> tuple[PassiveState, Sample]:
        law, h, delay = self.law, sample.h, sample.timing.predicted_delay
        G = law.output_matrix(sample)
        y = G.T @ (sample.z - sample.z_star)
        w = law.saturation(sample)
        s = self._integrator(state, sample, w)

        # A measured drift needs neither the load nor the line.
        G_per_M = (sample.M_inverse @ G).T
        B = G_per_M @ sample.model.jacobians(sample.z, sample.past[0])[1]
        drift = G.T @ sample.z_rate - B @ sample.past[delay]
        theta = self._timing(state, sample, G, B, drift)
        if self.predicts_by_the_model:
            z_ahead = sample.state_after_the_delay()
            y_ahead = G.T @ (z_ahead - sample.z_star)
            f_ahead = sample.model.f(z_ahead, sample.past[0])
            drift = G_per_M @ (f_ahead + sample.e) - B @ sample.past[0]
        else:

            def one_step_on(age: Any, y_ahead: Vector) -> Vector:
                return y_ahead + h * (drift + B @ sample.past[age])

            y_ahead = fold(one_step_on, y, delay)

        # Each term of the law is now a known part, plus a matrix times w(v) or w(s_θ).
        time_ahead = theta.y * h
        y_known, y_by_u = y_ahead + time_ahead * drift, time_ahead[:, None] * B
        # With these choices, a processor skips most of the derivative where that has no gain.
        has_a_derivative = np.any(law.K_D != 0)
        fresh = np.where(has_a_derivative, theta.d * h / (law.tau + theta.d * h), 0.0)
        d_filtered = state.d + fresh * (drift + theta.trend - state.d)
        d_known, d_by_u = np.where(has_a_derivative, d_filtered, 0.0), fresh * B
        integral = theta.s[:, None] * (h * law.K_I)
        leakage, ds_by_u = integral @ law.K_L, integral @ y_by_u
        ds_known = leakage @ sample.u_star - integral @ y_known
        action_known = law.K_P @ y_known + law.K_D @ d_known
        action_by_u = law.K_P @ y_by_u + law.K_D @ d_by_u

        equations = ImplicitEquations(
            action_known, action_by_u, ds_known, ds_by_u, leakage, s, w, self.bounds_integrator
        )
        if self.iterations:
            solution = equations.after(self.iterations, sample)
        else:
            solution = equations.solved(state.v_beyond_s, sample.precision)
        v_beyond_s, ds_theta, u_law, has_converged = solution
        lost_before = self.compensates_rounding * state.s_lost
        s_next, s_lost = compensated_sum(s, ds_theta / theta.s, lost_before)
        beyond_theta = np.where(has_a_derivative, 1 / theta.d - 1, 0.0)
        d_theta = d_known + d_by_u @ u_law
        d_next = d_theta + beyond_theta * (d_theta - state.d)
        following = PassiveState(
            s=s_next,
            s_lost=s_lost,
            d=d_next,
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
        slope = law.saturation(sample).slope(sample.u_star, sample.u_star)
        h_K_P, filtered_K_D = h * law.K_P, h / (law.tau + h) * law.K_D
        leakage_a_step = h * np.abs(law.K_I @ law.K_L).sum(axis=1)
        proportional = slope * np.abs(h_K_P @ B).sum(axis=1)
        derivative = slope * np.abs((filtered_K_D @ B).diagonal())
        leaking = slope * leakage_a_step

        assert state.z_rate is not None
        drift_before = G.T @ state.z_rate - B @ sample.past[delay + 1]
        trend = np.where(sample.previous.exists, (delay + 1) * (drift - drift_before), 0.0)
        stiffness = np.where(np.any(law.K_D != 0), proportional / (1 + derivative), proportional)
        filtering = np.divide(h, law.tau)
        theta_y, theta_s = _theta(stiffness), _theta(leaking)
        theta_d = np.where(law.tau != 0, _theta(filtering), 1.0)
        return _Timing(theta_y, theta_s, theta_d, trend)


def _theta(x: Any) -> Any:
    """Return the fraction of a step at which a mode that decays by e⁻ˣ in it is met exactly.

    That is 1/(1 − e⁻ˣ) − 1/x. A series and then Lambert's continued fraction give it with no
    exponential: to 1e-6 up to x = 3, and to 4e-4 anywhere.
    """
    square = x * x
    ratio = (55440 + square * (756 + square)) / (665280 + square * (20160 + square * 84))
    series = 1 / 12 - square * (1 / 720)
    return np.where(x < 0.5, 0.5 + x * series, np.where(x < 8, 0.5 + x * ratio, 1 - 1 / x))
