"""The loop as it is run, sampled, held and delayed, near an equilibrium."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, matrix_balance

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.linearised import LinearisedController
from pbcfmi.control.signals import SteadyState
from pbcfmi.core.timing import Array, Matrix, Vector
from pbcfmi.plants.model import whitening
from pbcfmi.plants.plant import signal_jacobians

STABLE_BELOW = 1 + 1e-11  # rounding leaves a pole at exactly 1 a little to either side


@dataclass(frozen=True)
class Opened:
    """The loop, opened at the plant's input u:

    next x − x = A x + B u + B_f f + B_y y + B_r r
    the control that reaches the plant = C x + D_r r

    Here f is a force on M dz/dt, y adds to the next readings, and r are the set-points.

    x is z, the mean of dz/dt over the last step, what the last step's u and inputs add to the
    readings, the controls that wait out the delay, and each controller's own state. Keeping the
    rate, not the last z, leaves no 1/h to cancel.
    """

    h: float
    A: Array
    B: Array
    C: Array
    B_f: Array
    B_y: Array
    B_r: Array
    D_r: Array

    @property
    def closed(self) -> Array:
        return self.A + self.B @ self.C

    @property
    def poles(self) -> Array:
        """Those of the closed loop, in z."""
        if not np.isfinite(change := self.closed).all():
            return np.full(len(change), np.inf)
        # A short step puts the slow poles next to 1, and only their distance from it has digits.
        return 1 + np.linalg.eigvals(matrix_balance(change)[0])

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.poles).max())


class SampledLoop:
    """The loop's linearisation at an equilibrium, for any step.

    `moves` has for each station, and in that for each set-point, the derivative of its controller's
    numbers by that set-point.
    """

    def __init__(
        self, loop: ClosedLoop, at: Equilibrium, moves: Sequence[Sequence[Vector]] = ()
    ) -> None:
        z, v, x = at.point
        self._loop, self._setpoints = loop, len(moves[0]) if moves else 0
        self._F, self._g = loop.model.jacobians(z, at.u)
        self._controllers, self._matrices = [], dict[float, list[Matrix]]()
        states = np.split(x, np.cumsum(list(map(len, loop.controllers.starts)))[:-1])
        each = zip(loop.setup.diagrams, loop.nominal_models, strict=True)
        for k, (diagram, own) in enumerate(each):
            i, j = own.station.states, own.station.controls
            plain = SteadyState(z[i], z[i], at.u[j], v[j], states[k], 0 * z[i], np.empty(0))
            self._controllers.append(
                LinearisedController(diagram, own, at.inside or plain, moves[k] if moves else ())
            )
        names = indirect_readings(loop)
        self._by_z, self._by_u = signal_jacobians(loop.setup.plant, names, loop.actual, z, at.u)

    def opened(self, h: float, mass_factors: Vector | None = None) -> Opened:
        """`mass_factors` multiply the plant's inductances and capacitances."""
        (n, m), q = self._g.shape, len(self._by_z)
        waiting, stations = (
            self._loop.setup.delay * m,
            [o.station for o in self._loop.nominal_models],
        )
        matrices, queue = self._controller_matrices(h), 2 * n + q
        size = queue + waiting + sum(map(len, matrices)) - m

        # The rows of the next x, and those of the new control, by x and by the set-points.
        width, first = size + self._setpoints, queue + waiting
        following, u, x = np.zeros((size, width)), np.zeros((m, width)), np.eye(width)
        for station, matrix in zip(stations, matrices, strict=True):
            i, j = station.states, station.controls
            own = list(range(first, first + len(matrix) - len(j)))
            readings = self._by_z @ x[:n] + x[2 * n : queue] if q else x[i]
            reads = np.vstack([readings, x[[*(n + k for k in i), *own, *range(size, width)]]])
            u[j], following[own] = np.split(matrix @ reads, [len(j)])
            first += len(own)
        # The new control joins the end of the queue, and the plant gets the one at its head.
        applied, following[queue : queue + waiting] = np.split(
            np.vstack([x[queue : queue + waiting], u]), [m]
        )

        mean_rate = self._mean_rate(h, mass_factors)
        B_f = np.vstack([h * mean_rate, mean_rate, np.zeros((size - 2 * n, n))])
        B_y = np.eye(size)[:, 2 * n : queue]
        A = following[:, :size] - np.diag(np.arange(size) >= n)
        A[:, :n] += B_f @ self._F
        C, D_r = np.split(applied, [size], axis=1)
        return Opened(h, A, B_f @ self._g + B_y @ self._by_u, C, B_f, B_y, following[:, size:], D_r)

    def direct_gain(self, h: float) -> Matrix:
        """Return the change of a single controller's u with its readings, within one sample."""
        (n, m), (matrix,) = self._g.shape, self._controller_matrices(h)
        if len(self._by_z):
            return matrix[:m, : len(self._by_z)]
        return matrix[:m, :n] + matrix[:m, n : 2 * n] / h

    def _controller_matrices(self, h: float) -> list[Matrix]:
        if h not in self._matrices:
            self._matrices = {h: [controller.matrix(h) for controller in self._controllers]}
        return self._matrices[h]

    def _mean_rate(self, h: float, mass_factors: Vector | None) -> Matrix:
        """Return the matrix from M dz/dt at the start of a step to the mean of dz/dt over it."""
        n, W = len(self._F), whitening(self._loop.model)
        W = W if mass_factors is None else W / np.sqrt(mass_factors)
        generator = np.zeros((2 * n, 2 * n))
        generator[:n] = np.hstack([h * W @ self._F @ W.T, np.eye(n)])
        return W.T @ expm(generator)[:n, n:] @ W


def indirect_readings(loop: ClosedLoop) -> list[str]:
    """Name the controller's readings, or none if they are simply its states."""
    sensors = loop.setup.diagrams[0].sensors
    return [] if sensors.are_the_states else sensors.names


def largest_stable_step(radius: Callable[[float], float], h: float, longest: float) -> float | None:
    """Return the edge of stability nearest to h, to 0.1 %, or `longest` if there is none so far."""
    stable, unstable = h, h
    if radius(h) < STABLE_BELOW:
        while radius(unstable := min(1.5 * stable, longest)) < STABLE_BELOW:
            if (stable := unstable) >= longest:
                return longest
    else:
        while radius(stable := unstable / 3) >= STABLE_BELOW:
            if (unstable := stable) < 1e-13:
                return None
    while unstable > 1.001 * stable:
        middle = (stable * unstable) ** 0.5
        stable, unstable = (middle, unstable) if radius(middle) < STABLE_BELOW else (stable, middle)
    return stable
