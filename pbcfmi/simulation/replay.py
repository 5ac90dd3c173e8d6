"""The Python model of a plant, stepped on the very inputs that its FMU got."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numba import types
from scipy.linalg import expm

from pbcfmi.core.jit import INDICES, MATRIX, VECTOR, compiled
from pbcfmi.core.timing import Array
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.form import (
    generators,
    mass,
    slope,
    whitening,
)
from pbcfmi.plants.model import Plant, PortHamiltonian

_STIFF = 20.0  # time constants in a step, past which the matrix exponential is the quicker


def rates_of(model: PortHamiltonian, z: Array, u: Array) -> Array:
    """The eigenvalues of the plant near z, under a constant u."""
    W = whitening(model)
    return np.linalg.eigvals(W @ slope(model, z, u) @ W.T)


class Replay:
    """Takes blocks of rows: the times, the FMU's states, and the controls from each time on.

    Every `window` steps it restarts from the FMU's state, so that a solver's error cannot pile up.
    """

    def __init__(
        self, plant: Plant, actual: Timeline, u: Array, window: int, diode: bool = False
    ) -> None:
        models = [plant.matrices(actual.at(t)) for t in actual.probes()]
        self._entries = np.nonzero(reduce(np.logical_or, map(_generators, models)))
        self._models, self._u, self._diode = models[:: 1 + len(models) // 30], u, diode
        self._values, self._varying, self._curve = actual.map_varying(
            lambda p: _generators(plant.matrices(p))[self._entries]
        )
        self._fastest = 0.0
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
            self._fastest = 2 * max(np.abs(rates_of(m, z[0], self._u)).max() for m in self._models)
        self._before = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        # The master splits a step where an input changes, and gives a ramp's middle value.
        knots = self._curve.times[slice(*np.searchsorted(self._curve.times, times[[0, -1]]))]
        stops, rows = times, np.arange(len(times))
        if len(knots):
            stops = np.union1d(times, knots)
            rows = np.searchsorted(times, stops, side="right") - 1
        lengths, errors = np.diff(stops), np.zeros((len(times), z.shape[1]))
        if self._diode:  # the model knows no blocking, so such steps only restart it
            blocked = z[:, 0] <= 0
            errors[1:, 0][blocked[1:] | (blocked[:-1] & (u[:-1, 0] < 1))] = np.nan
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
    """Such that dz/dt = (A_0 + Σ u_i A_i) (z, 1, 1/z)."""
    A = generators(model)
    power = np.zeros_like(model.J)
    power[0] = -np.diag(model.P / mass(model).diagonal())
    return np.concatenate([A, power], axis=2)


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
    terms, following, weights = np.zeros((60, 2 * n + 1)), np.empty(n), np.empty(len(values))
    loaded, terms[0, n] = np.zeros(n), 1.0
    for k in range(len(values)):
        if entries[k, 2] > n:
            loaded[entries[k, 1]] = 1.0
    for step in range(len(lengths)):
        row, parts = rows[step], 1 + int(lengths[step] * fastest)
        for k in range(len(places)):
            values[places[k]] = varying[step, k]
        for k in range(len(values)):
            control = u[row, entries[k, 0] - 1] if entries[k, 0] else 1.0
            weights[k] = values[k] * control * (lengths[step] / parts)
        for _ in range(parts):
            for i in range(n):
                terms[0, i] = x[i]
                terms[0, n + 1 + i] = 1.0 / x[i] if loaded[i] and x[i] else 0.0
            for order in range(1, len(terms)):
                for i in range(n):
                    following[i] = 0.0
                for k in range(len(weights)):
                    following[entries[k, 1]] += weights[k] * terms[order - 1, entries[k, 2]]
                done, share = True, 1.0 / order
                for i in range(n):
                    terms[order, i] = following[i] * share
                    x[i] += terms[order, i]
                    done &= math.fabs(terms[order, i]) <= 1e-13 * math.fabs(x[i])
                    if loaded[i]:  # the series of 1/z follows from z · 1/z = 1
                        total = 0.0
                        for k in range(order):
                            total += terms[order - k, i] * terms[k, n + 1 + i]
                        terms[order, n + 1 + i] = -total * terms[0, n + 1 + i]
                if done:
                    break
        if rows[step + 1] > row:
            counts[0] += 1
            skipped = math.isnan(errors[rows[step + 1], 0])
            for i in range(n):
                errors[rows[step + 1], i] = 0.0 if skipped else z[rows[step + 1], i] - x[i]
                if skipped or counts[0] == counts[1]:
                    x[i] = z[rows[step + 1], i]
            counts[0] *= counts[0] < counts[1]


def _by_exponential(
    lengths: Array, rows: Array, z: Array, u: Array, varying: Array, entries: Array, places: Array,
    values: Array, fastest: float, x: Array, counts: Array, errors: Array,
) -> None:  # fmt: skip
    """As `by_series`, for a stiff plant. Constant power is linearised at each step."""
    n, (control, i, j) = len(x), entries.T
    for step, length in enumerate(lengths):
        values[places], A = varying[step], np.zeros((n + 1, 2 * n + 1))
        np.add.at(A, (i, j), length * values * np.append(1, u[rows[step]])[control])
        for k in np.flatnonzero(A[:, n + 1 :].diagonal()).tolist():
            A[k, [k, n]] += A[k, n + 1 + k] / x[k] * np.array([-1 / x[k], 2])
        x[:] = expm(A[:, : n + 1])[:-1] @ np.append(x, 1)
        if (reached := rows[step + 1]) > rows[step]:
            skipped, counts[0] = np.isnan(errors[reached, 0]), (counts[0] + 1) % counts[1]
            errors[reached] = 0 if skipped else z[reached] - x
            if skipped or not counts[0]:
                x[:] = z[reached]
