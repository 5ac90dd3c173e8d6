"""The Python model of a plant, stepped on the very inputs that its FMU got."""

import math
from typing import Any

import numpy as np
from numba import types
from scipy.linalg import expm

from pbcfmi.compiled.jit import INDICES, MATRIX, VECTOR, compiled
from pbcfmi.plants.model import Plant, PortHamiltonian
from pbcfmi.timing import Array
from pbcfmi.timing.timeline import Timeline

_STIFF = 20.0  # time constants in a step, past which the matrix exponential is the quicker


def rates_of(model: PortHamiltonian, u: Array) -> Array:
    """The eigenvalues of the plant under a constant u."""
    root = np.sqrt(model.M)
    return np.linalg.eigvals(model.F(u) / np.outer(root, root))


class Replay:
    """Takes blocks of rows: the times, the FMU's states, and the controls from each time on.

    Every `window` steps it restarts from the FMU's state, so that a solver's error cannot pile up.
    """

    def __init__(self, plant: Plant, actual: Timeline, u: Array, window: int) -> None:
        models = [
            plant.matrices(actual.at(t))
            for t in actual.probes()[:: max(1, len(actual.probes()) // 30)]
        ]
        models.append(
            plant.matrices({name: x + 1e-3 * (abs(x) or 1) for name, x in actual.at(0).items()})
        )
        self._entries = np.nonzero(np.any([_generators(model) for model in models], axis=0))
        self._values, self._varying, self._curve = actual.map_varying(
            lambda p: _generators(plant.matrices(p))[self._entries]
        )
        self._fastest = 2 * max(np.abs(rates_of(model, u)).max() for model in models)
        n = len(plant.states)
        self._x, self._counts = np.zeros(n), np.array([0, window], dtype=np.int64)
        self._before: tuple[Array, Array, Array] | None = None
        self.extremes = np.array([np.zeros(n), np.full(n, np.inf), np.full(n, -np.inf)])
        """For each state: the largest error so far, and the FMU's lowest and highest value."""

    def __call__(self, times: Array, z: Array, u: Array) -> Array:
        """The FMU's states less the model's, at the end of each step."""
        if self._before:
            times, z, u = (
                np.concatenate(pair) for pair in zip(self._before, (times, z, u), strict=True)
            )
        else:
            self._x[:] = z[0]
        self._before = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        # The master splits a step where an input changes, and gives a ramp's middle value.
        knots = self._curve.times[slice(*np.searchsorted(self._curve.times, times[[0, -1]]))]
        stops, rows = times, np.arange(len(times))
        if len(knots):
            stops = np.union1d(times, knots)
            rows = np.searchsorted(times, stops, side="right") - 1
        lengths, errors = np.diff(stops), np.zeros((len(times), z.shape[1]))
        varying = self._curve.at(stops[:-1] + lengths / 2)
        is_stiff = lengths.max(initial=0) * self._fastest > _STIFF
        march: Any = _by_exponential if is_stiff else by_series()
        given = map(np.ascontiguousarray, (rows, z, u, varying, np.transpose(self._entries)))
        places = self._varying.astype(np.int64)
        march(lengths, *given, places, self._values, self._fastest, self._x, self._counts, errors)
        for k in range(z.shape[1]):  # by column, which NumPy does far faster than by axis
            worst, low, high = self.extremes[:, k]
            own = np.nan_to_num(np.abs(errors[:, k]).max(), nan=np.inf)
            self.extremes[:, k] = max(worst, own), min(low, z[:, k].min()), max(high, z[:, k].max())
        return errors[1:]


def _generators(model: PortHamiltonian) -> Array:
    """A_0 … A_m, such that dz/dt = (A_0 + Σ u_i A_i) (z, 1)."""
    A = np.pad(model.J, ((0, 0), (0, 0), (0, 1)))
    A[0, :, :-1] -= model.R
    A[0, :, -1] = model.E
    return A / model.M[:, None]


@compiled(
    *(VECTOR, INDICES, MATRIX, MATRIX, MATRIX, types.int64[:, ::1], INDICES, VECTOR),
    *(types.float64, VECTOR, INDICES, MATRIX),
)
def by_series(
    lengths: Any, rows: Any, z: Any, u: Any, varying: Any, entries: Any, places: Any, values: Any,
    fastest: float, x: Any, counts: Any, errors: Any,
) -> None:  # fmt: skip
    """Each step by the exponential's series, to rounding."""
    n = len(x)
    term, following, weights = np.empty(n + 1), np.empty(n), np.empty(len(values))
    for step in range(len(lengths)):
        row, parts = rows[step], 1 + int(lengths[step] * fastest)
        for k in range(len(places)):
            values[places[k]] = varying[step, k]
        for k in range(len(values)):
            control = u[row, entries[k, 0] - 1] if entries[k, 0] else 1.0
            weights[k] = values[k] * control * (lengths[step] / parts)
        for _ in range(parts):
            for i in range(n):
                term[i] = x[i]
            term[n] = 1.0
            for order in range(1, 60):
                for i in range(n):
                    following[i] = 0.0
                for k in range(len(weights)):
                    following[entries[k, 1]] += weights[k] * term[entries[k, 2]]
                term[n], done, share = 0.0, True, 1.0 / order
                for i in range(n):
                    term[i] = following[i] * share
                    x[i] += term[i]
                    done &= math.fabs(term[i]) <= 1e-13 * math.fabs(x[i])
                if done:
                    break
        if rows[step + 1] > row:
            counts[0] += 1
            for i in range(n):
                errors[rows[step + 1], i] = z[rows[step + 1], i] - x[i]
                if counts[0] == counts[1]:
                    x[i] = z[rows[step + 1], i]
            counts[0] *= counts[0] < counts[1]


def _by_exponential(
    lengths: Array, rows: Array, z: Array, u: Array, varying: Array, entries: Array, places: Array,
    values: Array, fastest: float, x: Array, counts: Array, errors: Array,
) -> None:  # fmt: skip
    """As `by_series`, for a stiff plant."""
    control, i, j = entries.T
    for step, length in enumerate(lengths):
        values[places], A = varying[step], np.zeros((len(x) + 1, len(x) + 1))
        np.add.at(A, (i, j), length * values * np.append(1, u[rows[step]])[control])
        x[:] = expm(A)[:-1] @ np.append(x, 1)
        if (reached := rows[step + 1]) > rows[step]:
            errors[reached], counts[0] = z[reached] - x, (counts[0] + 1) % counts[1]
            if not counts[0]:
                x[:] = z[reached]
