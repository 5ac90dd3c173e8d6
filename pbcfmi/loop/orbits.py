"""The periodic steady states of a switched plant, under a given control or at its set-points."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.loop.newton import least_step
from pbcfmi.loop.switched import SwitchedFlow, sizes

_ITERATIONS, _HALVINGS, _BISECTIONS = 30, 8, 16
_LONGEST_MOVE = 0.3  # of the control
_TRANSIENTS = (0, 50, 500, 5000)  # in steps, before each new try of Newton's method
_NOISE = 3e-9  # of a state's size, from the rounding of the events' times
_SWEEP = np.linspace(0.002, 0.998, 9)  # as fractions of the control's range


class Orbit(NamedTuple):
    w: Vector
    """The flow's state, which a step under u leaves as it is."""
    u: Vector


def under(flow: SwitchedFlow, u: Vector, x: Vector, tries: int = 4) -> Orbit | None:
    """Return the steady state under a constant control, whether it is stable or not."""
    for steps in _TRANSIENTS[:tries]:
        for _ in range(steps):
            if not np.isfinite(x := flow.inner(flow.after(x, u))).all():
                return None
        if orbit := _newton(flow, x, u, {}, flow.limits):
            return orbit
    return None


def regulated(flow: SwitchedFlow, wanted: Values, u: Vector, x: Vector) -> Orbit | None:
    """Return a steady state in which the samples are as `wanted`, by a search from u and x."""
    if start := under(flow, u, x, tries=3):
        x = flow.inner(start.w)
    orbit = _newton(flow, x, u, wanted, flow.limits)
    if not orbit and len(wanted) == 1:
        orbit = min(every_regulated(flow, wanted, x), key=lambda o: abs(o.u - u)[0], default=None)
    return orbit


def every_regulated(
    flow: SwitchedFlow, wanted: Values, x: Vector, besides: Vector | None = None
) -> Iterator[Orbit]:
    """Yield a steady state wherever the one sample passes its set-point in a sweep of u."""
    ((name, value),) = wanted.items()
    for first, second in itertools.pairwise(sweep(flow, x)):
        misses = [orbit.w[flow.place_of(name)] - value for orbit in (first, second)]
        is_known = besides is not None and first.u.mean() <= besides.mean() <= second.u.mean()
        if misses[0] * misses[1] <= 0 and not is_known:
            yield from filter(None, [_between(flow, wanted, first, second)])


def _between(flow: SwitchedFlow, wanted: Values, first: Orbit, second: Orbit) -> Orbit | None:
    """Halve the interval of u until Newton's method succeeds, as it may not across a dead time."""
    ((name, value),) = wanted.items()

    def miss(orbit: Orbit) -> float:
        return orbit.w[flow.place_of(name)] - value

    for _ in range(_BISECTIONS):
        w, u = min(first, second, key=lambda orbit: abs(miss(orbit)))
        if orbit := _newton(flow, flow.inner(w), u, wanted, np.array([first.u, second.u])):
            return orbit
        if not (middle := under(flow, (first.u + second.u) / 2, flow.inner(w), tries=3)):
            break
        first, second = (first, middle) if miss(first) * miss(middle) <= 0 else (middle, second)
    return None


def steady_gain(flow: SwitchedFlow, sensors: Sequence[str], u: Vector) -> Matrix:
    """Return how far these samples move in the end as u moves, by the flow's first tangent."""
    x = flow.rig.first_state
    _, by_x, by_u = flow.linearised(x, u)
    x_by_u = np.linalg.solve(np.eye(len(x)) - by_x[-len(x) :], by_u[-len(x) :])
    return (by_x @ x_by_u + by_u)[list(map(flow.place_of, sensors))]


def sweep(flow: SwitchedFlow, x: Vector) -> Iterator[Orbit]:
    """Yield the steady states that are found from the lowest control to the highest."""
    low, high = flow.limits
    for fraction in _SWEEP:
        if orbit := under(flow, low + fraction * (high - low), x, tries=3):
            yield orbit


def _newton(
    flow: SwitchedFlow, x: Vector, u: Vector, wanted: Values, limits: Matrix
) -> Orbit | None:
    """Solve x⁺ − x = 0 and y − wanted = 0, by the matrix [[A − I, B], [C, D]].

    With nothing wanted, u stays. A step is halved until the next one would be shorter.
    """
    n, spans = len(x), np.ptp(flow.limits, axis=0)
    rows = [*range(flow.size - n, flow.size), *map(flow.place_of, wanted)]
    setpoints, free = np.array(list(wanted.values())), len(u) if wanted else 0
    for _ in range(_ITERATIONS):
        w, by_x, by_u = flow.linearised(x, u)
        J = np.hstack([by_x[rows] - np.eye(len(rows), n), by_u[rows, :free]])
        if not (np.isfinite(J).all() and np.isfinite(w).all()):
            return None
        residual, scale = w[rows] - np.append(x, setpoints), np.append(sizes(x), spans[:free])
        step = least_step(J, -residual)
        length = np.linalg.norm(step / scale)
        if length < flow.precision / 100:  # as it also is where u has no effect
            is_met = (np.abs(residual) < flow.precision * sizes(w[rows])).all()
            return Orbit(w, u) if is_met else None
        du = np.pad(step[n:], (0, len(u) - free))
        room = _LONGEST_MOVE * np.maximum(np.abs(u), 0.05 * spans)
        fraction = 1 / np.abs(du / room).max(initial=1.0)
        for _ in range(_HALVINGS):
            x_tried, u_tried = x + fraction * step[:n], u + fraction * du
            u_tried = np.clip(u_tried, *limits) if wanted else u
            left = flow.after(x_tried, u_tried)[rows] - np.append(x_tried, setpoints)
            if np.isfinite(left).all() and np.linalg.norm(least_step(J, left) / scale) < length:
                break
            fraction /= 2
        else:
            return Orbit(w, u) if (np.abs(residual) < _NOISE * sizes(w[rows])).all() else None
        x, u = x_tried, u_tried
    return None
