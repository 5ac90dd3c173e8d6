"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.analysis.findings import Interval, interval
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.units import show
from pbcfmi.plants.derived import Derived
from pbcfmi.results.spec import Judged, judged, margin_rows
from pbcfmi.scenario.intervals import assess_all, max_step, worst_of
from pbcfmi.scenario.loading import BeyondTheModelError, note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given
from pbcfmi.simulation.plant_check import plant_check, withhold_certificates


class Probed(TypedDict):
    """The plant check of the user's own Modelica file or FMU."""

    passed: bool | None
    max_share: float | None
    suspect: str | None
    allowed: NotRequired[dict[str, float]]
    text: str
    file: str


class Findings(TypedDict):
    max_step: float | None
    """The edge of the sampled loop's stability that is nearest to the scenario's step, in s."""
    intervals: list[Interval]
    form: NotRequired[str]
    """The equations of a derived model."""
    spec: NotRequired[Judged]
    """The margins against those that the scenario demands, if it demands any."""
    plant_check: Probed | None
    designed_gains: dict[str, float] | None


def check(scenario: Given, *, set: Mapping[str, Any] | None = None) -> Findings:
    """Find where a scenario's loop settles, whether it is stable and with what margins.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".

    Returns:
        What `pbcfmi check --json` prints. Values are in SI, and phases in degrees.

    Examples:
        >>> check("boost-load-step")["intervals"][0]["verdict"]
        'certified locally'
    """
    return findings(*read_to_check(scenario, set))


def read_to_check(given: Given, changes: Mapping[str, Any] | None) -> tuple[Scenario, str]:
    """Return the scenario, and the bounds of the model that its controls would pass, if any."""
    try:
        return read_scenario(given, changes), ""
    except BeyondTheModelError as error:
        return error.scenario, error.reason


def findings(scenario: Scenario, passed_bounds: str) -> Findings:
    if not scenario.setup:
        raise InputError(
            f"{scenario.document.label}: check needs plant.model and a control law. "
            "Use `pbcfmi run` for others."
        )
    note_doubtful_models(scenario)
    everywhere = assess_all(scenario)
    assessed = worst_of(everywhere)
    rows = [interval(start, found) for start, found in assessed]
    for row in rows if passed_bounds else ():
        if row["verdict"] != UNSTABLE:
            row["verdict"], row["within_limits"], row["margins"] = NONE, False, None
            row["reason"] = f"{passed_bounds}, and the set-points need more than that"
    probed = None if passed_bounds else probed_file(scenario)
    if probed and not probed["passed"]:
        how = "could not be probed" if probed["passed"] is None else "is another plant"
        withhold_certificates(rows, f"the Python model was judged, and {probed['file']} {how}")
        for row in rows:
            row["margins"] = None
    found: Findings = {
        "max_step": max_step(scenario, assessed),
        "intervals": rows,
        "plant_check": probed,
        "designed_gains": dict(scenario.designed) or None,
    }
    if isinstance(scenario.plant, Derived):
        found["form"] = scenario.plant.text
    if any(not demand.signal for demand in scenario.spec):
        is_the_plant = not passed_bounds and (not probed or probed["passed"])
        assessments = [own for _, each in everywhere for own in each] if is_the_plant else []
        found["spec"] = judged(margin_rows(scenario.spec, assessments))
    return found


def failure(found: Findings) -> str | None:
    """Say why a loop does not pass. One whose stability could not be evaluated does not either."""
    for row in found["intervals"]:
        since = f"from t = {show(row['time'], 's')}"
        if row["verdict"] == UNSTABLE:
            return f"the loop is unstable {since}."
        if row["verdict"] == NONE and not (row["margins"] and row["within_limits"]):
            return f"the loop is not shown to be stable {since}: {row['reason']}."
    return "the loop misses its spec." if "spec" in found and not found["spec"]["passed"] else None


def probed_file(scenario: Scenario, exporter: str = "auto") -> Probed | None:
    """Probe the user's own Modelica file or FMU, if there is one."""
    origin = scenario.origin.fmu
    if not (isinstance(origin, Path) or origin.is_own):
        return None
    try:
        probed = plant_check(scenario, build_plant(scenario.origin, exporter))
    except (InputError, RunError) as error:
        probed = {"passed": None, "max_share": None, "suspect": None, "text": str(error)}
    file = origin.name if isinstance(origin, Path) else f"{origin.name}.mo"
    return cast(Probed, probed | {"file": file})
