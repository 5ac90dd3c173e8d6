"""`pbcfmi check`: where the loop settles, whether it is certified, whether it survives sampling."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.analysis.findings import NO_CONTROLLER, Interval, interval, open_loop_interval, summary
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import BeyondTheModelError
from pbcfmi.bench.designing import prepare, with_designed_gains
from pbcfmi.bench.doubts import max_step, note_doubtful_models, timer_warning
from pbcfmi.bench.reducing import where_it_is_worse
from pbcfmi.bench.region import Frozen
from pbcfmi.commands.limit import Limit, limit_of
from pbcfmi.control.coefficients import Coefficients, coefficients
from pbcfmi.core.errors import InputError, RunError, about, logger
from pbcfmi.core.units import show
from pbcfmi.loop.margins import Margins
from pbcfmi.plants.derived import Derived
from pbcfmi.results.spec import Evaluated, evaluated, margin_rows, phase_margin
from pbcfmi.scenario.changes import PLANT
from pbcfmi.scenario.document import Given
from pbcfmi.simulation.measuring import interval_of, intervals_of, measured_loops
from pbcfmi.simulation.plant_check import plant_check, withhold_certificates


class Probed(TypedDict):
    """The plant check of the user's own Modelica file or FMU."""

    passed: bool | None
    max_share: float | None
    suspect: str | None
    allowed: NotRequired[dict[str, float]]
    is_approximate: NotRequired[bool]
    text: str
    file: str


class RegionPoint(TypedDict):
    """One point of [range]. Its other keys are as in an interval."""

    values: dict[str, float]
    verdict: str
    reason: str
    model: str
    conduction: str | None
    equilibrium: dict[str, float] | None
    within_limits: bool | None
    spectral_radius: float | None
    margins: Margins | None


class Region(TypedDict):
    points: list[RegionPoint]
    worst: RegionPoint
    """It is not shown to be stable, or else it has the least phase margin."""


class Findings(TypedDict):
    max_step: float | None
    """The edge of the sampled loop's stability that is nearest to the scenario's step, in s."""
    intervals: list[Interval]
    form: NotRequired[str]
    """The equations of a derived model."""
    spec: NotRequired[Evaluated]
    """The margins against those that the scenario requires, if it requires any."""
    range: NotRequired[Region]
    coefficients: NotRequired[dict[str, Coefficients]]
    """Those of a linear controller in z, for each control."""
    worse_than_the_full_law: NotRequired[list[str]]
    """Each sentence names an operating point at which the linear form is the worse controller."""
    limits: NotRequired[dict[str, Limit]]
    """Where stability is lost, for each key that was asked about."""
    plant_check: Probed | None
    designed_gains: dict[str, float] | None


def check(
    scenario: Given, *, set: Mapping[str, Any] | None = None, limit: Mapping[str, Any] | None = None
) -> Findings:
    """Find where a scenario's loop settles, whether it is stable and with what margins.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        limit: For some such keys, the (lowest, highest) between which to find where stability is
            lost.

    Returns:
        What `pbcfmi check --json` prints. Values are in SI, and phases in degrees.

    Examples:
        >>> check("boost-load-step")["intervals"][0]["verdict"]
        'certified locally'
    """
    return findings(*read_to_check(scenario, set), limit)


def read_to_check(given: Given, changes: Mapping[str, Any] | None) -> tuple[Bench, str]:
    """Return the scenario, and the bounds of the model that its controls would pass, if any."""
    try:
        return prepare(given, changes), ""
    except BeyondTheModelError as error:
        with about(error.bench.document.label):
            return with_designed_gains(error.bench), error.reason


def findings(bench: Bench, passed_bounds: str, limits: Mapping[str, Any] | None = None) -> Findings:
    if not (bench.laws or bench.slave_class or bench.runs_on_its_pulses):
        raise InputError(
            f"{bench.document.label}: check needs a controller, or a netlist. "
            "Use `pbcfmi run` for others."
        )
    note_doubtful_models(bench)
    if bench.slave_class:
        if limits:
            raise InputError("--limit: it needs a control law. Sweep that key instead.")
        return _measured(bench)
    if not bench.laws:
        if limits:
            raise InputError("--limit: only a closed loop has a limit to find. Add a [setpoint].")
        each = zip(bench.starts, bench.points, strict=True)
        rows = [open_loop_interval(start, bench.periodic_at(points[0])) for start, points in each]
        return {"max_step": None, "intervals": rows, "plant_check": None, "designed_gains": None}
    assessed = bench.assessed
    if warning := timer_warning(bench):
        logger.warning(warning)
    rows = [interval(start, assessment) for start, assessment in assessed]
    for row in rows:
        if passed_bounds and row["verdict"] != UNSTABLE:
            row["verdict"], row["within_limits"] = NONE, False
            row["margins"] = row["loops"] = row["mode"] = None
            row["reason"] = f"{passed_bounds}, and the set-points need more than that"
    probed = None if passed_bounds else probed_file(bench)
    is_the_plant = not passed_bounds and (not probed or probed["passed"] or bench.is_approximate)
    if probed and not is_the_plant:
        how = "could not be probed" if probed["passed"] is None else "is another plant"
        withhold_certificates(rows, f"the Python model was evaluated, and {probed['file']} {how}")
        for row in rows:
            row["margins"] = row["loops"] = row["mode"] = None
    checked: Findings = {
        "max_step": max_step(bench, assessed),
        "intervals": rows,
        "plant_check": probed,
        "designed_gains": dict(bench.designed) or None,
    }
    if isinstance(bench.plant, Derived):
        checked["form"] = bench.plant.text
    if linear := [coefficients(s) for s in bench.structures if s.acts_on_errors]:
        checked["coefficients"] = {u: each for table in linear for u, each in table.items()}
    if bench.is_reduced:
        checked["worse_than_the_full_law"] = where_it_is_worse(bench)
    if bench.ranges and is_the_plant:
        checked["range"] = _region(bench, lambda point: _with_margins(bench.assess(point)))
    if limits and not is_the_plant:
        logger.warning("no limit is sought, since the model that was evaluated is not the plant.")
    elif limits:
        checked["limits"] = {key: limit_of(bench, key, ends) for key, ends in limits.items()}
    if any(not requirement.signal for requirement in bench.spec):
        assessments = bench.assessments if is_the_plant else []
        checked["spec"] = evaluated(
            margin_rows(bench.spec, assessments, [*bench.places.values()][: len(assessments)])
        )
    return checked


def _measured(bench: Bench) -> Findings:
    """A controller with unknown equations is run with injected sines, at each operating point."""
    loops = measured_loops(bench)
    checked: Findings = {
        "max_step": None,
        "intervals": intervals_of(bench, loops),
        "plant_check": None,
        "designed_gains": None,
    }
    if bench.ranges:
        checked["range"] = _region(bench, lambda point: interval_of(0.0, loops[point]))
    if any(not requirement.signal for requirement in bench.spec):
        checked["spec"] = evaluated(
            margin_rows(bench.spec, [*loops.values()], [*bench.places.values()])
        )
    return checked


def _with_margins(assessment: Assessment) -> dict[str, Any]:
    return {**summary(0.0, assessment), "margins": assessment.margins}


def _region(bench: Bench, row_at: Callable[[Frozen], Mapping[str, Any]]) -> Region:
    points = []
    for point in bench.region:
        row = dict(row_at(point))
        row["values"] = {PLANT + name: point.actual[name] for name in bench.ranges}
        points.append(cast(RegionPoint, {key: row[key] for key in RegionPoint.__annotations__}))

    def safety(point: RegionPoint) -> tuple[float, float]:
        margins = point["margins"] if point["within_limits"] else None
        return phase_margin(margins) if margins else -1.0, -(point["spectral_radius"] or 0.0)

    return {"points": points, "worst": min(points, key=safety)}


def place_of(point: RegionPoint, units: Mapping[str, str]) -> str:
    named = ((key.removeprefix(PLANT), value) for key, value in point["values"].items())
    return " and ".join(f"{name} = {show(value, units.get(name, ''), 4)}" for name, value in named)


def failure(checked: Findings) -> str | None:
    """Say why a loop does not pass. One whose stability could not be evaluated does not either."""
    rows: list[tuple[str, Interval | RegionPoint]] = [
        (f"from t = {show(row['time'], 's')}", row) for row in checked["intervals"]
    ]
    if region := checked.get("range"):
        rows.append((f"at {place_of(region['worst'], {})}", region["worst"]))
    for since, row in rows:
        if row["verdict"] == UNSTABLE:
            return f"the loop is unstable {since}."
        is_linearised = row["margins"] or row["reason"].startswith(NO_CONTROLLER)
        if row["verdict"] == NONE and not (is_linearised and row["within_limits"]):
            return f"the loop is not shown to be stable {since}: {row['reason']}."
    return (
        "the loop misses its spec." if "spec" in checked and not checked["spec"]["passed"] else None
    )


def probed_file(bench: Bench) -> Probed | None:
    """Probe the user's own Modelica file or FMU, if there is one."""
    origin = bench.origin.fmu
    if not (bench.origin.is_the_users and bench.has_model):
        return None
    try:
        probed = plant_check(bench)
    except (InputError, RunError) as error:
        probed = {"passed": None, "max_share": None, "suspect": None, "text": str(error)}
    file = origin.name if isinstance(origin, Path) else f"{origin.name}.mo"
    return cast(Probed, probed | {"file": file})
