"""`pbcfmi check`."""

import argparse
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.cli.options import scenario_and_changes
from pbcfmi.core.storage import json_bytes
from pbcfmi.core.units import family, show
from pbcfmi.plants.plant import Plant
from pbcfmi.results import spec, tables
from pbcfmi.results.verdict import gains_line, plant_answer
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.workflows.check import Findings, failure, findings, read_to_check

_log = logging.getLogger("pbcfmi")
_PROOF = re.compile("Proposition|fails$|proof|near the equilibrium|its linearisation")


def main(options: argparse.Namespace) -> int:
    scenario, passed_bounds = read_to_check(*scenario_and_changes(options).values())
    found = findings(scenario, passed_bounds)
    if options.json:
        print(json_bytes(found).decode().rstrip())
    else:
        print(_text(scenario, found, options.details))
    if options.strict and (reason := failure(found)):
        _log.error("%s", reason)
        return 1
    return 0


def _text(scenario: Scenario, found: Findings, has_details: bool) -> str:
    rows, margins = found["intervals"], tables.margin_rows(found["intervals"])
    parts = [tables.as_text(_rest_rows(scenario, rows))]
    parts += [tables.as_text(margins)] * (len(margins) > 1)
    if "spec" in found:
        parts.append(tables.as_text(spec.table_rows(found["spec"]["rows"], {})))
    parts.append("\n".join([_step_line(scenario, found["max_step"]), *_notes(scenario, found)]))
    if has_details:
        proofs = tables.certificate_rows(rows, units_of(scenario.plant.setpoints))
        parts += [tables.as_text(proofs), tables.as_text(_rate_rows(scenario.designed_for, rows))]
        parts.append("Poles, zeros and rates are in 1/s. The radius is the sampled loop's.")
        if "form" in found:
            parts.append(f"The equations that were found in the source:\n{found['form']}")
    return "\n\n".join(parts)


def _rest_rows(scenario: Scenario, rows: Sequence[Mapping[str, Any]]) -> tables.Rows:
    """The set-points, and as many other signals as a line has room for."""
    plant = scenario.designed_for
    units = {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}
    others = [name for name in (*plant.states, *plant.controls) if name not in plant.setpoints]
    shown = [*plant.setpoints][:6] + (others if len(units) <= 7 else [])
    table = [
        ["from", *(f"{name} at rest" if name == shown[0] else name for name in shown), "stable?"]
    ]
    for row in rows:
        point, wanted = row["equilibrium"] or {}, scenario.nominal.at(row["time"])
        sizes = {unit: 0.0 for unit in map(family, units.values())}
        for name, value in point.items():
            sizes[family(units[name])] = max(sizes[family(units[name])], abs(value))
        cells = []
        for name in shown:
            value, size = point.get(name), sizes[family(units[name])]
            cell = tables.maybe(
                value and (value if abs(value) > 1e-9 * size else 0.0), units[name], 5
            )
            if value is not None and name in plant.setpoints and not scenario.profiles:
                off = (value - wanted[name]) / (abs(wanted[name]) or size or 1.0)
                cell += f" ({100 * off:+.2f} %)" if abs(off) >= 5e-5 else ""
            cells.append(cell)
        table.append([show(row["time"], "s"), *cells, _stability(row)])
    return table


def _stability(row: Mapping[str, Any]) -> str:
    verdict, reason = row["verdict"], row["reason"]
    if verdict == UNSTABLE:
        return f"no, {verdict}: {reason}"
    # The terms of the proofs are for --details.
    notes = [n for n in reason.replace("γ > 0 fails, and ", "").split("; ") if not _PROOF.search(n)]
    if verdict == NONE and "its linearisation is stable" in reason:
        return "; ".join([f"yes, stable as linearised but {verdict}", *notes])
    return ": ".join(
        [verdict if verdict == NONE else f"yes, {verdict}", *["; ".join(notes)] * bool(notes)]
    )


def _step_line(scenario: Scenario, step: float | None) -> str:
    if step is None:
        return "No step is known to be stable in every interval."
    if step >= scenario.clock.stop - scenario.clock.start:
        return "The sampled loop is stable at every step tried, up to the length of the run."
    own = show(scenario.clock.step, "s")
    return f"Largest stable step: {show(step, 's', 3)}; the scenario's is {own}."


def _notes(scenario: Scenario, found: Mapping[str, Any]) -> Iterator[str]:
    yield "Certificates are proofs for the continuous loop, and --details gives their terms."
    yield "Margins and the step are for the sampled loop, linearised where it rests."
    is_certified = any(row["verdict"] not in (NONE, UNSTABLE) for row in found["intervals"])
    if is_certified and any(law.has_estimator for law in scenario.laws):
        yield "With the estimator, the proof covers errors in constant sources only."
    if found["designed_gains"]:
        yield gains_line(found["designed_gains"])
    if scenario.profiles:
        yield "Profiles are frozen: a row is the worst of its start and of their extremes."
    if loads := [r["boundary_load"] for r in found["intervals"] if r["boundary_load"] is not None]:
        yield f"Conduction is discontinuous below a load of {show(max(loads), 'A', 3)}."
    if scenario.designed_for is not scenario.plant:
        yield "Slow states are frozen at their first values."
    if any(demand.signal for demand in scenario.spec):
        yield "`pbcfmi run` judges what the spec demands of the signals."
    if probed := found["plant_check"]:
        if not probed["passed"]:
            yield f"\nAll this is of the Python model. {probed['file']} was probed against it."
        yield plant_answer(probed)


def _rate_rows(plant: Plant, rows: Sequence[Mapping[str, Any]]) -> tables.Rows:
    rates = ["guaranteed rate", "sharp rate", "slowest zero"]
    more = [["from", *rates, "droop", "P_net", "P_loss", "P_net is 0 at"]]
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
                *(tables.maybe(row[key], "W") for key in ("P_net", "P_loss")),
                ", ".join(edges) or "-",
            ]
        )
    return more
