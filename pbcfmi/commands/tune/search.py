"""The search itself, and which requirement binds when it finds no gains.

A Latin hypercube looks over the whole space, and Nelder and Mead's method goes on from the best
of it. Requirements enter as penalties, so that the search can slide along them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize
from scipy.stats.qmc import LatinHypercube
from tqdm import tqdm

from pbcfmi.commands.tune.runs import Point, grid
from pbcfmi.commands.tune.trial import Evaluator, Trial
from pbcfmi.core.arrays import Vector
from pbcfmi.core.units import show
from pbcfmi.design.bandwidths import DISTANCE
from pbcfmi.design.tuning_space import Gains, Space
from pbcfmi.results import spec, tables

_SAMPLES = 20
_STAGES = [(0.5, 60), (0.2, 50), (0.07, 40)]
"""The first step of each search in decades, and its number of trials."""
_UNSOUND = 1e4


@dataclass(frozen=True)
class Search:
    evaluator: Evaluator
    space: Space
    grid: Sequence[Point]
    limit: float
    """Of the current."""
    follows_its_law: bool
    """Whether the scenario must also pass the comparison with the continuous law."""
    seed: int
    fixed: Gains = field(default_factory=dict)
    """Keys that every trial has, beside those that are searched."""

    def best(self) -> Trial:
        """Return the best trial over the whole grid. It may still have a requirement `unmet`."""
        points, starts, stages = grid(self.evaluator.ranges, 2), self._first_starts(), _STAGES
        total = len(starts) + sum(count for _, count in stages)
        with tqdm(total=total, unit="trial", leave=False, disable=None) as bar:
            for _ in range(3):
                x, best = self._descend(points, starts, stages, bar)
                if self.unmet(best) or not self.unmet(best := self.tried(best.gains)):
                    break
                # Points of the grid that fail join the corners, and the search goes on from there.
                worst = self.grid[int(np.argmax(best.excess)) * len(self.grid) // len(best.excess)]
                points += [*best.uncertified[:2], *best.unstable[:2], worst]
                starts, stages = [x], _STAGES[1:2]
                bar.total += 1 + stages[0][1]
        return best

    def tried(self, gains: Gains) -> Trial:
        trial = self.evaluator.simulate(self.evaluator.analyse(gains, self.grid))
        return (
            replace(trial, strays=self.evaluator.strays(gains)) if self.follows_its_law else trial
        )

    def unmet(self, trial: Trial) -> str | None:
        def at(point: Point) -> str:
            values = ", ".join(f"{name} = {value:g}" for name, value in point.items())
            return f" at {values}" if values else ""

        if trial.uncertified:
            what = "are certified" if self.evaluator.needs_a_certificate else "hold the set-point"
            return f"{what}{at(trial.uncertified[0])}."
        if trial.unstable:
            return f"are stable when sampled{at(trial.unstable[0])} with this --step."
        if max(trial.excess) > 1:
            least = tables.percent(trial.deviation)
            return f"meet --max-deviation: the least deviation found is {least}."
        if trial.peak_current > self.limit:
            least = show(trial.peak_current, "A")
            return f"meet --max-current: the least peak current found is {least}."
        if trial.noise > self.evaluator.most_noise:
            return f"meet --max-noise: the least noise found is {trial.noise:.3g} RMS."
        if missed := [row for row in trial.rows if not row["passed"]]:
            worst, plant = max(missed, key=spec.ratio), self.evaluator.bench.plant
            best, limit = (
                spec.figure_text(worst, key, {**plant.states, **plant.outputs})
                for key in ("value", "limit")
            )
            return f"meet spec.{worst['name']}: the nearest has {best}, against {limit}."
        if not math.isfinite(trial.peak_current if trial.rows else trial.settling_time):
            return "settle within the scenario's stop_time."
        if trial.strays > 1:
            return "follow their continuous law within the scenario's tolerance at this --step."
        return None

    def cost(self, trial: Trial) -> float:
        if trial.uncertified or trial.unstable or not math.isfinite(trial.peak_current):
            return _UNSOUND + len(trial.uncertified) + min(trial.radius, 10.0)
        ratios = [max(trial.excess), trial.peak_current / self.limit, trial.strays]
        ratios.append(trial.noise / self.evaluator.most_noise)
        of_the_spec = [min(spec.ratio(row), 1e3) for row in trial.rows]
        penalty = 30 * sum(
            math.log(max(1.002 * x, 1.0)) for x in (*ratios, *of_the_spec) if x < math.inf
        )
        if self.evaluator.needs_a_certificate:
            # A slow tail that stays inside the band is no quick settling.
            time = max(
                min(trial.settling_time, 1e3 * self.evaluator.slowest(trial)),
                2 * self.evaluator.slowest(trial),
            )
            return penalty + math.log(time) + (5 if math.isinf(trial.strays) else 0)
        lack_of_robustness = max(0.0, 1.002 * DISTANCE - trial.distance)
        if not trial.rows:
            return penalty + 60 * lack_of_robustness + trial.disturbance
        # A spec that cannot be met robustly is still met. Where it can, the most room is best.
        room = math.log(max(*of_the_spec, 1e-3)) + 0.02 * trial.disturbance
        return penalty + 8 * lack_of_robustness + room

    def _first_starts(self) -> list[Vector]:
        """A law's own parameters are a better guess than any that chance gives far from them."""
        centre, (low, high) = self.space.starts[0], self.space.bounds.T
        reach = 2.0 if self.evaluator.needs_a_certificate else 0.5
        draws = LatinHypercube(len(centre), seed=self.seed).random(_SAMPLES)
        low, high = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
        return [*self.space.starts, *(low + draws * (high - low))]

    def _descend(
        self,
        points: Sequence[Point],
        starts: Sequence[Vector],
        stages: Sequence[tuple[float, int]],
        bar: tqdm,
    ) -> tuple[Vector, Trial]:
        """Return the best of the trials that meet every requirement, or else the nearest."""
        trials: list[tuple[float, Vector, Trial]] = []

        def cost(x: Vector) -> float:
            gains = {**self.space.gains(x), **self.fixed}
            trial = self.evaluator.analyse(gains, points, quickly=True)
            if not (trial.uncertified or trial.unstable):
                trial = self.evaluator.simulate(trial)
            # The averaged solution is costly, so only gains that would take the lead meet it.
            lead = min(
                (known for known, _, other in trials if not self.unmet(other)), default=_UNSOUND
            )
            if self.follows_its_law and not self.unmet(trial) and self.cost(trial) < lead:
                trial = replace(trial, strays=self.evaluator.strays(trial.gains))
            trials.append((self.cost(trial), x.copy(), trial))
            bar.update()
            return trials[-1][0]

        for x in starts:
            cost(x)
        bounds = self.space.bounds
        for reach, count in stages:
            x = min(trials, key=lambda entry: entry[0])[1]
            inwards = np.where(x + reach <= bounds[:, 1], reach, -reach)
            simplex = x + np.vstack([0 * x, np.diag(inwards)])
            options = {"initial_simplex": simplex, "maxfev": count, "xatol": 2e-3, "fatol": 1e-3}
            minimize(cost, x, method="Nelder-Mead", bounds=bounds, options=options)
        _, x, best = min(trials, key=lambda entry: (bool(self.unmet(entry[2])), entry[0]))
        return x, best
