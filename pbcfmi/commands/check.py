"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.analysis.findings import Interval, interval
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import BeyondTheModelError
from pbcfmi.bench.designing import prepare, with_designed_gains
from pbcfmi.bench.doubts import max_step, note_doubtful_models
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.core.units import show
from pbcfmi.plants.derived import Derived
from pbcfmi.results.spec import Evaluated, evaluated, margin_rows
from pbcfmi.scenario.document import Given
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
    spec: NotRequired[Evaluated]
    """The margins against those that the scenario requires, if it requires any."""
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


def read_to_check(given: Given, changes: Mapping[str, Any] | None) -> tuple[Bench, str]:
    """Return the scenario, and the bounds of the model that its controls would pass, if any."""
    try:
        return prepare(given, changes), ""
    except BeyondTheModelError as error:
        with about(error.bench.document.label):
            return with_designed_gains(error.bench), error.reason


def findings(bench: Bench, passed_bounds: str) -> Findings:
    if not bench.laws:
        raise InputError(
            f"{bench.document.label}: check needs plant.model and a control law. "
            "Use `pbcfmi run` for others."
        )
    note_doubtful_models(bench)
    assessed = bench.assessed
    rows = [interval(start, assessment) for start, assessment in assessed]
    for row in rows:
        if passed_bounds and row["verdict"] != UNSTABLE:
            row["verdict"], row["within_limits"], row["margins"] = NONE, False, None
            row["reason"] = f"{passed_bounds}, and the set-points need more than that"
    probed = None if passed_bounds else probed_file(bench)
    if probed and not probed["passed"]:
        how = "could not be probed" if probed["passed"] is None else "is another plant"
        withhold_certificates(rows, f"the Python model was evaluated, and {probed['file']} {how}")
        for row in rows:
            row["margins"] = None
    checked: Findings = {
        "max_step": max_step(bench, assessed),
        "intervals": rows,
        "plant_check": probed,
        "designed_gains": dict(bench.designed) or None,
    }
    if isinstance(bench.plant, Derived):
        checked["form"] = bench.plant.text
    if any(not requirement.signal for requirement in bench.spec):
        is_the_plant = not passed_bounds and (not probed or probed["passed"])
        assessments = bench.assessments if is_the_plant else []
        checked["spec"] = evaluated(margin_rows(bench.spec, assessments))
    return checked


def failure(checked: Findings) -> str | None:
    """Say why a loop does not pass. One whose stability could not be evaluated does not either."""
    for row in checked["intervals"]:
        since = f"from t = {show(row['time'], 's')}"
        if row["verdict"] == UNSTABLE:
            return f"the loop is unstable {since}."
        if row["verdict"] == NONE and not (row["margins"] and row["within_limits"]):
            return f"the loop is not shown to be stable {since}: {row['reason']}."
    return (
        "the loop misses its spec." if "spec" in checked and not checked["spec"]["passed"] else None
    )


def probed_file(bench: Bench) -> Probed | None:
    """Probe the user's own Modelica file or FMU, if there is one."""
    origin = bench.origin.fmu
    if not bench.origin.is_the_users:
        return None
    try:
        probed = plant_check(bench)
    except (InputError, RunError) as error:
        probed = {"passed": None, "max_share": None, "suspect": None, "text": str(error)}
    file = origin.name if isinstance(origin, Path) else f"{origin.name}.mo"
    return cast(Probed, probed | {"file": file})
