"""What stands between a real controller and its plant: sensors, a delay, and PWM."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.core.jit import caller, kernel
from pbcfmi.core.timing import Array, Clock
from pbcfmi.cosim.slave import KernelSlave, Slave, address

_uniform = caller(types.float64, (types.int64,))


@kernel
def _sense(t: float, h: float, io: Any, memory: Any) -> int:
    """Add noise to each signal, and round it to the sensor's resolution.

    `memory` holds n, the generator's function and state, then (noise, resolution) pairs.
    """
    n, draw, state = numba.carray(memory, 3, np.int64)
    settings = numba.carray(memory, 3 + 2 * n, np.float64)
    for k in range(n):
        value, noise, resolution = io[k], settings[3 + 2 * k], settings[4 + 2 * k]
        if noise:  # Box and Muller's transform
            radius = math.sqrt(-2.0 * math.log(1.0 - _uniform(draw, (state,))))
            value += noise * radius * math.cos(2.0 * math.pi * _uniform(draw, (state,)))
        io[n + k] = resolution * np.rint(value / resolution) if resolution else value
    return 0


class Sensor(KernelSlave):
    """Adds Gaussian noise of a given RMS value, then rounds to the ADC's resolution."""

    def __init__(
        self,
        names: Sequence[str],
        noise: Mapping[str, float],
        resolution: Mapping[str, float],
        seed: Sequence[int],
    ) -> None:
        pairs = [(noise.get(name, 0.0), resolution.get(name, 0.0)) for name in names]
        super().__init__(_sense, np.append(np.zeros(3), pairs), names, names)
        self._seed = seed

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        # NumPy promises that a bit generator's stream never changes.
        self._generator = np.random.PCG64(self._seed)
        source = self._generator.ctypes
        header = len(inputs), address(source.next_double), source.state_address
        self._memory[:3].view(np.int64)[:] = header
        return super().open(stack, clock, inputs, outputs, io)


HEALTHY, NOT_A_NUMBER, STUCK, FIXED = range(4)
"""The ways in which a sensor can fail."""


@kernel
def _fail(t: float, h: float, io: Any, memory: Any) -> int:
    """Spoil the readings, which are followed by the kind of failure and the fixed value of each.

    `memory` holds their number, and whether there has been a sample.
    """
    own = numba.carray(memory, 2, np.float64)
    n = int(own[0])
    for k in range(n):
        kind, fixed = io[n + 2 * k], io[n + 2 * k + 1]
        if kind == HEALTHY or (kind == STUCK and not own[1]):
            io[3 * n + k] = io[k]
        elif kind != STUCK:
            io[3 * n + k] = fixed if kind == FIXED else np.nan
    own[1] = 1.0
    return 0


def failing_sensors(names: Sequence[str]) -> Slave:
    """Return a slave whose inputs are the readings, and then two for how each of them fails."""
    failures = [f"{name} {part}" for name in names for part in ("failure", "fixed")]
    slave = KernelSlave(_fail, np.array([len(names), 0.0]), [*names, *failures], names)
    slave.stays_finite = False
    return slave


@kernel
def _shift(t: float, h: float, io: Any, memory: Any) -> int:
    """Move a queue on by one sample.

    `memory` holds the number of signals, the queue's length, and the queue.
    """
    m, length = numba.carray(memory, 2, np.float64)
    queue = numba.carray(memory, 2 + int(length), np.float64)[2:]
    m = int(m)
    for i in range(m):
        io[m + i] = queue[i]
    for i in range(len(queue)):
        queue[i] = queue[i + m] if i + m < len(queue) else io[i + m - len(queue)]
    return 0


def delay(names: Sequence[str], samples: int, start: Array) -> Slave:
    """Return a slave that gives each input back `samples` later, and `start` until then."""
    memory = np.concatenate([[len(names), len(names) * samples], np.tile(start, samples)])
    return KernelSlave(_shift, memory, names, names)


@kernel
def _modulate(t: float, h: float, io: Any, memory: Any) -> int:
    """Turn a duty cycle into a gate's instants. `memory` holds the carrier's delay, in periods."""
    duty, shift = min(max(io[0], 0.0), 1.0), numba.carray(memory, 1, np.float64)[0]
    on, off = (shift + 0.5 * (1.0 - duty)) % 1.0, (shift + 0.5 * (1.0 + duty)) % 1.0
    first, second = t + min(on, off) * h, t + max(on, off) * h
    if 0.0 < duty < 1.0 and first < second:
        # A flip that falls on the sample has already happened.
        io[1] = 1.0 if (off < on) != (first <= t) else 0.0
    else:
        io[1], first, second = 1.0 if duty > 0.5 else 0.0, t, t
    io[2], io[3], io[4] = first, second, duty
    return 0


def pwm(name: str, duty: str, shift: float) -> Slave:
    """Return a centre-aligned modulator with one period in each step.

    With no `shift`, the samples fall midway between two pulses.


    Its outputs are the level at the sample, the two instants at which that flips, and the duty.
    """
    return KernelSlave(_modulate, np.array([shift]), [name], [name, "t_on", "t_off", duty])
