"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.control.pbc import Pbc
from pbcfmi.errors import InputError
from pbcfmi.results import tables
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario, read_scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.units import show


def check(scenario: Given, *, set: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Analyse a scenario without running it. Returns what `pbcfmi check --json` prints."""
    return findings(read_scenario(scenario, set))


def findings(scenario: Scenario) -> dict[str, Any]:
    if not scenario.setup:
        raise InputError(
            f"{scenario.document.label}: check needs plant.model and a built-in controller.type. "
            "Use `pbcfmi run` for others."
        )
    assessed = assess(scenario)
    rows = [row | a.details() for row, (_, a) in zip(summaries(assessed), assessed, strict=True)]
    return {"max_step": max_step(scenario, assessed), "intervals": rows}


def assess(scenario: Scenario) -> list[tuple[float, Assessment]]:
    """For each interval. Under profiles: the worst of its start and of their extremes in it."""
    if not (setup := scenario.setup):
        return []
    starts, known, found = scenario.changes.starts(), {}, []
    for start, end in zip(starts, [*starts[1:], scenario.clock.stop], strict=True):
        instants = [start]
        for curve in scenario.changes.profiles.values():
            inside = np.flatnonzero((start < curve.times) & (curve.times < end))
            times = np.append(
                curve.times[inside], end - 1e-3 * min(scenario.clock.step, end - start)
            )
            values = curve.at(times)[:, 0]
            instants += [times[values.argmin()], times[values.argmax()]]
        candidates = []
        for loop in map(setup.at, instants):
            if (key := (*loop.actual.values(), *loop.believed.values())) not in known:
                known[key] = Assessment(loop, scenario.clock.step)
            candidates.append(known[key])
        worst = (
            max(candidates, key=lambda a: VERDICTS.index(a.verdict.word))
            if instants[1:]
            else candidates[0]
        )
        found.append((start, worst))
    return found


def summaries(assessed: list[tuple[float, Assessment]]) -> list[dict[str, Any]]:
    return [{"time": start, **assessment.summary()} for start, assessment in assessed]


def max_step(scenario: Scenario, assessed: list[tuple[float, Assessment]]) -> float | None:
    """None if an interval is stable at no step."""
    longest = max(scenario.clock.stop - scenario.clock.start, scenario.clock.step)
    steps = [assessment.max_step(longest) for assessment in dict.fromkeys(a for _, a in assessed)]
    return None if None in steps else min(filter(None, steps))


def sampling_warning(scenario: Scenario, assessed: list[tuple[float, Assessment]]) -> str | None:
    for start, a in assessed:
        if a.is_unstable:
            return (
                f"the loop is unstable from t = {start:g} s, at any step. "
                "See `pbcfmi check`, and change the gains."
            )
    if not (failing := [(start, a) for start, a in assessed if a.is_unstable_when_sampled]):
        return None
    (start, a), limit = failing[0], max_step(scenario, failing)
    remedies = [
        f"lower step below {show(limit, 's', 3)}" if limit else "lower the step",
        "lower the gains",
    ]
    if any(isinstance(law, Pbc) and law.sampling == "explicit" for law in scenario.laws):
        remedies.insert(0, 'set controller.sampling = "implicit"')
    return (
        f"the sampled loop is unstable from t = {start:g} s (spectral radius "
        f"{a.spectral_radius:.4g}). To cure it, {', or '.join(remedies)}."
    )


def describe(scenario: Scenario, found: Mapping[str, Any]) -> str:
    """`findings` in words."""
    plant, rows, step = scenario.plant, found["intervals"], found["max_step"]
    more = [
        [
            "from",
            "guaranteed rate",
            "sharp rate",
            "slowest zero",
            "droop",
            "P_net",
            "P_loss",
            "P_net is 0 at",
        ]
    ]
    for row in rows:
        edges = (
            f"{name} = {show(value, plant.inputs[name][1])}"
            for name, value in row["P_net_zero_at"].items()
        )
        more.append(
            [
                show(row["time"], "s"),
                *(tables.maybe(row[key], "", 3) for key in ("guaranteed_rate", "sharp_rate")),
                tables.maybe(row["zero_dynamics"][0][0] if row["zero_dynamics"] else None),
                tables.maybe(max(row["droop"].values()) if row["droop"] else None),
                *(show(row[key], "W") for key in ("P_net", "P_loss")),
                ", ".join(edges) or "-",
            ]
        )
    if step is None:
        limit = "No step is known to be stable in every interval."
    elif step >= scenario.clock.stop - scenario.clock.start:
        limit = "The sampled loop is stable at every step tried, up to the length of the run."
    else:
        own = show(scenario.clock.step, "s")
        limit = f"Largest stable step: {show(step, 's', 3)}; the scenario's is {own}."
    notes = [
        "Poles, zeros and rates are in 1/s. The certificates are for the continuous loop; the",
        "radius and the step are for the sampled one near its equilibrium.",
    ]
    if scenario.changes.profiles:
        notes.append("Profiles are frozen: a row is the worst of its start and of their extremes.")
    first = tables.certificate_rows(rows, units_of(plant.setpoints))
    return "\n\n".join([tables.as_text(first), tables.as_text(more), "\n".join([limit, *notes])])
