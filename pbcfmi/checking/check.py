"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Mapping
from typing import Any

from pbcfmi.base.errors import InputError
from pbcfmi.building.loading import read_scenario
from pbcfmi.scenario.intervals import assess, max_step, summaries
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given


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
