"""`pbcfmi tune`: the gains that settle fastest while certified and stable when sampled."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
import tomli_w

from pbcfmi.core.errors import InputError, RunError, about, suggest
from pbcfmi.core.settings import check_sign
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.core.units import family, to_si
from pbcfmi.plants.plant import stations
from pbcfmi.results import tables
from pbcfmi.results.verdict import plant_answer
from pbcfmi.scenario.changes import PLANT
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.portable import with_fmu
from pbcfmi.scenario.quantities import Quantities, units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.plant_check import plant_check
from pbcfmi.simulation.runner import Runner
from pbcfmi.workflows.tune.search import Search, searched
from pbcfmi.workflows.tune.trial import Judge, Trial, setpoint_sizes, with_gains

_GRID_POINTS = {1: 21, 2: 7, 3: 5, 4: 3, 5: 3}  # on each range, by the number of ranges
_log = logging.getLogger("pbcfmi")


Gain = float | list[list[float]]


class Design(TypedDict):
    """A set of gains, and its worst figures over the ranges. None marks one that has no end."""

    K_P: Gain
    K_I: Gain
    K_D: Gain
    K_L: Gain
    estimator: NotRequired[float]
    """Its bandwidth, in Hz."""
    settling_time: float | None
    deviation: float | None
    """The steady-state error, as a fraction of its set-point."""
    peak_current: float | None
    excursion: float | None
    """The farthest that a voltage goes from its operating point, in V."""
    certified: bool
    stable_when_sampled: bool


class Tuned(TypedDict):
    before: Design
    after: Design
    checked: str
    """What was checked, in words."""
    scenario: dict[str, Any]
    """The tables of the tuned scenario."""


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
) -> Tuned:
    """Search for the gains of `pbc` that settle fastest and stay certified, at the first set-point.

    It searches K_P, K_I, K_D and K_L, and the bandwidth of an estimator if there is one.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        ranges: The (lowest, highest) of one to five plant inputs and parameters, by dotted keys.
        max_deviation: The largest steady-state error, in the set-point's unit or as in "2%".
        max_current: The largest current in a transient, in A.
        step: The sample time in s, if it is not the scenario's.
        seed: The seed of the search.
        out: A file for the tuned scenario.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.

    Returns:
        The gains and figures before and after, what was checked, and the tuned scenario's tables.

    Raises:
        RunError: If a demand cannot be met. It names the demand.

    Example:
        >>> tuned = tune("boost-load-step", {"plant.i_0": (14, 40)})
        >>> tuned["after"]["settling_time"] < tuned["before"]["settling_time"]
        True
    """
    given = read_scenario(
        scenario, {**(set or {}), **({} if step is None else {"step": step})}, exporter
    )
    if not (given.setup and given.setup.at(given.clock.start).passive):
        raise InputError(
            f"{given.document.label}: tune finds gains for the controller type pbc. Choose that."
        )
    if seed < 0:
        raise InputError("--seed is negative. Give 0 or more.")
    note_doubtful_models(given)
    given = _centred(given, exporter)
    spans = _read_ranges(given, ranges)
    with about(given.document.label):
        base = _base(given, fmu := build_plant(given.origin, exporter))
    with about("--max-current"):
        limit = math.inf if max_current is None else check_sign(to_si(max_current, "A"), True)
    judge = Judge(base, spans, _read_deviation(base, max_deviation))
    if out is not None:
        output_folder(Path(out).parent)
    if (probed := plant_check(given, fmu))["passed"] is False:
        raise RunError(f"no gains can be certified for this FMU. {plant_answer(probed)}")

    def strays(gains: Mapping[str, Any]) -> float:
        laws = [law.model_copy(update=gains) for law in given.laws]
        return Runner(replace(given, laws=laws), fmu).excess()

    grid = judge.grid(_GRID_POINTS.get(len(spans), 2))
    search = Search(judge, base, grid, limit, strays, seed)
    best, before = search.best(), search.tried({})
    is_ideal = not any(
        [given.delay, *given.sensor.noise.values(), *given.sensor.resolution.values()]
    )
    if best.strays > 1 and not is_ideal:
        _log.warning("with this noise or delay no gains pass `run --strict`. Raise `tolerance`.")
        search = replace(search, strays=lambda _: 0.0)
        best, before = search.best(), replace(before, strays=0.0)
    unmet = search.unmet(best)
    if not search.unmet(before) and (unmet or before.settling_time <= best.settling_time):
        _log.info("The scenario's own gains meet the demands, and none were found that are faster.")
        best = before
    elif unmet:
        loose = Judge(base, spans, _read_deviation(base, None))
        raise RunError(_binding(search, best, None if max_deviation is None else loose))

    own = {name: getattr(given.laws[0], name) for name in searched(given)}
    table = with_gains(replace(given.document, table=given.resolved), best.gains).table
    where = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in spans.items())
    checked = (
        f"Certificate, sampled stability and deviation were checked at the corners and on a grid "
        f"of {len(grid)} points of {where}, and not between them. Settling time, peak "
        "current and excursion are from co-simulated steps from every corner to every other."
    )
    if "estimator" in own and not best.proved:
        checked += (
            " The estimator's proof does not cover these ranges, so the poles stood in for it."
        )
    if out is not None:
        write_bytes(Path(out), tomli_w.dumps(table).encode())
    return {
        "before": cast(Design, own | _figures(before, "estimator" in own)),
        "after": cast(Design, own | dict(best.gains) | _figures(best, "estimator" in own)),
        "checked": checked,
        "scenario": table,
    }


def _centred(given: Scenario, exporter: str) -> Scenario:
    """The implicit form damps what the certified law does not, and a search would exploit that."""
    names = [station.prefix for station in stations(given.plant)]
    own = zip(names, given.laws, strict=True)
    changes = {
        f"controller.{name}sampling": "centred"
        for name, law in own
        if law.sampled_form == "implicit"
    }
    return read_scenario(replace(given.document, table=given.resolved), changes, exporter)


def _binding(search: Search, best: Trial, loose: Judge | None) -> str:
    """The unmet demand, and the one that stands in its way. `loose` allows any deviation."""
    unmet = f"no gains were found that {search.unmet(best)}"
    if best.uncertified:
        return f"{unmet} No other demand bears on that: narrow the ranges, or move the set-point."
    if loose and max(best.excess) <= 1 and not best.unstable:
        other = replace(search, judge=loose)
        if not other.unmet(freer := other.best()):
            return (
                f"{unmet} It is --max-deviation that stands in the way: gains that deviate by "
                f"{tables.percent(freer.deviation)} meet all else. Relax one of the two."
            )
    return f"{unmet} Relax that demand, or narrow the ranges."


def _figures(trial: Trial, estimates: bool) -> dict[str, Any]:
    keys = ("settling_time", "deviation", "peak_current", "excursion")
    numbers = {key: getattr(trial, key) for key in keys}
    finite = {key: value if math.isfinite(value) else None for key, value in numbers.items()}
    return finite | {
        "certified": trial.proved if estimates else not trial.uncertified,
        "stable_when_sampled": math.isfinite(trial.slowest),
    }


def _base(given: Scenario, fmu: PlantFmu) -> Scenario:
    """Its first values alone, on its built FMU."""
    start, plant = given.clock.start, given.plant
    actual, nominal = given.actual.at(start), given.nominal.at(start)
    changes = {"start_time": 0.0, "stop_time": given.clock.stop - start, "event": [], "profile": []}
    document = replace(given.document, table=given.resolved).changed(changes)
    table = document.table
    table["plant"] = {key: value for key, value in table["plant"].items() if key not in actual}
    table["plant"] |= {
        n: x for n, x in actual.items() if n in given.stated or n in given.actual.names
    }
    table["plant"] = with_fmu(table["plant"], str(fmu.path), fmu.built_in)
    table["setpoint"] = {name: nominal[name] for name in plant.setpoints}
    table["controller"]["estimate"] = {name: nominal[name] for name in actual}
    return read_scenario(document)


def _read_ranges(scenario: Scenario, ranges: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    if len(ranges) not in _GRID_POINTS:
        raise InputError("tune takes one to five ranges. Give them as --range plant.i_0=14:40.")
    inputs, spans = Quantities(units_of(scenario.plant.inputs, scenario.plant.parameters)), {}
    for key, given in ranges.items():
        with about(f"--range {key}"):
            if key not in (keys := [PLANT + name for name in inputs.units]):
                raise InputError(f"is no input or parameter of the plant. {suggest(key, keys)}")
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
    if spans.keys().isdisjoint(scenario.plant.inputs):  # steps of the scenario's own must do
        own = zip(scenario.actual.names, scenario.actual.curve.values.T, strict=True)
        if not (steps := {n: (float(x.min()), float(x.max())) for n, x in own if np.ptp(x)}):
            raise InputError(
                "tune needs an input that changes. Add one, as --range plant.i_0=14:40."
            )
        spans |= steps
    return spans


def _read_deviation(base: Scenario, given: float | str | None) -> dict[str, float]:
    sizes = setpoint_sizes(base)
    if given is None:
        return dict.fromkeys(sizes, math.inf)
    with about("--max-deviation"):
        if str(given).strip().endswith("%"):
            return {name: size * check_sign(to_si(given, ""), True) for name, size in sizes.items()}
        if len(units := {family(unit) for _, unit in base.plant.setpoints.values()}) > 1:
            raise InputError("the set-points have different units. Give a share, such as 2%.")
        return dict.fromkeys(sizes, check_sign(to_si(given, units.pop()), True))
