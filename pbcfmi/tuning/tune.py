"""`pbcfmi tune`: the gains that settle fastest while certified and stable when sampled."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.optimize import differential_evolution
from tqdm import tqdm

from pbcfmi.base.errors import InputError, RunError, about, suggest
from pbcfmi.base.settings import check_sign
from pbcfmi.base.storage import output_folder, write_bytes
from pbcfmi.base.units import family, show, to_si
from pbcfmi.building.loading import read_scenario
from pbcfmi.building.plant import PlantFmu, build_plant
from pbcfmi.control.pbc import Pbc
from pbcfmi.results import tables
from pbcfmi.scenario.changes import PLANT
from pbcfmi.scenario.portable import with_fmu
from pbcfmi.scenario.quantities import Quantities, units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.timing import Array
from pbcfmi.tuning.trial import Judge, Point, Trial, setpoint_sizes, with_gains

GAINS = ("K_P", "K_I", "K_D", "K_L")
_GRID_POINTS = {1: 21, 2: 7, 3: 5}  # on each range, by the number of ranges
_GENERATIONS, _POPULATION = 24, 6
_log = logging.getLogger("pbcfmi")


def tune(
    scenario: Given,
    ranges: Mapping[str, Any],
    *,
    max_deviation: float | str | None = None,
    max_current: float | str | None = None,
    step: float | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
) -> dict[str, Any]:
    """Search for K_P, K_I, K_D and K_L at the scenario's first set-point.

    `ranges` gives plant inputs their (low, high). `max_deviation` is in SI, or a text such as
    "2%". Returns "before" and "after" (gains and figures), "checked" (in words) and "scenario"
    (its tables, also written to the file `out`). Raises RunError if a demand cannot be met.
    """
    given = read_scenario(
        scenario, {**(set or {}), **({} if step is None else {"step": step})}, exporter
    )
    if not given.laws or not all(isinstance(law, Pbc) for law in given.laws):
        raise InputError(
            f"{given.document.label}: tune finds gains for the controller type pbc. Choose that."
        )
    if seed < 0:
        raise InputError("--seed is negative. Give 0 or more.")
    spans = _read_ranges(given, ranges)
    with about(given.document.label):
        nominal = _nominal(given, build_plant(given.origin, exporter))
    with about("--max-current"):
        limit = (
            math.inf if max_current is None else check_sign(to_si(max_current, "A"), positive=True)
        )
    judge = Judge(nominal, spans, _read_deviation(nominal, max_deviation))
    if out is not None:
        output_folder(Path(out).parent)

    grid, points, bounds = judge.grid(_GRID_POINTS[len(spans)]), judge.grid(2), _bounds(nominal)
    for _ in range(3):  # grid points that fail join the corners in the next search
        best = _search(judge, points, bounds, limit, seed)
        if unmet := _unmet(best, limit):
            break
        best = judge.simulate(judge.analyse(best.gains, grid))
        if not (unmet := _unmet(best, limit)):
            break
        points += [*best.uncertified, *best.unstable, grid[int(np.argmax(best.excess))]]
    before = judge.simulate(judge.analyse({}, grid))
    if not _unmet(before, limit) and (unmet or before.settling_time <= best.settling_time):
        _log.info("The scenario's own gains meet the demands, and none were found that are faster.")
        best = before
    elif unmet:
        raise RunError(f"no gains were found that {unmet} Relax that demand, or narrow the ranges.")

    own = {name: getattr(given.laws[0], name) for name in GAINS}
    table = with_gains(replace(given.document, table=given.resolved), best.gains).table
    where = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in spans.items())
    checked = (
        f"Certificate, sampled stability and deviation were checked at the corners and on a grid "
        f"of {len(grid)} points of {where}, and not between them. Settling time and peak "
        "current are from co-simulated steps between opposite corners."
    )
    if out is not None:
        write_bytes(Path(out), tomli_w.dumps(table).encode())
    return {
        "before": own | _figures(before),
        "after": own | dict(best.gains) | _figures(best),
        "checked": checked,
        "scenario": table,
    }


def _search(judge: Judge, points: Sequence[Point], bounds: Array, limit: float, seed: int) -> Trial:
    """Each demand outweighs all that follow it."""
    trials: list[tuple[float, Trial]] = []

    def cost(x: Array) -> float:
        K_P, leak_rate, K_D, K_L = 10**x
        gains = dict(
            zip(GAINS, (float(f"{K:.3g}") for K in (K_P, leak_rate / K_L, K_D, K_L)), strict=True)
        )
        trial = judge.analyse(gains, points)
        if trial.uncertified or trial.unstable:
            value = 400.0 + len(trial.uncertified) + len(trial.unstable) / len(points)
        elif max(trial.excess) > 1:
            value = 300 - 1 / max(trial.excess)
        else:
            trial = judge.simulate(trial)
            if trial.peak_current > limit:
                value = 200 - limit / trial.peak_current
            else:  # a slow tail that stays inside the band is no quick settling
                value = min(math.log(max(trial.settling_time, 2 * trial.slowest)), 100)
        trials.append((value, trial))
        bar.update()
        return value

    total = (_GENERATIONS + 1) * _POPULATION * len(bounds)
    with tqdm(total=total, unit="trial", leave=False, disable=None) as bar:
        options = {"maxiter": _GENERATIONS, "popsize": _POPULATION, "tol": 0, "polish": False}
        differential_evolution(cost, bounds, seed=seed, **options)
    return min(trials, key=lambda pair: pair[0])[1]


def _bounds(nominal: Scenario) -> Array:
    """Of log10 of K_P, K_I·K_L, K_D and K_L: decades around the plant's own scales."""
    assert nominal.setup
    loop = nominal.setup.at(0)
    model, z, u = loop.model, loop.reference, loop.law.u
    omega = (
        np.abs(np.linalg.eigvals(model.F(u) / model.M[:, None]).imag).max()
        or 1 / nominal.clock.stop
    )
    slope = loop.law.shape(u)[1].mean()
    B = np.linalg.norm(model.g(z).T / model.M @ model.g(z), 2)
    centres = np.log10([omega / (B * slope), omega / slope, 1 / (B * slope), B / omega])
    return centres[:, None] + [[-2.5, 1.5], [-1.5, 2], [-3, 1], [-2, 3]]


def _unmet(trial: Trial, limit: float) -> str | None:
    def at(point: Point) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in point.items())

    if trial.uncertified:
        return f"are certified at {at(trial.uncertified[0])}."
    if trial.unstable:
        return f"are stable when sampled at {at(trial.unstable[0])} with this --step."
    if max(trial.excess) > 1:
        return (
            f"meet --max-deviation: the least deviation found is {tables.percent(trial.deviation)}."
        )
    if trial.peak_current > limit:
        return (
            f"meet --max-current: the least peak current found is {show(trial.peak_current, 'A')}."
        )
    return None if math.isfinite(trial.settling_time) else "settle within the scenario's stop_time."


def _figures(trial: Trial) -> dict[str, Any]:
    numbers = {key: getattr(trial, key) for key in ("settling_time", "deviation", "peak_current")}
    finite = {key: value if math.isfinite(value) else None for key, value in numbers.items()}
    return finite | {
        "certified": not trial.uncertified,
        "stable_when_sampled": math.isfinite(trial.slowest),
    }


def _nominal(given: Scenario, fmu: PlantFmu) -> Scenario:
    """Its first values alone, on its built FMU."""
    start, plant = given.clock.start, given.plant
    actual, believed = given.actual.at(start), given.believed.at(start)
    changes = {"start_time": 0.0, "stop_time": given.clock.stop - start, "event": [], "profile": []}
    document = replace(given.document, table=given.resolved).changed(changes)
    table = document.table
    table["plant"] = {key: value for key, value in table["plant"].items() if key not in actual}
    table["plant"] |= {
        n: x for n, x in actual.items() if n in given.stated or n in given.actual.names
    }
    table["plant"] = with_fmu(table["plant"], str(fmu.path), fmu.built_in)
    table["setpoint"] = {name: believed[name] for name in plant.setpoints}
    table["controller"]["estimate"] = {name: believed[name] for name in actual}
    return read_scenario(document)


def _read_ranges(scenario: Scenario, ranges: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    if len(ranges) not in _GRID_POINTS:
        raise InputError("tune takes one to three ranges. Give them as --range plant.i_0=14:40.")
    inputs, spans = Quantities(units_of(scenario.plant.inputs)), {}
    for key, given in ranges.items():
        with about(f"--range {key}"):
            if key not in (keys := [PLANT + name for name in inputs.units]):
                raise InputError(f"is no input of the plant. {suggest('', keys)}")
            ends = (
                given.split(":")
                if isinstance(given, str)
                else np.ravel(np.array(given, dtype=object))
            )
            if len(ends) != 2:
                raise InputError("needs two ends. Write it as LOW:HIGH.")
            low, high = sorted(inputs.value(key.removeprefix(PLANT), end) for end in ends)
            if low == high:
                raise InputError("its ends are equal. Widen it, or use --set.")
            spans[key.removeprefix(PLANT)] = low, high
    return spans


def _read_deviation(nominal: Scenario, given: float | str | None) -> dict[str, float]:
    sizes = setpoint_sizes(nominal)
    if given is None:
        return dict.fromkeys(sizes, math.inf)
    with about("--max-deviation"):
        if str(given).strip().endswith("%"):
            return {name: size * check_sign(to_si(given, ""), True) for name, size in sizes.items()}
        if len(units := {family(unit) for _, unit in nominal.plant.setpoints.values()}) > 1:
            raise InputError("the set-points have different units. Give a share, such as 2%.")
        return dict.fromkeys(sizes, check_sign(to_si(given, units.pop()), True))
