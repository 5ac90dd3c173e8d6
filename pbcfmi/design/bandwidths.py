"""The estimator's bandwidths and the voltage loop, designed together with the gains.

The search makes the dip and the error's integral small, after a step of the line and of the load.
It works on the sampled loop's linearisation, at the operating points that the scenario visits.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import amperes
from pbcfmi.design import gain_rule
from pbcfmi.design.noise import MOST_NOISE, SENSOR_NOISE
from pbcfmi.loop.flow import AveragedFlow
from pbcfmi.loop.margins import least_distance
from pbcfmi.loop.period_map import Loop
from pbcfmi.plants.plant import Plant

DISTANCE = 0.6
"""The least |1 + loop gain| of a robust loop. It gives at least 35° and 8 dB of margin."""
PHASE_MARGIN, GAIN_MARGIN = 40.5, 6.0
"""The least of the loop as it runs, over a range or under a modulator, in degrees and dB."""
TOLERANCE = 0.2
"""Each L and C may be off by this fraction."""
DISTANCE_AT_A_CORNER = 0.3
"""The least |1 + loop gain| with each L and C off by its tolerance."""
_FASTEST = 2.0  # in radians a sample
_MOST_POINTS, _MOST_ROUNDS = 12, 5
_UNSTABLE = 1e3  # the least penalty of a loop that is so

_ESTIMATOR, _VOLTAGE_LOOP = "estimator", "voltage_loop"


def tolerance_corners(plant: Plant, each_alone: bool = False) -> list[Vector]:
    """Return factors on the plant's inductances and capacitances.

    All inductors are off in one direction, and all capacitors, unless `each_alone`.
    """
    is_current = np.array([amperes(unit) > 0 for unit in plant.states.values()])
    groups = np.unique(is_current, return_inverse=True)[1]
    if each_alone or not is_current.any():
        groups = np.arange(len(is_current)) % 6
    ends = itertools.product((1 - TOLERANCE, 1 + TOLERANCE), repeat=groups.max() + 1)
    return [np.array(factors)[groups] for factors in ends]


def is_needed(law: Pbc) -> bool:
    return not {_ESTIMATOR, _VOLTAGE_LOOP}.isdisjoint(law.gains_to_design)


def designed(
    law: Pbc, loops: Sequence[Loop], exact: Sequence[Callable[[ControlLaw], Assessment]] = ()
) -> ControlLaw:
    """Return the law with all that it left to be designed. `loops` start with the first.

    A coarse search at the first point shows where the loop is least robust, and a finer one follows
    there. If the result falls short anywhere, that point or corner joins the search.
    Last, each of the `exact` loops must have its margins, and the worst joins until they do.
    """
    choice = _Choice(law, loops[0].tasks[0].structure)
    if not choice.names:
        return choice.law(np.empty(0))
    points, exactly_heeded = _operating_points(choice, loops), dict[int, Assessment]()

    def trials(x: Vector, heeded: Iterable[int], each_alone: bool = False) -> list[_Trial]:
        laws = [choice.law(x)]
        return [_Trial(points[k].with_laws(laws), each_alone) for k in heeded]

    def searched(start: Vector | None, reach: float, heeded: list[int], each_alone: bool) -> Vector:
        def cost(x: Vector) -> float:
            tried = trials(x, heeded, each_alone)
            penalty = sum(trial.penalty for trial in tried)
            for k, known in exactly_heeded.items():
                is_fixed = known.steady and known.loop.tasks[0].structure.has_estimator
                tried_law = choice.law(x)
                again = known.with_laws([tried_law]) if is_fixed else exact[k](tried_law)
                penalty += shortfall(again, spare=2.0)
            return penalty if penalty >= _UNSTABLE else penalty + tried[0].performance

        if start is None or cost(start) >= _UNSTABLE:
            start, reach = min(choice.ladder, key=cost), 1.0
        return _search(cost, start, reach, choice.bounds)

    everywhere, each_alone = range(len(points)), False
    best = searched(None, 1.0, [0], each_alone)
    heeded = [int(np.argmin([trial.distance for trial in trials(best, everywhere)]))]
    best = searched(best, 0.4, heeded, each_alone)
    while max(penalties := [trial.penalty for trial in trials(best, everywhere, True)]) > 0.25:
        if (worst := int(np.argmax(penalties))) not in heeded:
            heeded.append(worst)
        elif max(penalties) < _UNSTABLE:
            break  # it is stable, and as robust as it can be made
        elif each_alone:
            raise InputError(
                'no "auto" design was found that is stable at each operating point with L and C '
                "20 % off. Add a sensor for a current, shorten the step, or give the bandwidths."
            )
        else:
            each_alone = True
        best = searched(best, 0.15, heeded, each_alone)
    for _ in range(_MOST_ROUNDS if exact else 0):
        assessments = [assess(choice.law(best)) for assess in exact]
        if not max(shortfalls := list(map(shortfall, assessments))):
            break
        worst = int(np.argmax(shortfalls))
        exactly_heeded[worst] = assessments[worst]
        for reach in (1.0, 0.4):
            best = searched(best, reach, heeded, each_alone)
    return choice.law(best)


def shortfall(assessment: Assessment, spare: float = 0.0) -> float:
    """Return a penalty for too little margin. No gain helps a point that is out of reach."""
    if assessment.overloaded or assessment.outside or assessment.beyond_the_model:
        return 0.0
    if not assessment.at and assessment.loop.tasks[0].structure.has_estimator:
        return 0.0  # under an estimator, the steady state does not depend on the gains
    if not (margins := assessment.margins):
        return PHASE_MARGIN + 50 * min(assessment.spectral_radius or 2.0, 2.0)
    decibels = 20 * math.log10(margins["gain"] or math.inf)
    lacking = (
        PHASE_MARGIN + spare - (margins["phase"] or 180.0),
        5 * (GAIN_MARGIN - decibels) + spare,
    )
    return sum(max(0.0, x) for x in lacking)


class _Choice:
    """The search's variables are the logarithms of rates, in radians a sample."""

    def __init__(self, law: Pbc, structure: Structure) -> None:
        self._law, self._first, self._step = law, structure.first, structure.step
        wanted = law.gains_to_design
        scales = gain_rule.scales(law.continuous(self._first), self._first, self._step)
        self._omega = scales.omega * self._step
        self.names = ["K_P"] if "K_P" in wanted else []
        if _VOLTAGE_LOOP in wanted and structure.regulated_capacitors:
            self.names.append(_VOLTAGE_LOOP)
        # The equations of all currents share one bandwidth, and so do those of all voltages.
        self._units = {
            name: self._first.plant.states[name] for name in structure.sensing.source_names
        }
        if _ESTIMATOR in wanted:
            self.names += [f"{_ESTIMATOR} {unit}" for unit in dict.fromkeys(self._units.values())]

    @property
    def bounds(self) -> Matrix:
        return np.log([[min(self._omega, 1.0) / 100, _FASTEST]] * len(self.names))

    @property
    def ladder(self) -> list[Vector]:
        """Starts at which all parts are about equally quick."""
        speeds = np.geomspace(min(self._omega, 1.0) / 16, 0.5, 7)
        factors = [{"K_P": 2.0, _VOLTAGE_LOOP: 0.5}.get(name, 1.0) for name in self.names]
        return [np.log(speed * np.array(factors)) for speed in speeds]

    def law(self, x: Vector) -> ControlLaw:
        rates, wanted = dict(zip(self.names, np.exp(x), strict=True)), self._law.gains_to_design

        def hertz(name: str) -> float:
            return float(f"{rates.get(name, 0.0) / (2 * np.pi * self._step):.3g}")

        rate = rates.get("K_P", 1.0) / min(self._omega, 1.0)
        changes: dict[str, Any] = {_VOLTAGE_LOOP: hertz(_VOLTAGE_LOOP)}
        changes[_ESTIMATOR] = {n: hertz(f"{_ESTIMATOR} {unit}") for n, unit in self._units.items()}
        law = gain_rule.with_gains(self._law, self._first, rate, self._step)
        return law.model_copy(update={key: changes[key] for key in changes if key in wanted})


def _operating_points(choice: _Choice, loops: Sequence[Loop]) -> list[Equilibrium]:
    """Return the operating points at which the design must be robust.

    With an estimator they do not depend on the gains, so one trial law finds them all.
    """
    laws, points = [choice.law(choice.ladder[1])], list[Equilibrium]()
    for loop in loops[:: 1 + len(loops) // _MOST_POINTS]:
        at = find_equilibrium(loop.with_laws(laws))
        if at and at.state is not None and (at.is_reached or not points):
            points.append(at)
    if not points:
        raise InputError('no "auto" design is possible, since the loop has no equilibrium.')
    return points


def _search(cost: Callable[[Vector], float], start: Vector, reach: float, bounds: Matrix) -> Vector:
    """Take a number of Nelder and Mead's steps that grows with the first step's `reach`."""
    start = np.clip(start, bounds[:, 0] + reach, bounds[:, 1])
    simplex = start - np.vstack([np.zeros(len(start)), reach * np.eye(len(start))])
    trials = len(start) * (11 if reach > 0.2 else 5)
    options = {"initial_simplex": simplex, "maxfev": trials, "xatol": 0.02, "fatol": 0.005}
    return scipy.optimize.minimize(
        cost, start, method="Nelder-Mead", bounds=bounds, options=options
    ).x


class _Trial:
    """One law at one operating point."""

    def __init__(self, at: Equilibrium, each_alone: bool) -> None:
        loop, flow, x = at.loop, at.loop.flow, at.state
        assert x is not None and isinstance(flow, AveragedFlow)
        ((self._task, *self._sample),), self._nominal = loop.each_task(x), loop.opened(x)
        self._structure = self._task.structure
        flows = (
            replace(flow, mass_factors=factors)
            for factors in tolerance_corners(loop.plant, each_alone)
        )
        self._corners = [replace(loop, flow=corner).opened(x) for corner in flows]

    @cached_property
    def distance(self) -> float:
        return least_distance(self._nominal) if self._nominal.spectral_radius < 1 else 0.0

    @cached_property
    def penalty(self) -> float:
        """It is 0 if the loop is robust enough, and passes on little enough noise."""
        loops = [self._nominal, *self._corners]
        if (radius := max(loop.spectral_radius for loop in loops)) >= 1:
            return _UNSTABLE + min(radius, 1e3)
        at_a_corner = min(map(least_distance, self._corners))
        missing = max(0.0, 1.02 * DISTANCE - self.distance) + max(
            0.0, DISTANCE_AT_A_CORNER - at_a_corner
        )
        return 30 * missing + 5 * max(0.0, math.log(self._noise / MOST_NOISE))

    @property
    def performance(self) -> float:
        """The logarithms of the dip, of the error's integral and of the noise, weighted."""
        first, loop = self._structure.first, self._nominal
        conditions, n = self._structure.setpoints.conditions(first), len(first.z_star)
        C = (conditions.weight[:, None] * conditions.S)[: conditions.setpoints]
        equations = self._structure.sensing.equations_with_inputs or list(range(n))
        B = loop.B_f[:, equations]
        times, states = _step_response(loop.closed, B)
        errors, final = C @ states[:, :n], C @ np.linalg.solve(loop.closed, -B)[:n]
        dip = np.linalg.norm(errors, axis=1).max(axis=0)
        integral = np.trapezoid(np.linalg.norm(errors - final, axis=1), times, axis=0)
        # A load acts on the regulated state at once, so it counts for more than the line.
        weights = np.where(C[:, equations].any(axis=0), 3.0, 1.0)
        acts = dip > 0  # a source in a part that does not feed the output has no logarithm
        figures = np.log(dip[acts]) + 0.3 * np.log(integral[acts])
        response = np.average(figures, weights=weights[acts])
        return float(response) + 0.12 * math.log(self._noise)

    @cached_property
    def _noise(self) -> float:
        """How far one sample of noise moves a control, as a fraction of its range."""
        task, first, (state, measurements) = self._task, self._structure.first, self._sample
        newest = task.places_of_the_controls[0]
        kicks = (
            task.update(state, measurements).by_measurement[newest]
            * SENSOR_NOISE
            * np.abs(measurements)
        )
        return float((np.linalg.norm(kicks, axis=1) / (first.high - first.low)).max()) + 1e-300


def _step_response(A: Matrix, B: Matrix) -> tuple[Vector, Matrix]:
    """Return samples, ever farther apart, of x⁺ − x = A x + B from x = 0."""
    n, inputs = B.shape
    transition = np.eye(n + inputs) + np.block([[A, B], [np.zeros((inputs, n + inputs))]])
    times, states, powers = np.zeros(1), np.eye(n + inputs)[None, :, n:], transition
    every_time, every_state = [], []
    for doubling in range(20):
        later = powers @ states
        every_time.append(times + 2**doubling)
        every_state.append(later)
        times, states = np.append(times, times + 2**doubling), np.concatenate([states, later])
        if len(times) > 32:
            times, states = times[::2], states[::2]
        powers = powers @ powers
    return np.concatenate(every_time), np.concatenate(every_state)
