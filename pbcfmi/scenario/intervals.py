"""The loop in each interval between events, assessed without a run."""

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.analysis.findings import Summary, summary
from pbcfmi.core.units import show
from pbcfmi.scenario.scenario import Scenario

Assessed = list[tuple[float, Assessment]]
"""Each with the time at which its interval starts."""


def assess(scenario: Scenario) -> Assessed:
    """For each interval. Under profiles: the worst of its start and of their extremes in it."""
    if not (setup := scenario.setup):
        return []
    starts, known, found = scenario.starts, {}, []
    for start, end in zip(starts, [*starts[1:], scenario.clock.stop], strict=True):
        instants = [start]
        for curve in scenario.profiles:
            inside = np.flatnonzero((start < curve.times) & (curve.times < end))
            times = np.append(
                curve.times[inside], end - 1e-3 * min(scenario.clock.step, end - start)
            )
            values = curve.at(times)[:, 0]
            instants += [times[values.argmin()], times[values.argmax()]]
        candidates = []
        for loop in map(setup.at, instants):
            if (key := (*loop.actual.values(), *loop.nominal.values())) not in known:
                known[key] = Assessment(loop, scenario.clock.step)
            candidates.append(known[key])
        worst = (
            max(candidates, key=lambda a: VERDICTS.index(a.verdict.word))
            if instants[1:]
            else candidates[0]
        )
        found.append((start, worst))
    return found


def summaries(assessed: Assessed) -> list[Summary]:
    return [summary(start, assessment) for start, assessment in assessed]


def max_step(scenario: Scenario, assessed: Assessed) -> float | None:
    """None if an interval is stable at no step."""
    longest = max(scenario.clock.stop - scenario.clock.start, scenario.clock.step)
    steps = [assessment.max_step(longest) for assessment in dict.fromkeys(a for _, a in assessed)]
    return None if None in steps else min(filter(None, steps))


def sampling_warning(scenario: Scenario, assessed: Assessed) -> str | None:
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
    if any(law.sampled_form == "explicit" for law in scenario.laws):
        remedies.insert(0, 'set controller.sampling = "centred"')
    return (
        f"the sampled loop is unstable from t = {start:g} s (spectral radius "
        f"{a.spectral_radius:.4g}). To cure it, {', or '.join(remedies)}."
    )
