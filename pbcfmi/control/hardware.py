"""What stands between a real controller and its plant: its sensors and a delay."""

import ctypes
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.core.arrays import Array
from pbcfmi.core.timing import Clock
from pbcfmi.fmi.slave import CompiledSlave, Slave, address

HEALTHY, NOT_A_NUMBER, STUCK, FIXED = range(4)
"""The ways in which a sensor can fail, as hardware.c numbers them."""


class Sensor(CompiledSlave):
    """It adds Gaussian noise, rounds to the ADC's resolution, and clips to the ADC's range."""

    def __init__(self, errors: Mapping[str, Sequence[float]], seed: Sequence[int]) -> None:
        """Each sensor has its noise in RMS, its resolution, and its least and greatest value."""
        memory, names = np.append(np.zeros(3), list(errors.values())), list(errors)
        super().__init__(_library().sense, memory, names, names)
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


def failing_sensors(names: Sequence[str]) -> Slave:
    """Return a slave whose inputs are the measurements, and then two for how each of them fails."""
    failures = [f"{name} {part}" for name in names for part in ("failure", "fixed")]
    slave = CompiledSlave(_library().fail, np.array([len(names), 0.0]), [*names, *failures], names)
    slave.stays_finite = False
    return slave


def delay(names: Sequence[str], samples: int, start: Array) -> Slave:
    """Return a slave that gives each input back `samples` later, and `start` until then."""
    memory = np.concatenate([[len(names), len(names) * samples], np.tile(start, samples)])
    return CompiledSlave(_library().delay, memory, names, names)


def _library() -> ctypes.CDLL:
    return native.library(native.template(__package__, "hardware.c").template)
