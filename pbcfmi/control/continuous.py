"""A control law in continuous time, which the analysis and the averaged solution use."""

from dataclasses import dataclass

import numpy as np

from pbcfmi.codegen import Function
from pbcfmi.codegen.trees import Setting
from pbcfmi.control.saturation import Saturation, Shaped, Tanh
from pbcfmi.control.shapes import Shape
from pbcfmi.control.signals import Design, Signals
from pbcfmi.core.arrays import Matrix, Vector


class ContinuousLaw:
    """v = output(x),   u = w(v),   dx/dt = derivative(x), with the law's own state x.

    A subclass is a dataclass of its gains, so that those can be swapped for symbols.
    """

    def derivative_gain(self, design: Design) -> Matrix | None:
        """Return D = −∂v/∂(dz/dt), or None if v does not depend on dz/dt."""
        return None

    def start(self, design: Design) -> Vector:
        """Return the x that goes with the operating point, and moves along with it."""
        raise NotImplementedError

    def first(self, signals: Signals) -> Vector:
        """Return x at the first sample."""
        return self.start(signals)

    def logs(self, x: Vector, signals: Signals) -> Vector:
        """Return the values that a user's law logs."""
        return np.empty(0)

    def output(self, x: Vector, signals: Signals) -> Vector:
        raise NotImplementedError

    def saturation(self, design: Design) -> Saturation:
        raise NotImplementedError

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> Vector:
        """Return dx/dt. `clipped` is w(v) − v, for anti-windup."""
        raise NotImplementedError

    def integrator_gains(self, x: Vector, signals: Signals) -> Matrix:
        """Return ∂v/∂x, with zeros for the states that cannot wind up."""
        return self.state_gains(x, signals)

    def wound_up(self, x: Vector, design: Design) -> Vector:
        """Return how far each state is beyond its bound, which only a passive law's s has."""
        return np.zeros(len(x))

    def state_gains(self, x: Vector, signals: Signals) -> Matrix:
        """Return ∂v/∂x."""
        return Function(lambda x: [self.output(x, signals)], len(x)).linearised(x)[1][0][0]


@dataclass(frozen=True)
class PassiveLaw(ContinuousLaw):
    """The passivity-based PID with leakage:

        y     = Gᵀ (z − z*)
        u     = w(s − K_P y − K_D dy/dt)
        ds/dt = −K_I (y + K_L (w(s) − u*))

    Its state x is s, followed by the filtered dy/dt if there is a filter.
    """

    K_P: Setting[Matrix]
    K_I: Setting[Matrix]
    K_D: Setting[Matrix]
    K_L: Setting[Matrix]
    steepness: Setting[float | None]
    """λ in the saturation w. With None, the control has no limits."""
    tau: Setting[float]
    """The time constant of the filter on dy/dt, in s."""
    is_filtered: bool
    G: Matrix | None
    """The output matrix in y = Gᵀ(z − z*). None takes ∂f/∂u at z*, which makes y passive."""
    shape: Shape | None = None
    """That of w, if it is not the paper's tanh."""

    def derivative_gain(self, design: Design) -> Matrix | None:
        return None if self.is_filtered else self.K_D @ self.output_matrix(design).T

    def output_matrix(self, design: Design) -> Matrix:
        if self.G is not None:
            return self.G
        return design.model.jacobians(design.z_star, design.u_star)[1]

    def start(self, design: Design) -> Vector:
        if self.is_filtered:
            return np.concatenate([design.u_star, np.zeros(len(design.u_star))])
        return design.u_star

    def output(self, x: Vector, signals: Signals) -> Vector:
        G, (s, filtered) = self.output_matrix(signals), np.split(x, [len(self.K_P)])
        y = G.T @ (signals.z - signals.z_star)
        y_rate = filtered if self.is_filtered else G.T @ signals.z_rate
        return s - self.K_P @ y - self.K_D @ y_rate

    def saturation(self, design: Design) -> Saturation:
        if self.steepness is None:
            return Saturation()
        if self.shape:
            return Shaped(design.low, design.high, design.u_star, self.steepness, self.shape)
        return Tanh(design.low, design.high, design.u_star, self.steepness)

    def derivative(self, x: Vector, signals: Signals, clipped: Vector) -> Vector:
        G, (s, filtered) = self.output_matrix(signals), np.split(x, [len(self.K_P)])
        y, w = G.T @ (signals.z - signals.z_star), self.saturation(signals)
        s_rate = -self.K_I @ (y + self.K_L @ (w(s) - signals.u_star))
        if not self.is_filtered:
            return s_rate
        return np.concatenate([s_rate, (G.T @ signals.z_rate - filtered) / self.tau])

    def integrator_gains(self, x: Vector, signals: Signals) -> Matrix:
        return np.eye(len(self.K_P), len(x))

    def wound_up(self, x: Vector, design: Design) -> Vector:
        s, filtered = np.split(x, [len(self.K_P)])
        return np.concatenate([s - self.saturation(design).bounded(s), np.zeros(len(filtered))])
