"""`pbcfmi tune`: a law's parameters that meet the spec, or else that regulate best."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import tomli_w

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models
from pbcfmi.bench.reducing import with_the_full_law
from pbcfmi.bench.region import Ranges
from pbcfmi.commands.tune.runs import grid
from pbcfmi.commands.tune.search import Search
from pbcfmi.commands.tune.trial import Evaluator, Trial, needs_a_certificate, setpoint_sizes
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.shapes import NAMES, TANH
from pbcfmi.core.errors import InputError, RunError, about, logger
from pbcfmi.core.settings import check_sign
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.core.units import family, to_si
from pbcfmi.design.noise import MOST_NOISE
from pbcfmi.design.tuning_space import Gains, space_of
from pbcfmi.plants.plant import converters
from pbcfmi.results import spec, tables
from pbcfmi.results.verdict import fails, plant_answer
from pbcfmi.scenario.document import Given, Table
from pbcfmi.scenario.schedule import read_ranges
from pbcfmi.simulation.plant_check import plant_check

_GRID_POINTS = {0: 1, 1: 21, 2: 7, 3: 5, 4: 3, 5: 3}  # on each range, by the number of ranges

Design = dict[str, Any]
"""The law's parameters by their keys, and its worst figures over the ranges.

Those are `settling_time`, `deviation`, `peak_current`, `excursion`, `noise`, `certified` and
`stable_when_sampled`, and with a spec also `spec`. None marks a figure that has no end.
"""
FIGURES = ("settling_time", "deviation", "peak_current", "excursion", "noise")


class Tuned(TypedDict):
    before: Design
    after: Design
    checked: str
    """What was checked, in words."""
    scenario: dict[str, Any]
    """The tables of the tuned scenario."""
    units: dict[str, str]
    """Those of the plant's signals, in which the spec's figures are."""
    shapes: NotRequired[dict[str, Design]]
    """The best design with each shape of w. Its key `unmet` names a requirement that it misses."""


def tune(
    scenario: Given,
    ranges: Mapping[str, Any] | None = None,
    *,
    max_deviation: float | str | None = None,
    max_current: float | str | None = None,
    step: float | str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    max_noise: float | str | None = None,
    shapes: bool = False,
) -> Tuned:
    """Search for the parameters of the scenario's law that meet its spec with the most room.

    Without a spec, `pbc` gets the gains that settle fastest and stay certified. A law that no
    certificate covers gets the least dip and recovery time with which it stays robust.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        ranges: The (lowest, highest) of up to five plant inputs and parameters, by dotted keys.
        max_deviation: The largest steady-state error, in the set-point's unit or as in "2%".
        max_current: The largest current in a transient, in A.
        step: The sample time in s, if it is not the scenario's.
        seed: The seed of the search.
        out: A file for the tuned scenario.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        max_noise: The largest RMS of a control under the sensors' noise, as in 0.01.
        shapes: Whether to choose `controller.w` too, by a search of the gains for each shape.

    Returns:
        The gains and figures before and after, what was checked, and the tuned scenario's tables.

    Raises:
        RunError: If a requirement cannot be met. It names the requirement.

    Examples:
        >>> tuned = tune("boost-load-step", {"plant.i_0": (14, 40)})
        >>> tuned["after"]["settling_time"] < tuned["before"]["settling_time"]
        True
    """
    given = prepare(
        scenario,
        {**(set or {}), **({} if step is None else {"step": step})},
        exporter,
        with_fmu=True,
    )
    if not given.laws:
        raise InputError(
            f"{given.document.label}: tune needs a Python model and a control law. Write the "
            "controller as a subclass of pbcfmi.Law, or choose a built-in type."
        )
    if given.is_a_system:
        raise InputError(
            f"{given.document.label}: tune searches one set of gains, and each converter has its "
            "own. Leave gains out to have them designed, or sweep them."
        )
    if len({type(law) for law in given.laws}) > 1:
        raise InputError("tune gives all terminals the same gains. Give them one type of law.")
    if seed < 0:
        raise InputError("--seed is negative. Give 0 or more.")
    note_doubtful_models(given)
    given = _centred(given, exporter)
    spans, allowed = _read_ranges(given, ranges or {}), _read_deviation(given, max_deviation)
    with about("--max-current"):
        limit = math.inf if max_current is None else check_sign(to_si(max_current, "A"), True)
    with about("--max-noise"):
        most_noise = math.inf if max_noise is None else check_sign(to_si(max_noise, ""), True)
    if out is not None:
        output_folder(Path(out).parent)
    if given.has_model and fails(probed := plant_check(given)):
        raise RunError(f"no gains can be certified for this FMU. {plant_answer(probed)}")

    evaluator = Evaluator(given, spans, allowed, most_noise)
    space = space_of(
        with_the_full_law(given).loop_at(given.clock.start), evaluator.needs_a_certificate
    )
    points = grid(spans, _GRID_POINTS.get(len(spans), 2) if evaluator.needs_a_certificate else 3)
    region = ({name: point.actual[name] for name in spans} for point in given.region)
    points += [point for point in region if point not in points]
    search = Search(
        evaluator, space, points, limit, _can_follow(evaluator, space.gains(space.starts[0])), seed
    )
    by_shape = _for_each_shape(search) if shapes else {}
    trials = list(by_shape.values()) or [search.best()]
    best, before = (
        min(trials, key=lambda t: (bool(search.unmet(t)), search.cost(t))),
        search.tried({}),
    )
    if not search.unmet(before) and (
        search.unmet(best) or search.cost(before) <= search.cost(best)
    ):
        logger.info(
            "The scenario's own gains meet the requirements, and none were found that are better."
        )
        best = before
    elif search.unmet(best):
        loose = Evaluator(given, spans, _read_deviation(given, None), most_noise)
        raise RunError(_binding(search, best, None if max_deviation is None else loose))

    span = min(high - low for low, high in given.plant.controls.values())
    if max_noise is None and best.noise > MOST_NOISE * span:
        logger.warning(
            "these gains pass %.2g RMS of noise to the control, which is %.0f %% of its range. "
            "To bound that, add --max-noise.",
            *(best.noise, 100 * best.noise / span),
        )
    table = _with_gains(given, best.gains)
    if out is not None:
        write_bytes(Path(out), tomli_w.dumps(table).encode())
    tuned: Tuned = {
        "before": {**space.start_gains, **_figures(evaluator, before)},
        "after": {**space.start_gains, **best.gains, **_figures(evaluator, best)},
        "checked": _checked(evaluator, len(points), best),
        "scenario": table,
        "units": {**given.plant.states, **given.plant.outputs},
    }
    if shapes:
        tuned["before"]["w"] = _shape_in(given)
        tuned["after"].setdefault("w", _shape_in(given))
        tuned["shapes"] = {
            name: {**trial.gains, **_figures(evaluator, trial), "unmet": search.unmet(trial)}
            for name, trial in by_shape.items()
        }
    return tuned


def _for_each_shape(search: Search) -> dict[str, Trial]:
    """Return the best trial with each shape of w, and with the scenario's own function."""
    bench = search.evaluator.bench
    if not all(isinstance(law, Pbc) and law.saturate for law in bench.laws):
        raise InputError("--shapes: only the full pbc law with saturation has a map w. Remove it.")
    names = dict.fromkeys([_shape_in(bench), *NAMES])
    return {name: replace(search, fixed={"w": name}).best() for name in names}


def _shape_in(bench: Bench) -> str:
    return getattr(bench.laws[0], "w", None) or TANH


def _can_follow(evaluator: Evaluator, designed: Gains) -> bool:
    """Return whether the gains are held to the comparison, by which a run without a spec passes."""
    bench = evaluator.bench
    if bench.spec or bench.is_reduced or not bench.has_model or bench.is_approximate:
        return False
    is_ideal = not any(bench.delays) and all(map(bench.sensor.is_ideal, bench.plant_signals))
    if evaluator.needs_a_certificate and (is_ideal or evaluator.strays(designed) <= 1):
        return True
    logger.warning(
        "the tuned loop is not held to its continuous law, so `run --strict` may fail it. "
        "Give the scenario a [spec], or raise `tolerance`."
    )
    return False


def _checked(evaluator: Evaluator, points: int, best: Trial) -> str:
    what = "Certificate, sampled" if evaluator.needs_a_certificate else "Margins, sampled"
    ranges = ", ".join(
        f"{n} from {low:g} to {high:g}" for n, (low, high) in evaluator.ranges.items()
    )
    where = f"at the corners and on a grid of {points} points of {ranges}, and not between them"
    runs = ["the scenario's own run"] * evaluator.runs_its_own_events
    if not evaluator.ranges.keys().isdisjoint(evaluator.bench.plant.inputs):
        runs.append("co-simulated steps from every corner to every other")
    sentences = [
        f"{what} stability and deviation were checked {where if ranges else 'in each interval'}.",
        f"The other figures are from {', and '.join(runs)}.",
    ]
    if not evaluator.needs_a_certificate:
        sentences.append(f"|1 + loop gain| is at least {best.distance:.2f}.")
    elif evaluator.bench.structures[0].has_estimator and not best.proved:
        sentences.append(
            "The estimator's proof does not cover these ranges, so the poles stood in."
        )
    return "\n".join(sentences)


def _with_gains(bench: Bench, gains: Gains) -> Table:
    """Return its tables, with these gains for every converter."""
    keys = {
        f"controller.{converter.prefix}{name}": K
        for converter in converters(bench.plant)
        for name, K in gains.items()
    }
    return replace(bench.document, table=bench.resolved).changed(keys).table


def _centred(given: Bench, exporter: str) -> Bench:
    """The implicit form damps what the certified law does not, and a search would exploit that."""
    names = [converter.prefix for converter in converters(given.plant)]
    named_laws = zip(names, with_the_full_law(given).laws, strict=True)
    changes = {
        f"controller.{name}sampling": "centred"
        for name, law in named_laws
        if isinstance(law, Pbc) and law.sampling == "implicit"
    }
    if not changes:
        return given
    return prepare(replace(given.document, table=given.resolved), changes, exporter)


def _binding(search: Search, best: Trial, loose: Evaluator | None) -> str:
    """Name the unmet requirement and the one in its way. `loose` allows any deviation."""
    unmet = f"no gains were found that {search.unmet(best)}"
    if best.uncertified and search.evaluator.ranges:
        return (
            f"{unmet} No other requirement bears on that: narrow the ranges, or move the set-point."
        )
    if loose and max(best.excess) <= 1 and not best.unstable:
        other = replace(search, evaluator=loose)
        if not other.unmet(freer := other.best()):
            return (
                f"{unmet} It is --max-deviation that stands in the way: gains that deviate by "
                f"{tables.percent(freer.deviation)} meet all else. Relax one of the two."
            )
    return (
        f"{unmet} Relax that requirement{', or narrow the ranges' * bool(search.evaluator.ranges)}."
    )


def _figures(evaluator: Evaluator, trial: Trial) -> Design:
    numbers = {key: float(getattr(trial, key)) for key in FIGURES}
    figures: Design = {
        key: value if math.isfinite(value) else None for key, value in numbers.items()
    }
    is_plain = evaluator.needs_a_certificate and not evaluator.bench.structures[0].adapts
    figures["certified"] = not trial.uncertified if is_plain else trial.proved
    figures["stable_when_sampled"] = trial.radius < 1
    if evaluator.bench.spec:
        figures["spec"] = spec.evaluated(trial.rows)
        figures["spec"]["passed"] &= math.isfinite(trial.peak_current)  # or else a run has failed
    return figures


def _read_ranges(bench: Bench, ranges: Mapping[str, Any]) -> Ranges:
    spans = {**bench.ranges, **read_ranges(ranges, bench.plant, "--range ")}
    if bench.spec or not spans.keys().isdisjoint(bench.plant.inputs):
        return spans
    courses = bench.actual.sample(bench.actual.curve.times)
    moving = {name: courses[name] for name in bench.changing_inputs if np.ptp(courses[name])}
    if not (steps := {name: (float(x.min()), float(x.max())) for name, x in moving.items()}):
        raise InputError("tune needs an input that changes. Add one, as --range plant.i_0=14:40.")
    return spans | steps if needs_a_certificate(bench) else spans


def _read_deviation(base: Bench, given: float | str | None) -> dict[str, float]:
    sizes = setpoint_sizes(base)
    if given is None:
        return dict.fromkeys(sizes, math.inf)
    with about("--max-deviation"):
        if str(given).strip().endswith("%"):
            return {name: size * check_sign(to_si(given, ""), True) for name, size in sizes.items()}
        if len(units := {family(unit) for _, unit in base.plant.setpoints.values()}) > 1:
            raise InputError("the set-points have different units. Give a fraction, such as 2%.")
        return dict.fromkeys(sizes, check_sign(to_si(given, units.pop()), True))
