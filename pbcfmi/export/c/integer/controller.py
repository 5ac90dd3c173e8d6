"""A linear controller in fixed point: its numbers, and the Python model of what its C computes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.control.blocks.block import History
from pbcfmi.control.blocks.filter import Filter, LinearLimiter
from pbcfmi.control.blocks.supervisor import Supervisor
from pbcfmi.core.errors import InputError
from pbcfmi.export.c.controller import CController
from pbcfmi.export.c.integer.scaling import Arithmetic, Scale, names, scaled

_COARSEST_STRIDE = 20
"""A ramp's step is at least so many units, so that rounding changes its slope by 2.5 % at most."""


@dataclass(frozen=True)
class IntegerController:
    c: CController
    """It has the same controller in floating point."""
    bits: int

    @cached_property
    def arithmetic(self) -> Arithmetic:
        blocks, first = self.c.blocks.blocks, self.c.structure.first
        law, limiter = blocks[Filter.name], blocks.get(LinearLimiter.name)
        assert isinstance(law, Filter) and isinstance(limiter, LinearLimiter | None)
        ranges = list(map(self._range_of, self.c.structure.sensors.names))
        return scaled(law, limiter, ranges, (first.low, first.high), self.bits)

    @property
    def word(self) -> int:
        """A word holds the numbers from minus this to one less than this."""
        return 2 ** (self.bits - 1)

    @cached_property
    def sensors(self) -> dict[str, Scale]:
        """The scale of each measurement, for which its range fills a word."""
        ranges = {name: self._range_of(name) for name in self.c.sensors}
        return {n: Scale((a + b) / 2, (b - a) / 2 / self.word) for n, (a, b) in ranges.items()}

    @property
    def control(self) -> Scale:
        return self.arithmetic.scales["u[0]"]

    @cached_property
    def regulated(self) -> list[str]:
        """The measurement of each set-point, whose scale that has too."""
        sensors = self.c.structure.sensors
        return [sensors.names[k] for k in sensors.regulated]

    @cached_property
    def adc_steps(self) -> list[int]:
        """For each set-point, this is how many units one count of its ADC is, or else 1."""
        adcs = (self.c.adcs.get(name) for name in self.regulated)
        return [2 ** max(self.bits - adc.bits, 0) if adc else 1 for adc in adcs]

    @property
    def history(self) -> int:
        """How many controls it remembers."""
        return max(self.c.structure.delay, 1)

    @property
    def ramp_shift(self) -> int:
        """A ramp keeps so many more bits than a word has."""
        return self.bits - 2

    @cached_property
    def strides(self) -> list[int]:
        """This is how far each ramp moves in a step. It is 0 where the set-point jumps."""
        structure, strides = self.c.structure, []
        for name, slope in zip(self.regulated, structure.slopes, strict=True):
            stride = slope * structure.step / self.sensors[name].unit * 2**self.ramp_shift
            if 0 < stride < _COARSEST_STRIDE:
                raise InputError(f"the ramp of {name} is too slow for q{self.bits - 1}. Use q31.")
            strides.append(round(min(stride, 2**self.bits * 2**self.ramp_shift - 1)))
        return strides

    @cached_property
    def supervisor(self) -> Supervisor:
        """This is the supervisor of the floating-point controller, with its settings as words."""
        given, measured = self.c.blocks.supervisor, list(self.sensors.items())
        assert given

        def words(places: Sequence[int], table: Any, *roundings: Any) -> Any:
            rows = [
                [
                    rounded((x - measured[k][1].zero) / measured[k][1].unit)
                    for x, rounded in zip(row, roundings, strict=True)
                ]
                for k, row in zip(places, table, strict=True)
            ]
            return np.reshape(rows, (-1, 2)).astype(float)

        ranges = words(given.ranged, given.range, math.ceil, math.floor)
        for row, k in zip(ranges, given.ranged, strict=True):
            # Without an ADC, a measurement beyond its range comes as a word that has saturated.
            spare = int(measured[k][0] not in self.c.adcs)
            row[:] = np.clip(row, spare - self.word, self.word - 1 - spare)
        safe = np.minimum(np.rint(given.safe_output / self.control.unit), self.word - 1)
        lockout = words(given.locking, given.lockout, math.ceil, math.ceil)
        return replace(given, range=ranges, lockout=lockout, safe_output=safe)

    def measured(self, name: str, value: float) -> int:
        """Return the word for a value of a sensor. One that is no number reads as the lowest."""
        scale = self.sensors[name]
        whole = (
            math.floor((value - scale.zero) / scale.unit + 0.5)
            if math.isfinite(value)
            else -math.inf
        )
        return int(clamped(whole, -self.word, self.word - 1))

    def count(self, name: str, word: int) -> int:
        """Return the ADC's count that is nearest to a word."""
        counts = 2 ** self.c.adcs[name].bits
        return min(round((word + self.word) * counts / 2**self.bits), counts - 1)

    def word_of(self, name: str, count: int) -> int:
        return (count << self.bits >> self.c.adcs[name].bits) - self.word

    @property
    def timer_gain(self) -> int:
        """The timer's counts at the full scale of a control."""
        return round(self.c.timer_counts * self.control.unit * self.word)

    def compare_value(self, u: int) -> int:
        return (u * self.timer_gain + self.word // 2) >> (self.bits - 1)

    def _range_of(self, name: str) -> tuple[float, float]:
        supervision = self.c.structure.supervision
        if adc := self.c.adcs.get(name):
            return adc.range[0], adc.range[1]
        if supervision and name in supervision.ranges:
            return supervision.ranges[name]
        raise InputError(
            f"its scaling comes from the sensors' ranges, and {name} has none. Give its ADC, as in "
            f"sensor.counts.{name} = {{ bits = 12, range = [LOWEST, HIGHEST] }}, "
            f"or else sensor.range.{name}."
        )


def clamped(x: Any, least: int, most: int) -> Any:
    return min(max(x, least), most)


class Output(NamedTuple):
    u: list[int]
    status: int
    is_limiting: bool
    gates_on: bool


class Model:
    """It computes in Python's whole numbers, which cannot overflow, what the C must give."""

    def __init__(self, controller: IntegerController) -> None:
        self._controller, self._supervisor = controller, controller.supervisor
        blocks = controller.c.blocks
        self._supervising = self._supervisor.start(blocks.design)
        with np.errstate(all="ignore"):
            self._sample = blocks.sample(blocks.start(), np.zeros(len(controller.sensors)), 1.0)
        self._has_started = False
        safe = [int(u) for u in self._supervisor.safe_output]
        self._past = [safe] * controller.history
        self._states, self._integrators, self._ramps = dict[str, int](), list[int](), list[int]()

    def command(self, is_enabled: bool) -> None:
        self._supervising = self._supervisor.commanded(self._supervising, np.bool_(is_enabled))
        self._has_started &= is_enabled

    def step(self, measurements: Sequence[int], setpoints: Sequence[int]) -> Output:
        y = np.array(measurements, dtype=float)
        sample = replace(self._sample, raw_measurements=y, past=History(np.array(self._past)))
        if self._supervisor.admits(self._supervising, y, np.bool_(self._has_started)):
            signals = dict(zip(names("y", len(y)), measurements, strict=True))
            if not self._has_started:
                self._restart(signals)
            u, is_limiting = self._regulate(signals, setpoints)
            self._supervising, sample = self._supervisor.step(self._supervising, sample)
        else:
            were_on = np.bool_(self._has_started)
            self._supervising, sample = self._supervisor.stand_by(
                self._supervising, sample, were_on
            )
            u, is_limiting = [int(x) for x in sample.u], False
        self._has_started, self._past = bool(sample.logs["gates_on"]), [u, *self._past[:-1]]
        return Output(u, int(sample.logs["status"]), is_limiting, self._has_started)

    def _restart(self, signals: dict[str, int]) -> None:
        controller, a = self._controller, self._controller.arithmetic
        u = [clamped(row.of(signals), *ends) for row, ends in zip(a.holding, a.limits, strict=True)]
        signals = signals | dict(zip(names("u", len(u)), u, strict=True))
        most = a.largest_integrator >> a.integrator_shift
        self._integrators = [
            clamped(row.of(signals), -most, most) << a.integrator_shift
            for row in a.first_integrators
        ]
        self._states = {
            name: self._saturated(row.of(signals)) for name, row in a.first_states.items()
        }
        places = controller.c.structure.sensors.regulated
        self._ramps = [signals[f"y[{k}]"] << controller.ramp_shift for k in places]
        self._past = [u] * len(self._past)

    def _regulate(
        self, signals: dict[str, int], setpoints: Sequence[int]
    ) -> tuple[list[int], bool]:
        controller, a = self._controller, self._controller.arithmetic
        signals = signals | self._states
        for age, row in enumerate(self._past):
            signals |= zip(names(f"past[{age}]", len(row)), row, strict=True)
        for j, k in enumerate(controller.c.structure.sensors.regulated):
            r = signals[f"r[{j}]"] = self._ramped(j, setpoints[j])
            signals[f"error[{j}]"] = (r - signals[f"y[{k}]"]) >> 1

        integrators = [s >> a.integrator_shift for s in self._integrators]
        v = [
            row.of(signals) + sum(sign * s for sign, s in zip(signs, integrators, strict=True))
            for row, signs in zip(a.wanted, a.directions, strict=True)
        ]
        limits = [(low << a.wide_shift, high << a.wide_shift) for low, high in a.limits]
        u_law = [clamped(x, *ends) for x, ends in zip(v, limits, strict=True)]
        wide = list(u_law)
        for band in a.bands:
            centre, j = band.centre.of(signals), band.control
            in_the_band = clamped(wide[j], centre - band.half_width, centre + band.half_width)
            wide[j] = clamped(in_the_band, *limits[j])
        u = [x >> a.wide_shift for x in wide]
        for j in range(len(u)):
            signals[f"u[{j}]"], signals[f"excess[{j}]"] = u[j], (wide[j] - v[j]) >> a.excess_shift

        most, each = a.largest_integrator, zip(self._integrators, a.increments, strict=True)
        self._integrators = [clamped(s + row.of(signals), -most, most) for s, row in each]
        self._states = {name: self._saturated(row.of(signals)) for name, row in a.updates.items()}
        return u, wide != u_law

    def _ramped(self, j: int, setpoint: int) -> int:
        """Return the set-point for this sample, and move its ramp on."""
        controller, step = self._controller, self._controller.adc_steps[j]
        on_a_count = min((setpoint + step // 2) // step * step, controller.word - step)
        if not (stride := controller.strides[j]):
            return on_a_count
        before = self._ramps[j]
        self._ramps[j] += clamped((on_a_count << controller.ramp_shift) - before, -stride, stride)
        return before >> controller.ramp_shift

    def _saturated(self, x: int) -> int:
        return clamped(x, -self._controller.word, self._controller.word - 1)
