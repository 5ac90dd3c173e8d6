"""Why a sampled loop strays from its continuous law, found by running it again without each."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.scenario.intervals import Assessed, sampling_warning
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.schema import SensorTable

_MOST_STEPS = 20_000_000

Excess = Callable[[Scenario], float]
"""Runs a scenario, and gives its worst error over the one allowed."""


def find_cause(
    scenario: Scenario, assessed: Assessed, first: float, excess: Excess
) -> dict[str, Any]:
    """Find why the comparison has failed. `first` is the run's error over the one allowed."""
    if warning := sampling_warning(scenario, assessed):
        kind = "instability" if any(a.is_unstable for _, a in assessed) else "chatter"
        return _cause(kind, f": {warning}")
    if scenario.clock.steps > _MOST_STEPS:
        return {"kind": None, "step": None, "text": "Shorten the run to have the cause found."}
    effects: dict[str, dict[str, Any]] = {}
    if any([*scenario.sensor.noise.values(), *scenario.sensor.resolution.values()]):
        effects["noise"] = {"sensor": SensorTable()}
    if scenario.delay:
        effects["delay"] = {"delay": 0}
    if len(effects) > 1:
        effects["noise and delay"] = effects["noise"] | effects["delay"]
    ideal = scenario
    for kind, changes in effects.items():
        if (first := excess(ideal := replace(scenario, **changes))) <= 1:
            return _cause(kind, ", which the continuous law does not have: without, it follows.")
    besides = f" Without the {list(effects)[-1]}," if effects else ""

    remedies, step = [], _passing_step(ideal, first, excess)
    laws = [law.centred() for law in ideal.laws]
    if laws != list(ideal.laws) and excess(replace(ideal, laws=laws)) <= 1:
        remedies.append('with controller.sampling = "centred"')
    if step:
        remedies.append(f"at a step of {show(step, 's')}")
    if not remedies:
        return {"kind": None, "step": None, "text": "No shorter step that was tried cures it."}
    return _cause(
        "sampling",
        f".{besides or ' The'}{' the' * bool(besides)} loop follows {', or '.join(remedies)}.",
        step,
    )


def _passing_step(scenario: Scenario, worst: float, excess: Excess) -> float | None:
    """Halve the step until the comparison passes. Halving keeps the events on their samples."""
    clock = scenario.clock
    interval = None if scenario.pwm else clock.step * clock.log_every
    for _ in range(6):
        halvings = max(1, math.ceil(math.log2(min(worst, 1e3)) / 2))  # as if of second order
        if clock.steps * 2**halvings > _MOST_STEPS / (20 if scenario.pwm else 1):
            break
        try:
            clock = replace(clock, step=clock.step / 2**halvings, log_interval=interval)
        except InputError:
            break
        if (worst := excess(replace(scenario, clock=clock))) <= 1:
            return clock.step
    return None


def _cause(kind: str, rest: str, step: float | None = None) -> dict[str, Any]:
    return {"kind": kind, "step": step, "text": f"The cause is {kind}{rest}"}
