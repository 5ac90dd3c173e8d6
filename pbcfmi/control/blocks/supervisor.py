"""The supervisor, which decides whether the gates are on, and the watch for stuck sensors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcfmi.codegen.trees import Count, Flag, Guess, Setting
from pbcfmi.control.blocks.block import Block, Sample
from pbcfmi.control.signals import Design
from pbcfmi.core.arrays import Vector

STATUSES = {
    "OK": "the law is in control",
    "BAD_MEASUREMENT": "a measurement is not finite, or is out of its range",
    "NOT_CONVERGED": "the law has found no finite control",
    "BAD_SETPOINT": "no control holds that set-point, so the last one stays",
    "BAD_CONFIG": "the settings do not fit, and are not used",
    "DISABLED": "the gates are off until it is enabled",
    "LOCKED_OUT": "the gates are off until the measurement has risen again",
    "TRIPPED": "the gates are off until it is disabled and enabled again",
}
"""What each status means, in the order of their numbers."""
SETTLING = 8
"""The number of samples that the estimate is given to settle, after a measurement has changed."""


@dataclass(frozen=True)
class SupervisorState:
    is_enabled: Flag
    is_locked_out: Flag
    misses: Count[Any]
    """How many samples in a row have given no control."""
    trip: Count[Any]
    """The status that has tripped it. That is OK if none has."""
    bad_sensor: Count[Any]
    """The number of the sensor that has tripped it, or 0."""


@dataclass(frozen=True)
class Supervisor(Block[SupervisorState]):
    """Let the law run while it is enabled, and its measurements are valid and above any lockout.

    A sample that gives no control keeps the last one. After `hold_over` of those in a row, the next
    one trips the controller. A trip is latched until it has been disabled and enabled again.
    """

    name, logs = "supervisor", ("gates_on", "trip", "bad_sensor", "status")

    hold_over: Setting[float]
    safe_output: Setting[Vector]
    """The controls while the gates are off."""
    ranged: tuple[int, ...]
    """The places of the measurements that have a range."""
    range: Setting[Vector]
    """A row for each of those, with its lowest and its highest value."""
    locking: tuple[int, ...]
    """The places of the measurements that have a lockout."""
    lockout: Setting[Vector]
    """A row for each of those, with the value below which it stops and that at which it starts."""
    status: Count[dict[str, float]]
    """The number of each status."""
    sensor: Count[dict[str, float]]
    """The number of each sensor, from 1."""

    def start(self, design: Design) -> SupervisorState:
        return SupervisorState(np.True_, np.False_, 0.0, self.status["OK"], 0.0)

    def restart(self, state: SupervisorState, sample: Sample) -> tuple[SupervisorState, Sample]:
        return state, sample

    def admits(self, state: SupervisorState, measurements: Vector, gates_are_on: Any) -> Any:
        is_wanted = gates_are_on | (state.is_enabled & (state.trip == self.status["OK"]))
        return (
            is_wanted & self._are_valid(measurements) & ~self._is_below_lockout(state, measurements)
        )

    def step(self, state: SupervisorState, sample: Sample) -> tuple[SupervisorState, Sample]:
        ok = self.status["OK"]
        logged = sample.logging(gates_on=np.True_, trip=ok, bad_sensor=0.0, status=ok)
        is_locked_out = np.False_ if self.locking else state.is_locked_out
        return replace(state, is_locked_out=is_locked_out, misses=0.0), logged

    def stand_by(
        self, state: SupervisorState, sample: Sample, gates_were_on: Any
    ) -> tuple[SupervisorState, Sample]:
        """Take a sample that it has not admitted, or for which the law has failed."""
        codes, measurements = self.status, sample.raw_measurements
        are_valid = self._are_valid(measurements)
        is_low = self._is_below_lockout(state, measurements)
        is_locked_out = np.where(are_valid, is_low, state.is_locked_out) if self.locking else is_low
        has_tripped = state.trip != codes["OK"]
        is_missed = state.is_enabled & ~has_tripped & ~(are_valid & is_locked_out)
        misses = np.where(is_missed, state.misses + 1, 0.0)
        trips = misses > self.hold_over
        cause = np.where(are_valid, codes["NOT_CONVERGED"], codes["BAD_MEASUREMENT"])
        trip = np.where(trips, cause, state.trip)
        bad_sensor = np.where(trips, self._first_bad_sensor(measurements), state.bad_sensor)

        gates_on = gates_were_on & is_missed & ~trips
        u = np.where(gates_on, sample.past[0], self.safe_output)
        reason = np.where(is_missed, cause, codes["LOCKED_OUT"]) if self.locking else cause
        unless_tripped = np.where(state.is_enabled, reason, codes["DISABLED"])
        status = np.where(has_tripped | trips, codes["TRIPPED"], unless_tripped)
        logs = {"gates_on": gates_on, "trip": trip, "bad_sensor": bad_sensor, "status": status}
        following = SupervisorState(state.is_enabled, is_locked_out, misses, trip, bad_sensor)
        return following, replace(sample, u=u).logging(**logs)

    def commanded(self, state: SupervisorState, is_enabled: Any) -> SupervisorState:
        """Only enabling a disabled controller clears a trip, so that a repeated call cannot."""
        clears = is_enabled & ~state.is_enabled
        return SupervisorState(
            is_enabled=is_enabled,
            is_locked_out=state.is_locked_out,
            misses=np.where(clears, 0.0, state.misses),
            trip=np.where(clears, self.status["OK"], state.trip),
            bad_sensor=np.where(clears, 0.0, state.bad_sensor),
        )

    def _are_valid(self, measurements: Vector) -> Any:
        unranged = [
            measurement for k, measurement in enumerate(measurements) if k not in self.ranged
        ]
        are_valid = np.isfinite(sum(unranged))
        for k in self.ranged:
            are_valid = are_valid & self._is_valid(measurements, k)
        return are_valid

    def _is_valid(self, measurements: Vector, k: int) -> Any:
        if k not in self.ranged:
            return np.isfinite(measurements[k])
        lowest, highest = self.range[self.ranged.index(k)]
        return (lowest <= measurements[k]) & (measurements[k] <= highest)

    def _first_bad_sensor(self, measurements: Vector) -> Any:
        first_bad: Any = 0.0
        for k, number in reversed(list(enumerate(self.sensor.values()))):
            first_bad = np.where(self._is_valid(measurements, k), first_bad, number)
        return first_bad

    def _is_below_lockout(self, state: SupervisorState, measurements: Vector) -> Any:
        is_below = np.False_
        for k, (stop, start) in zip(self.locking, self.lockout, strict=True):
            threshold = np.where(state.is_locked_out, start, stop)
            is_below = is_below | (measurements[k] < threshold)
        return is_below


@dataclass(frozen=True)
class StuckState:
    last_measurement: Vector
    settling: Count[Vector]
    """How many of those samples are left."""
    e_settled: Guess[Vector]
    """The estimate at their end."""


@dataclass(frozen=True)
class StuckSensors(Block[StuckState]):
    """Report a sensor whose measurement stays the same to the last bit while its residual moves.

    A real change of a source moves the state in whose equation it is. If only the estimate of that
    source moves, the model is explaining away a measurement that should have changed.
    """

    name, logs = "stuck sensors", ("stuck_sensor",)

    places: tuple[int, ...]
    """Where the watched sensors are among the measurements."""
    equations: tuple[int, ...]
    """The state that each measures."""
    implausible: Vector
    """The change of the estimate at which each is reported."""
    sensor: Count[dict[str, float]]
    """The number of each."""
    are_the_states: bool
    """Whether the controller takes these measurements as they are, and so remembers them anyway."""

    def start(self, design: Design) -> StuckState:
        count = len(self.places)
        return StuckState(np.zeros(count), np.full(count, float(SETTLING)), np.zeros(count))

    def step(self, state: StuckState, sample: Sample) -> tuple[StuckState, Sample]:
        measurement, e = sample.raw_measurements[list(self.places)], sample.e[list(self.equations)]
        last = (
            sample.previous.z[list(self.equations)]
            if self.are_the_states
            else state.last_measurement
        )
        is_the_same, is_due = measurement == last, state.settling <= 1
        left = np.where(is_due, state.settling, state.settling - 1)
        settling = np.where(is_the_same, left, SETTLING)
        has_settled = is_the_same & is_due
        e_settled = np.where(has_settled, state.e_settled, e)
        is_stuck = has_settled & (np.abs(e - state.e_settled) > self.implausible)
        stuck_sensor: Any = 0.0
        for k, number in reversed(list(enumerate(self.sensor.values()))):
            stuck_sensor = np.where(is_stuck[k], number, stuck_sensor)
        return StuckState(measurement, settling, e_settled), sample.logging(
            stuck_sensor=stuck_sensor
        )
