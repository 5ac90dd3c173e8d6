"""The whole numbers that stand for a linear controller's signals and coefficients.

Each signal has the width of a word, and each sum of products twice that. A sum gets the finest unit
in which it cannot overflow, whatever its signals are. The states are scaled to hold the most that
any measurements within the sensors' ranges can make of them, and saturate beyond that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.control.blocks.filter import Filter, LinearLimiter
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError

Terms = Mapping[str, float]
"""The coefficient of each signal, by its name. That of `ONE` is a constant."""
ONE = ""


class Scale(NamedTuple):
    """The whole number q stands for zero + unit · q."""

    zero: float
    unit: float

    def whole(self, value: float) -> int:
        return round((value - self.zero) / self.unit)


class Sum(NamedTuple):
    """Σ coefficient · signal, which a right shift then takes to the unit of its result."""

    terms: dict[str, int]
    shift: int = 0

    def of(self, signals: Mapping[str, int]) -> int:
        return (
            sum(k * (signals[name] if name else 1) for name, k in self.terms.items()) >> self.shift
        )


@dataclass(frozen=True)
class Band:
    """The controls between centre − half_width and centre + half_width keep a current in bounds."""

    control: int
    centre: Sum
    half_width: int


@dataclass(frozen=True)
class Arithmetic:
    """The sums of a step and of a start. Those that are keyed by a name give that state."""

    bits: int
    scales: dict[str, Scale]
    wide_shift: int
    """A control before its limits has this many more bits than the output has."""
    excess_shift: int
    """It takes u − v from that format to a word."""
    limits: list[tuple[int, int]]
    """Those of each control, as words."""
    wanted: list[Sum]
    """Each control before its limits, without the integrators."""
    directions: list[list[int]]
    """This is C_s, which has only 0 and ±1."""
    integrator_shift: int
    """An integrator has this many more bits than the control before its limits."""
    largest_integrator: int
    increments: list[Sum]
    bands: list[Band]
    updates: dict[str, Sum]
    holding: list[Sum]
    first_integrators: list[Sum]
    first_states: dict[str, Sum]
    rounded: Filter
    """The filter with the coefficients that these sums really have."""


def names(stem: str, count: int) -> list[str]:
    return [f"{stem}[{k}]" for k in range(count)]


class _Scaling:
    """It holds the scales of the signals, and turns real coefficients into whole ones."""

    def __init__(self, bits: int) -> None:
        self.scales, self.word = dict[str, Scale](), 2 ** (bits - 1)
        self.room = min(2 * self.word, 2**31) * self.word
        """The most that a sum may be. Each coefficient then fits 32 bits."""

    def add(self, name: str, middle: float, reach: float) -> None:
        self.scales[name] = Scale(middle, (reach or 1.0) / self.word)

    def centred(self, terms: Terms, zero: float) -> dict[str, float]:
        """Return the coefficients by the signals' whole numbers, for a result counted from zero."""
        signals = {name: g for name, g in terms.items() if name and g}
        at_zero = terms.get(ONE, 0.0) + sum(g * self.scales[n].zero for n, g in signals.items())
        return {ONE: at_zero - zero} | {n: g * self.scales[n].unit for n, g in signals.items()}

    def reach(self, terms: Terms, zero: float = 0.0) -> float:
        """Return the most that the terms can add up to, with a little room for rounding."""
        each = self.centred(terms, zero).items()
        return 1.01 * sum(abs(g) * (self.word if name else 1) for name, g in each)

    def wide(self, terms: Terms, result: Scale) -> Sum:
        whole = {n: round(g / result.unit) for n, g in self.centred(terms, result.zero).items()}
        return Sum({name: k for name, k in whole.items() if k})

    def narrow(self, terms: Terms, result: Scale) -> Sum:
        """Return the sum for a result of one word, which it rounds to the nearest."""
        reach = self.reach(terms, result.zero) + result.unit
        shift = math.floor(math.log2(self.room * result.unit / reach))
        fine = self.wide(terms, Scale(result.zero - result.unit / 2, result.unit / 2**shift))
        return fine._replace(shift=shift)

    def gains(self, sums: Sequence[Sum], units: Sequence[float], signals: Sequence[str]) -> Matrix:
        """Return the real coefficients that these sums have. Each has a result in its unit."""
        rows = [
            [row.terms.get(n, 0) * unit / 2**row.shift / self.scales[n].unit for n in signals]
            for row, unit in zip(sums, units, strict=True)
        ]
        return np.reshape(rows, (len(sums), len(signals)))


def scaled(
    law: Filter,
    limiter: LinearLimiter | None,
    ranges: Sequence[tuple[float, float]],
    limits: tuple[Vector, Vector],
    bits: int,
) -> Arithmetic:
    """Return the arithmetic for measurements within `ranges` and controls within `limits`."""
    if not np.isin(law.C_s, (-1, 0, 1)).all():
        raise InputError("its controls share an integrator in unequal parts. Use float32.")
    scaling, m, count = _Scaling(bits), len(law.D), len(law.regulated)
    y, r, e = names("y", len(ranges)), names("r", count), names("error", count)
    x, u, excess = names("x", len(law.A)), names("u", m), names("excess", m)
    w = [*r, *(e[law.regulated.index(k)] if k in law.regulated else y[k] for k in range(len(y)))]
    for name, (lowest, highest) in zip(y, ranges, strict=True):
        scaling.add(name, (lowest + highest) / 2, (highest - lowest) / 2)
    for j, k in enumerate(law.regulated):
        scaling.scales[r[j]] = scaling.scales[y[k]]
        scaling.scales[e[j]] = Scale(0.0, 2 * scaling.scales[y[k]].unit)
    full_scale = max(_power_of_two(np.abs(limits).max()), 1.0)
    for name in u:
        scaling.add(name, 0.0, full_scale)

    # On a limit, the anti-windup makes this a stable system from w and u.
    A = scipy.linalg.block_diag(np.eye(len(law.B_s)), law.A)
    B, C, L = np.vstack([law.B_s, law.B]), np.hstack([law.C_s, law.C]), np.vstack([law.L_s, law.L])
    middles, reaches = _extent(A - L @ C, np.hstack([B - L @ law.D, L]), [*w, *u], scaling)
    (s_middle, x_middle), (s_reach, x_reach) = (
        np.split(v, [len(law.B_s)]) for v in (middles, reaches)
    )
    for name, middle, reach in zip(x, x_middle, x_reach, strict=True):
        scaling.add(name, middle, reach)

    D = law.D + np.pad((law.C_s @ s_middle)[:, None], [(0, 0), (0, len(w))])
    wanted = _rows(np.hstack([D, law.C]), [ONE, *w, *x])
    first_s, first_x = (_rows(X, [ONE, *y, *u]) for X in np.split(law.settling, [len(law.B_s)]))
    centres, half_widths, updates, first_states = _limiter_rows(limiter, y, u, scaling)

    # One unit serves each control before its limits, each band, and an integrator's start.
    s_most = max([*s_reach, full_scale])
    v_reach = (
        max(map(scaling.reach, wanted)) + s_most * np.abs(law.C_s).sum(axis=1).max() + full_scale
    )
    others = [scaling.reach(row) + half for row, half in zip(centres, half_widths, strict=True)]
    others += [scaling.reach(row, zero) for row, zero in zip(first_s, s_middle, strict=True)]
    increments = _rows(np.hstack([law.B_s, law.L_s]), [ONE, *w, *excess])
    v_most = _power_of_two(max([v_reach, *others]))
    for _ in range(3):  # the anti-windup may need more room in an integrator than v does
        for name in excess:
            scaling.add(name, 0.0, v_most)
        s_sum = _power_of_two(s_most + max(map(scaling.reach, increments), default=0.0))
        if s_sum <= v_most:
            break
        v_most *= 2
    if s_sum > v_most or v_most > full_scale * scaling.word:
        raise InputError(
            "its gains are too high for the sensors' ranges in so few bits. Narrow the ranges, or "
            "choose another arithmetic."
        )
    wide, fine = Scale(0.0, v_most / scaling.room), Scale(0.0, s_sum / scaling.room)
    updates |= zip(x, _rows(np.hstack([law.B, law.A, law.L]), [ONE, *w, *x, *excess]), strict=True)
    first_states |= zip(x, first_x, strict=True)
    word = scaling.scales[u[0]]
    arithmetic = Arithmetic(
        bits=bits,
        scales=scaling.scales,
        wide_shift=round(math.log2(word.unit / wide.unit)),
        excess_shift=round(math.log2(scaling.room / scaling.word)),
        limits=[
            (math.ceil(low / word.unit), min(math.floor(high / word.unit), scaling.word - 1))
            for low, high in zip(*limits, strict=True)
        ],
        wanted=[scaling.wide(row, wide) for row in wanted],
        directions=law.C_s.astype(int).tolist(),
        integrator_shift=round(math.log2(wide.unit / fine.unit)),
        largest_integrator=fine.whole(s_most),
        increments=[scaling.wide(row, fine) for row in increments],
        bands=[
            Band(j, scaling.wide(row, wide), wide.whole(half))
            for j, row, half in zip(
                limiter.controls if limiter else (), centres, half_widths, strict=True
            )
        ],
        updates={name: scaling.narrow(row, scaling.scales[name]) for name, row in updates.items()},
        holding=[scaling.narrow(row, word) for row in _rows(law.holding, [ONE, *y])],
        first_integrators=[
            scaling.wide(row, wide._replace(zero=zero))
            for row, zero in zip(first_s, s_middle, strict=True)
        ],
        first_states={n: scaling.narrow(row, scaling.scales[n]) for n, row in first_states.items()},
        rounded=law,
    )
    _check_for_overflow(arithmetic)
    return replace(arithmetic, rounded=_rounded(law, arithmetic, scaling, w, wide.unit, fine.unit))


def _power_of_two(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))


def _rows(matrix: Matrix, signals: Sequence[str]) -> list[Terms]:
    return [dict(zip(signals, row, strict=True)) for row in matrix.tolist()]


def _extent(
    A: Matrix, B: Matrix, inputs: Sequence[str], scaling: _Scaling
) -> tuple[Vector, Vector]:
    """Return the middle of each state of x⁺ = A x + B (1, inputs), and how far it can go from it.

    That is the sum of the sizes of its impulse responses, with each input at its full scale.
    """
    zeros, units = np.transpose([scaling.scales[name] for name in inputs])
    responses, power = B[:, 1:] * units * scaling.word, A
    while np.abs(power).max(initial=0) > 1e-4 and responses.shape[1] < 1e6:
        responses, power = np.hstack([responses, power @ responses]), power @ power
    middle = np.linalg.solve(np.eye(len(A)) - A, B @ np.append(1, zeros))
    return middle, 1.02 * np.abs(responses).sum(axis=1)


def _limiter_rows(
    limiter: LinearLimiter | None, y: list[str], u: list[str], scaling: _Scaling
) -> tuple[list[Terms], list[float], dict[str, Terms], dict[str, Terms]]:
    """Return the centres and half widths of its bands, and its states' next and first values."""
    if not limiter:
        return [], [], {}, {}
    drift, past = names("drift", len(limiter.limited)), names("past", limiter.delay)
    waiting = [name for row in past for name in names(row, len(u))]
    scaling.scales |= dict.fromkeys(waiting, scaling.scales[u[0]])
    acting = waiting[-len(u) :] or u
    by_y, by_drift, by_u = np.hsplit(limiter.A_drift, [len(y), len(y) + len(drift)])
    B = np.hstack([np.zeros((len(drift), 1)), by_y, by_u])
    for name, middle, reach in zip(
        drift, *_extent(by_drift, B, [*y, *acting], scaling), strict=True
    ):
        scaling.add(name, middle, reach)
    return (
        _rows(limiter.C_centre, [*y, *drift, *waiting]),
        (limiter.width * limiter.limit[list(limiter.limited)]).tolist(),
        dict(zip(drift, _rows(limiter.A_drift, [*y, *drift, *acting]), strict=True)),
        dict(zip(drift, _rows(limiter.first_drift, [ONE, *y]), strict=True)),
    )


def _check_for_overflow(a: Arithmetic) -> None:
    """Add up the largest size of each term, in whole numbers. That is a proof for any inputs."""
    word = 2 ** (a.bits - 1)

    def most(row: Sum) -> int:
        return sum(abs(k) * (word if name else 1) for name, k in row.terms.items())

    integrators = (a.largest_integrator >> a.integrator_shift) + 1
    sizes = [
        most(row) + integrators * sum(map(abs, signs)) + (word << a.wide_shift)
        for row, signs in zip(a.wanted, a.directions, strict=True)
    ]
    sizes += [most(row) + a.largest_integrator for row in a.increments]
    sizes += [most(band.centre) + band.half_width for band in a.bands]
    sizes += map(
        most, [*a.updates.values(), *a.holding, *a.first_integrators, *a.first_states.values()]
    )
    if max(sizes) >= 2 * word**2:
        raise InputError("no scaling was found in which its sums cannot overflow. Use float32.")


def _rounded(
    law: Filter, a: Arithmetic, scaling: _Scaling, w: list[str], wide: float, fine: float
) -> Filter:
    x = names("x", len(law.A))
    lags, units = [a.updates[name] for name in x], [scaling.scales[name].unit for name in x]
    w_middle = np.array([scaling.scales[name].zero for name in w])

    def by_w(exact: Matrix, sums: Sequence[Sum], each: Sequence[float]) -> Matrix:
        gains = scaling.gains(sums, each, w)
        return np.column_stack([exact[:, 0] + (exact[:, 1:] - gains) @ w_middle, gains])

    return replace(
        law,
        A=scaling.gains(lags, units, x),
        B=by_w(law.B, lags, units),
        C=scaling.gains(a.wanted, [wide] * len(a.wanted), x),
        D=by_w(law.D, a.wanted, [wide] * len(a.wanted)),
        B_s=by_w(law.B_s, a.increments, [fine] * len(a.increments)),
    )
