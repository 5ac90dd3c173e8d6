"""The loop in each interval between events, assessed without a run."""

from collections.abc import Iterator

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.findings import Summary, summary
from pbcfmi.core.units import show
from pbcfmi.scenario.scenario import Scenario

Assessed = list[tuple[float, Assessment]]
"""Each with the time at which its interval starts."""


def frozen_loops(scenario: Scenario) -> list[tuple[float, list[ClosedLoop]]]:
    """Return each interval's start, with the loop at that time and at each profile's extremes.

    Loops with equal values are one object.
    """
    if not (setup := scenario.setup):
        return []
    starts, known, found = scenario.starts, dict[tuple[float, ...], ClosedLoop](), []
    for start, end in zip(starts, [*starts[1:], scenario.clock.stop], strict=True):
        instants, just_before_the_end = [start], end - 1e-3 * min(scenario.clock.step, end - start)
        for curve in scenario.profiles:
            inside = curve.times[(start < curve.times) & (curve.times < end)]
            times = np.append(inside, just_before_the_end)
            values = curve.at(times)[:, 0]
            instants += [times[values.argmin()], times[values.argmax()]]
        keyed = (
            ((*x.actual.values(), *x.nominal.values(), bool(x.locked_out)), x)
            for x in map(setup.running_at, instants)
        )
        found.append((start, [known.setdefault(key, loop) for key, loop in keyed]))
    return found


def beyond_the_circuits_model(scenario: Scenario) -> Iterator[tuple[float, str]]:
    """Yield the start of each interval where a circuit cannot be averaged, with the reason."""
    for start, loops in frozen_loops(scenario) if scenario.plant._validity else ():
        for loop in loops:
            if obstacle := Assessment(loop, scenario.clock.step).beyond_the_model:
                yield start, obstacle


def assess_all(scenario: Scenario) -> list[tuple[float, list[Assessment]]]:
    """Assess each of `frozen_loops`."""
    known, found = dict[int, Assessment](), frozen_loops(scenario)
    for loop in (loop for _, loops in found for loop in loops if id(loop) not in known):
        known[id(loop)] = Assessment(loop, scenario.clock.step)
    return [(start, [known[id(loop)] for loop in loops]) for start, loops in found]


def worst_of(assessed: list[tuple[float, list[Assessment]]]) -> Assessed:
    """Under profiles, an interval is as good as the worst of its start and their extremes."""

    def worst(own: list[Assessment]) -> Assessment:
        return max(own, key=lambda a: VERDICTS.index(a.verdict.word)) if own[1:] else own[0]

    return [(start, worst(own)) for start, own in assessed]


def assess(scenario: Scenario) -> Assessed:
    return worst_of(assess_all(scenario))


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
