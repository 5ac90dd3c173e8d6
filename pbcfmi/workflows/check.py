"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.plants.derived import Derived
from pbcfmi.scenario.intervals import assess, max_step, summaries
from pbcfmi.scenario.loading import BeyondTheModelError, note_the_papers_power, read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.plant_check import plant_check, withheld


def check(scenario: Given, *, set: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Analyse a scenario without running it. Returns what `pbcfmi check --json` prints."""
    return findings(*read_to_check(scenario, set))


def read_to_check(given: Given, changes: Mapping[str, Any] | None) -> tuple[Scenario, str]:
    """Return the scenario, and the bounds of the model that its controls would pass, if any."""
    try:
        return read_scenario(given, changes), ""
    except BeyondTheModelError as error:
        return error.scenario, error.reason


def findings(scenario: Scenario, passed_bounds: str) -> dict[str, Any]:
    if not scenario.setup:
        raise InputError(
            f"{scenario.document.label}: check needs plant.model and a built-in controller.type. "
            "Use `pbcfmi run` for others."
        )
    note_the_papers_power(scenario)
    assessed = assess(scenario)
    rows = [row | a.details() for row, (_, a) in zip(summaries(assessed), assessed, strict=True)]
    if passed_bounds:
        reason = f"{passed_bounds}, and the set-points need more than that"
        beyond = {"reason": reason, "within_limits": False, "margins": None}
        rows = [
            row if row["verdict"] == UNSTABLE else row | beyond | {"verdict": NONE} for row in rows
        ]
    found: dict[str, Any] = {"max_step": max_step(scenario, assessed), "intervals": rows}
    if isinstance(scenario.plant, Derived):
        found["form"] = scenario.plant.text
    probed = None if passed_bounds else probed_file(scenario)
    if probed and not probed["passed"]:
        how = "could not be probed" if probed["passed"] is None else "is another plant"
        reason = f"the Python model was judged, and {probed['file']} {how}"
        found["intervals"] = withheld([row | {"margins": None} for row in rows], reason)
    return found | {"plant_check": probed, "designed_gains": dict(scenario.designed) or None}


def probed_file(scenario: Scenario, exporter: str = "auto") -> dict[str, Any] | None:
    """The plant check of the user's own Modelica file or FMU, if there is one."""
    origin = scenario.origin.fmu
    if not (isinstance(origin, Path) or origin.is_own):
        return None
    try:
        probed = plant_check(scenario, build_plant(scenario.origin, exporter))
    except (InputError, RunError) as error:
        probed = {"passed": None, "max_share": None, "suspect": None, "text": str(error)}
    return probed | {"file": origin.name if isinstance(origin, Path) else f"{origin.name}.mo"}
