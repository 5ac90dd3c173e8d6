"""Co-simulations from starts all over a plane, and whether each reaches the steady state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError, quietly
from pbcfmi.plants.plant import start_name
from pbcfmi.simulation.simulating import simulate

CONVERGES, STOPS, ELSEWHERE, UNDECIDED = OUTCOMES = (
    "converges",
    "collapses or diverges",
    "settles elsewhere",
    "does not settle",
)
_TIME_CONSTANTS, _LEAST_STEPS, _MOST_STEPS = 12, 300, 400_000
_NEAR = 0.005
"""A run has converged once it stays within this fraction of the window, in the norm of energy."""


class Outcome(NamedTuple):
    word: str
    path: Matrix
    """The plant's states over time. Under PWM they are means over each step."""


def outcome(
    bench: Bench, assessment: Assessment, start: Mapping[str, float], size: float
) -> Outcome:
    """Run from these first states, and longer if that leaves it undecided.

    The states that are not named start at the steady state. `size` is the window's, in √J.
    """
    plant, means, radius = bench.plant, assessment.means or {}, assessment.spectral_radius or 0.0
    steady = np.array([means[name] for name in plant.states])
    first = {start_name(name): float({**means, **start}[name]) for name in plant.states}
    steps = max(_LEAST_STEPS, math.ceil(_TIME_CONSTANTS / max(-math.log(radius or 0.5), 1e-9)))
    mass = assessment.loop.model.mass

    def distance(z: Matrix, other: Vector) -> float:
        return float(np.sqrt((((z - other) @ mass) * (z - other)).sum(axis=1).max()))

    for count in sorted({min(k * steps, _MOST_STEPS) for k in (1, 8)}):
        held = bench.held_at(bench.visited[0], count)
        held = replace(held, stated={**held.stated, **first}, starts_periodic=False, spec=())
        with quietly():
            recording = simulate(replace(held, like=bench.structures), is_a_trial=True)
        log, layout = recording.recorder.log, recording.recorder.layout
        if len(log) < 3:
            return Outcome(STOPS, np.array([list(first.values())]))
        _check_the_start(held, {name: log[name][0] for name in plant.states}, size, mass)
        path = np.transpose([layout.averaged(log, name)[1] for name in plant.states])
        if recording.failure:
            return Outcome(STOPS, path)
        if distance(tail := path[-(len(path) // 10 + 1) :], steady) <= _NEAR * size:
            return Outcome(CONVERGES, path)
    is_still = distance(tail, tail[-1]) <= 1e-3 * _NEAR * size
    return Outcome(ELSEWHERE if is_still else UNDECIDED, path)


def _check_the_start(bench: Bench, first: Mapping[str, float], size: float, mass: Matrix) -> None:
    for (name, value), m in zip(first.items(), mass.diagonal(), strict=True):
        if abs(value - bench.stated[start_name(name)]) * math.sqrt(m) > 1e-4 * size:
            raise InputError(
                f"the FMU does not take a first value for {name}. "
                f"Give it a parameter for that, and name it in plant.signals.{start_name(name)}."
            )
