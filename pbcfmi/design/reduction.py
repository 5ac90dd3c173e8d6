"""The linear form of a law: its linearisation, reduced to the lowest order that acts like it.

The integrators and any unstable poles are split off first, and stay exact. The rest is reduced by
balancing. An order is judged by the closed loop's responses, since an error matters only there.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.blocks.sampling import TransferFunction
from pbcfmi.control.laws.linear_form import LinearForm
from pbcfmi.control.nominal.linearised import Linearised
from pbcfmi.control.nominal.sensors import regulated_sensors
from pbcfmi.control.realisation import (
    System,
    directions,
    parallel,
    realised,
    split,
    tracking_gains,
    without_integrators,
)
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.design.noise import gramian_root
from pbcfmi.loop.margins import frequencies, transfer
from pbcfmi.loop.small_signal import SmallSignal

TOLERANCE = 0.05
"""Each response of the closed loop may differ from the full law's by this fraction of its peak."""
_TRACKING, _FASTEST_TRACKING = 2.0, 0.7
"""The anti-windup's rate, as a multiple of the PI's zero, and its greatest fraction in a step."""


def linear_form(at: Equilibrium) -> LinearForm:
    """Return the linear form of the loop's law, about this steady state."""
    assert at.state is not None
    ((task, _, y_star),) = at.loop.each_task(at.state)
    sensors = task.structure.sensors.names
    regulated = regulated_sensors(task.nominal, sensors)
    try:
        residue, lags = without_integrators(_linearised(at, regulated))
    except InputError as error:
        raise InputError(f'form: {error}. Set form = "full".') from None
    loop = _ClosedLoop(at, regulated, residue)
    residue = loop.without_rounding(residue, lags)
    unstable, stable = split(lags, lambda pole: abs(pole) > 1)
    stable = loop.lowest_order(stable, unstable)

    errors = [len(regulated) + k for k in regulated]
    if len(unstable.A):  # as in a boost, whose estimator follows the zero in the right half-plane
        growth = np.abs(np.linalg.eigvals(unstable.A)).max() - 1
        rate = max(growth, 1 - at.loop.opened(at.state).spectral_radius)
    else:
        proportional = np.linalg.norm(stable.dc_gain[:, errors])
        rate = np.linalg.norm(residue[:, errors]) / (proportional + 1e-300)
    residue, lags = _with_anti_windup(
        residue, unstable, stable, min(_TRACKING * rate, _FASTEST_TRACKING)
    )

    holding = Linearised.of(task.nominal, sensors).holding()
    holding[:, 0] += at.u - holding @ np.append(1, y_star)
    law = realised(residue, lags, regulated, (y_star, at.u), holding)
    return LinearForm.of(task.structure.law, sensors, law)


def _with_anti_windup(
    residue: Matrix, unstable: System, stable: System, rate: float
) -> tuple[Matrix, System]:
    """Return R and F with u − v as more inputs, by which the states settle on a limit."""
    C_s = directions(residue)
    (m, count), lags = C_s.shape, parallel(unstable, stable)
    A = np.eye(count + len(unstable.A))
    A[count:, count:] = unstable.A
    L_s, L = np.split(tracking_gains(A, np.hstack([C_s, unstable.C]), rate), [count])
    B = np.hstack([lags.B, np.pad(L, [(0, len(stable.A)), (0, 0)])])
    return np.hstack([residue, C_s @ L_s]), lags._replace(B=B, D=np.pad(lags.D, [(0, 0), (0, m)]))


def _linearised(at: Equilibrium, regulated: Sequence[int]) -> System:
    """Return the controller from the set-points and the measurements, with errors among those."""
    assert at.state is not None
    ((task, state, measurements),) = SmallSignal(at.loop, at.state).with_setpoints.each_task(
        at.state
    )
    _, by_state, by_y, by_r = task.update(state, measurements)
    # A regulated y is r − e.
    by_r = by_r + by_y[:, regulated]
    by_y = by_y * [-1 if k in regulated else 1 for k in range(len(measurements))]
    A, B, kept = np.eye(len(state)) + by_state, np.hstack([by_r, by_y]), task.is_dynamic
    newest = task.places_of_the_controls[0]
    return System(A[np.ix_(kept, kept)], B[kept], A[np.ix_(newest, kept)], B[newest])


class _ClosedLoop:
    """The plant at one steady state, on which filters with the same integrators are tried."""

    def __init__(self, at: Equilibrium, regulated: Sequence[int], residue: Matrix) -> None:
        assert at.state is not None
        flow, (task,), count = at.loop.flow, at.loop.tasks, len(regulated)
        angles = task.period * frequencies(at.loop.opened(at.state))
        self._z, self._residue = np.exp(1j * angles), residue
        motion = flow.over(at.state[: flow.size], at.u, task.period)
        C = np.eye(flow.size)[list(map(flow.place_of, task.structure.sensors.names))]
        C[regulated] *= -1
        C = np.vstack([np.zeros((count, flow.size)), C])
        w_by_u, w_by_force = (
            transfer(motion.by_state, B, C, 1.0)(angles)
            for B in (motion.by_control, motion.by_force)
        )
        self._errors = [count + k for k in regulated]
        w_by_r = np.eye(len(C))[:, :count] + np.eye(len(C))[:, self._errors]
        self._w_by_u = w_by_u * self._z[:, None, None] ** -task.delay
        self._w_by_causes = np.dstack([w_by_force, np.tile(w_by_r, (len(angles), 1, 1))])

    def lowest_order(self, stable: System, unstable: System) -> System:
        """Return the smallest system that can stand for the stable part, in the closed loop."""
        full = parallel(unstable, stable)
        wanted = self._responses(full)

        def misfit(system: System) -> float:
            pairs = zip(self._responses(parallel(unstable, system)), wanted, strict=True)
            return max((_peaks(a - b) / (_peaks(b) + 1e-300)).max() for a, b in pairs)

        for candidates in _reductions(stable, self._sizes(full)):
            if misfit(best := min(candidates, key=misfit)) <= TOLERANCE:
                break
        return best

    def without_rounding(self, residue: Matrix, lags: System) -> Matrix:
        """Return the integrators' gains, with 0 for the inputs that only rounding has left in."""
        sizes = self._sizes(lags)
        whole = np.abs(np.hstack([residue * sizes, 1e-6 * lags.dc_gain * sizes])).max()
        return np.where(np.abs(residue * sizes) > 1e-5 * whole, residue, 0.0)

    def _sizes(self, lags: System) -> Vector:
        """Return how far each input moves, under causes that give errors of one size."""
        w, _ = self._solved(lags)
        return np.abs(w / (_peaks(w[:, self._errors]) + 1e-300)).max(axis=(0, 2)) + 1e-300

    def _responses(self, lags: System) -> tuple[Array, Array]:
        """Return the errors under each disturbance and set-point, and the sensitivity."""
        w, sensitivity = self._solved(lags)
        return w[:, self._errors], sensitivity

    def _solved(self, lags: System) -> tuple[Array, Array]:
        K = lags.at(self._z) + self._residue / (self._z - 1)[:, None, None]
        sensitivity = np.linalg.inv(np.eye(len(lags.C)) - K @ self._w_by_u)
        return self._w_by_causes + self._w_by_u @ sensitivity @ K @ self._w_by_causes, sensitivity


def _peaks(responses: Array) -> Vector:
    """Return the peak of each column, over all frequencies."""
    return np.abs(responses).max(axis=(0, 1))


def _reductions(system: System, sizes: Vector) -> Iterator[list[System]]:
    """Yield, for each order from 0, the truncation and the reduction that keeps the DC gain."""
    A, B, C, D = system
    reached, seen = gramian_root(A, B * sizes), gramian_root(A.T, C.T)
    U, hankel, V_T = np.linalg.svd(seen.T @ reached)
    n = int(np.sum(hankel > 1e-7 * hankel.max(initial=0)))
    left, right = (X[:, :n] / np.sqrt(hankel[:n]) for X in (seen @ U, reached @ V_T.T))
    A, B, C = left.T @ A @ right, left.T @ B, C @ right
    for k in range(n + 1):
        truncated = System(A[:k, :k], B[:k], C[:, :k], D)
        # The states that are dropped are taken to settle at once.
        by_x, by_w = (np.linalg.solve(np.eye(n - k) - A[k:, k:], X) for X in (A[k:, :k], B[k:]))
        added = (into @ by for into in (A[:k, k:], C[:, k:]) for by in (by_x, by_w))
        yield [truncated, System(*map(np.add, truncated, added))]


def as_a_filter(structure: Structure) -> LinearForm:
    """Return a compensator as a filter in z, with the same response and the same anti-windup."""
    first, sensors, law = (
        structure.first,
        structure.sensors,
        structure.law.continuous(structure.first),
    )
    assert isinstance(law, TransferFunction)
    dx_by_x, dx_by_error, dx_by_w, C, D = law.in_a_step(structure.step)
    # These are the equations of `Tustin.step`, with w = v + (u − v).
    loop_gain = 1 / (1 - 0.5 * C @ dx_by_w)
    C, D = loop_gain * (C + 0.5 * C @ dx_by_x), float(loop_gain * (D + 0.5 * C @ dx_by_error))
    A, B = np.eye(len(C)) + dx_by_x + np.outer(dx_by_w, C), dx_by_error + dx_by_w * D

    # Each set-point has a copy of that. A single one drives all controls alike.
    count, m, p = law.setpoints, len(first.u_star), len(sensors.names)
    errors = np.eye(count + p + m)[[count + k for k in sensors.regulated]]
    spread = np.eye(m) if count == m else np.ones((m, 1))
    excess = np.linalg.pinv(spread) @ np.eye(count + p + m)[-m:]
    B_whole = np.kron(errors, B[:, None]) + np.kron(excess, dx_by_w[:, None])
    system = System(np.kron(np.eye(count), A), B_whole, np.kron(spread, C), D * spread @ errors)

    if first.states:
        model = Linearised.of(first, sensors.names)
        y_star, holding = model.y_star, model.holding()
    else:
        y_star, holding = (
            structure.setpoints.values(first),
            np.pad(first.u_star[:, None], [(0, 0), (0, p)]),
        )
    filter = realised(
        *without_integrators(system), sensors.regulated, (y_star, law.offset), holding
    )
    return LinearForm.of(structure.law, sensors.names, filter)
