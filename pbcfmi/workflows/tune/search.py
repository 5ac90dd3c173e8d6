"""Differential evolution over the gains, and which demand binds when it finds none."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution
from tqdm import tqdm

from pbcfmi.analysis.gain_rule import designed
from pbcfmi.control.pbc import GAINS
from pbcfmi.core.timing import Array
from pbcfmi.core.units import show
from pbcfmi.plants.model import per_mass
from pbcfmi.results import tables
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.workflows.tune.trial import Judge, Point, Trial

_GENERATIONS, _POPULATION = 24, 6
_WIDER = np.array([-2.0, 4.0])  # decades, where the usual ones hold no certified gains


@dataclass(frozen=True)
class Search:
    judge: Judge
    base: Scenario
    grid: Sequence[Point]
    limit: float
    """Of the current."""
    strays: Callable[[Mapping[str, Any]], float]
    seed: int

    def best(self) -> Trial:
        """It may still have a demand `unmet`."""
        points, bounds = self.judge.grid(2), _bounds(self.base)
        for attempt in range(4):
            best = self._evolve(points, bounds)
            if not attempt and (best.uncertified or best.unstable or max(best.excess) > 1):
                bounds[: len(GAINS)] += _WIDER
                best = self._evolve(points, bounds)
            if self.unmet(best) or not self.unmet(best := self.tried(best.gains)):
                break
            # Grid points that fail join the corners in the next search.
            points += [*best.uncertified, *best.unstable, self.grid[int(np.argmax(best.excess))]]
        return best

    def tried(self, gains: Mapping[str, Any]) -> Trial:
        trial = self.judge.simulate(self.judge.analyse(gains, self.grid))
        return replace(trial, strays=self.strays(gains))

    def unmet(self, trial: Trial) -> str | None:
        def at(point: Point) -> str:
            return ", ".join(f"{name} = {value:g}" for name, value in point.items())

        if trial.uncertified:
            return f"are certified at {at(trial.uncertified[0])}."
        if trial.unstable:
            return f"are stable when sampled at {at(trial.unstable[0])} with this --step."
        if max(trial.excess) > 1:
            least = tables.percent(trial.deviation)
            return f"meet --max-deviation: the least deviation found is {least}."
        if trial.peak_current > self.limit:
            least = show(trial.peak_current, "A")
            return f"meet --max-current: the least peak current found is {least}."
        if not math.isfinite(trial.settling_time):
            return "settle within the scenario's stop_time."
        if trial.strays > 1:
            return "follow their continuous law within the scenario's tolerance at this --step."
        return None

    def _evolve(self, points: Sequence[Point], bounds: Array) -> Trial:
        """Each demand outweighs all that follow it."""
        trials: list[tuple[float, Trial]] = []

        def cost(x: Array) -> float:
            K_P, leak_rate, K_D, K_L, *bandwidth = 10**x
            rounded = (float(f"{K:.3g}") for K in (K_P, leak_rate / K_L, K_D, K_L, *bandwidth))
            trial = self.judge.analyse(dict(zip(searched(self.base), rounded, strict=True)), points)
            if trial.uncertified or trial.unstable:
                value = 400.0 + len(trial.uncertified) + len(trial.unstable) / len(points)
            elif max(trial.excess) > 1:
                value = 300 - 1 / max(trial.excess)
            elif (trial := self.judge.simulate(trial)).peak_current > self.limit:
                value = 200 - self.limit / trial.peak_current
            else:  # a slow tail that stays inside the band is no quick settling
                value = min(math.log(max(trial.settling_time, 2 * trial.slowest)), 100)
            # The reference is costly, so only gains that would take the lead meet it.
            if value < min([100, *(known for known, _ in trials)]):
                trial = replace(trial, strays=self.strays(trial.gains))
                value = value if trial.strays <= 1 else 99 - 1 / trial.strays
            trials.append((value, trial))
            bar.update()
            return value

        total = (_GENERATIONS + 1) * _POPULATION * len(bounds)
        with tqdm(total=total, unit="trial", leave=False, disable=None) as bar:
            options = {"maxiter": _GENERATIONS, "popsize": _POPULATION, "tol": 0, "polish": False}
            start = np.clip(_start(self.base), *(bounds + np.array([1e-9, -1e-9])).T)
            differential_evolution(cost, bounds, seed=self.seed, x0=start, **options)
        return min(trials, key=lambda pair: pair[0])[1]


def searched(scenario: Scenario) -> tuple[str, ...]:
    """The gains, and the estimator's bandwidth if there is an estimator."""
    return (*GAINS, "estimator") if scenario.laws[0].estimator_bandwidth else GAINS


def _start(base: Scenario) -> Array:
    """The gains that the plant's own scales give, in the terms of `_bounds`."""
    assert base.setup
    bare = [type(law)(**law.model_dump(exclude=set(GAINS))) for law in base.laws]
    law = designed(replace(base.setup, laws=bare), base.nominal.at(0), base.clock.step)[0]
    K_P, K_I, _, K_L, *bandwidth = (getattr(law, name) for name in searched(base))
    return np.log10([K_P, K_I * K_L, 1e-300, K_L, *bandwidth])


def _bounds(base: Scenario) -> Array:
    """Of log10 of K_P, K_I·K_L, K_D, K_L and a bandwidth: decades around the plant's own scales."""
    assert base.setup
    loop = base.setup.at(0)
    assert loop.passive
    model, (F, g) = loop.model, loop.model.jacobians(loop.z_star, loop.u_star)
    omega = np.abs(np.linalg.eigvals(per_mass(model, F)).imag).max() or 1 / base.clock.stop
    steepness = loop.passive.slope(loop.u_star).mean()
    B = np.linalg.norm(g.T @ per_mass(model, g), 2)
    centres = np.log10([omega / (B * steepness), omega / steepness, 1 / (B * steepness), B / omega])
    gains = centres[:, None] + [[-2.5, 1.5], [-1.5, 2], [-3, 1], [-2, 3]]
    # Beyond a fiftieth of the sample rate an estimator passes on more noise than it gains speed.
    fastest = 0.02 / base.clock.step
    bandwidths = np.log10([min(omega / (2 * np.pi), fastest) / 10, fastest])
    return np.vstack([gains, bandwidths])[: len(searched(base))]
