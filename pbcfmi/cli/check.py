"""`pbcfmi check`."""

import argparse
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pbcfmi.analysis.certificate import NONE, UNSTABLE
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.doubts import timer_steps
from pbcfmi.cli import systems
from pbcfmi.cli.calls import pairs, scenario_and_changes
from pbcfmi.commands.check import Findings, Region, failure, findings, place_of, read_to_check
from pbcfmi.core.errors import logger
from pbcfmi.core.storage import json_bytes
from pbcfmi.core.units import family, show
from pbcfmi.plants.plant import Plant, integral_name
from pbcfmi.results import spec, tables
from pbcfmi.results.brief import brief
from pbcfmi.results.verdict import gains_line, linear_form_lines, plant_answer
from pbcfmi.scenario.quantities import units_of

_PROOF = re.compile("Proposition|fails$|proof|near the equilibrium|its linearisation")
_ONLY_LINEARISED = f", stable as linearised but {NONE}"
_NEAR_THE_EDGE = 1.5
"""The largest stable step is news if it is less than this multiple of the scenario's."""


def check(options: argparse.Namespace) -> int:
    bench, passed_bounds = read_to_check(*scenario_and_changes(options).values())
    checked = findings(bench, passed_bounds, pairs(options.limit, "--limit", "plant.R_load=1:10"))
    if options.json:
        print(json_bytes(checked).decode().rstrip())
    else:
        print(_in_full(bench, checked) if options.details else _brief(bench, checked))
    if options.strict and (reason := failure(checked)):
        logger.error("%s", reason)
        return 1
    return 0


def _brief(bench: Bench, checked: Findings) -> str:
    """Return one table of the intervals, the spec, and whatever else is news."""
    rows, reason = checked["intervals"], failure(checked)
    table, name = _steady_rows(bench, rows), _shown(bench)[0]
    more = [["conduction", f"ripple of {name}", *tables.MARGINS[:2], "at"]]
    for row in rows:
        ripple = tables.maybe((row["ripple"] or {}).get(name), _units(bench)[name], 3)
        gain, phase, _, at, _ = tables.margin_cells(row["margins"]) if row["margins"] else ["-"] * 5
        more.append([row["conduction"] if row["ripple"] else "-", ripple, gain, phase, at])  # type: ignore[list-item]
    table = [[*cells[:-1], *added, cells[-1]] for cells, added in zip(table, more, strict=True)]
    for cells in table:
        cells[-1] = cells[-1].replace(_ONLY_LINEARISED, "")
    news = list(_news(bench, checked))
    if reason:
        news.append(f"FAILED: {reason}")
    requirements = spec.table_rows(checked["spec"]["rows"], {}) if "spec" in checked else []
    badness = [-spec.phase_margin(row["margins"]) if row["margins"] else 0.0 for row in rows]
    return brief(
        tables.without_empty_columns(table, kept=2), badness, requirements, news, not reason
    )


def _news(bench: Bench, checked: Findings) -> Iterator[str]:
    rows, step = checked["intervals"], checked["max_step"]
    yield from systems.share_lines(rows[-1:])
    if bench.is_a_system or any(structure.pll for structure in bench.structures):
        damped = (row for row in rows if row["mode"])
        yield from systems.mode_lines(sorted(damped, key=lambda r: r["mode"]["damping"])[:1])  # type: ignore[index]
    for key, limit in checked.get("limits", {}).items():
        yield from systems.limit_lines(key, limit)
    if "range" in checked:
        yield _worst_of_the_region(bench, checked["range"])
    if step is not None and step < _NEAR_THE_EDGE * bench.clock.step:
        yield _step_line(bench, step)
    yield from linear_form_lines(checked.get("worse_than_the_full_law", []), only_news=True)
    if checked["designed_gains"]:
        yield gains_line(checked["designed_gains"])
    if (probed := checked["plant_check"]) and not probed["passed"]:
        yield from _plant_lines(bench, probed)


def _in_full(bench: Bench, checked: Findings) -> str:
    rows, margins = checked["intervals"], tables.margin_rows(checked["intervals"])
    parts = [tables.as_text(_steady_rows(bench, rows))]
    if switched := [row for row in rows if row["ripple"]]:
        parts.append(tables.as_text(_ripple_rows(bench, switched)))
    margins = systems.loop_rows(rows) if bench.is_a_system else margins
    parts += [tables.as_text(margins)] * (len(margins) > 1)
    lines = [*systems.share_lines(rows), *systems.mode_lines(rows)]
    for key, limit in checked.get("limits", {}).items():
        lines += systems.limit_lines(key, limit)
    if lines:
        parts.append("\n".join(lines))
    if "range" in checked:
        parts.append(_region_text(bench, checked["range"]))
    if "spec" in checked:
        parts.append(tables.as_text(spec.table_rows(checked["spec"]["rows"], {})))
    if "coefficients" in checked:
        rows_in_z = tables.coefficient_rows(checked["coefficients"])
        parts.append(f"{tables.as_text(rows_in_z)}\n{tables.MEANING_OF_COEFFICIENTS}")
    parts.append("\n".join([*_model_lines(bench, checked), *_notes(bench, checked)]))
    if bench.laws:
        proofs = tables.certificate_rows(rows, units_of(bench.plant.setpoints))
        parts += [tables.as_text(proofs), tables.as_text(_rate_rows(bench.designed_for, rows))]
        parts.append("Poles, zeros and rates are in 1/s. The radius is the sampled loop's.")
        if "form" in checked:
            parts.append(f"The equations that were found in the source:\n{checked['form']}")
    return "\n\n".join(parts)


def _steady_rows(bench: Bench, rows: Sequence[Mapping[str, Any]]) -> tables.Rows:
    plant, units = bench.designed_for, _units(bench)
    shown = _shown(bench)
    table = [
        ["from", *(f"{name} settles at" if name == shown[0] else name for name in shown), "stable?"]
    ]
    sizes = dict.fromkeys(map(family, units.values()), 0.0)  # beside which rounding is hidden
    for row in rows:
        for name, value in (*(row["equilibrium"] or {}).items(), *(row["ripple"] or {}).items()):
            sizes[family(units[name])] = max(sizes[family(units[name])], abs(value))
    for row in rows:
        point, wanted, cells = row["equilibrium"] or {}, bench.nominal.at(row["time"]), []
        for name in shown:
            value, size = point.get(name), sizes[family(units[name])]
            cell = tables.maybe(
                value and (value if abs(value) > (1e-6 if row["ripple"] else 1e-9) * size else 0.0),
                units[name],
                5,
            )
            if value is not None and name in plant.setpoints and not bench.profiles:
                off = (value - wanted[name]) / (abs(wanted[name]) or size or 1.0)
                cell += f" ({100 * off:+.2f} %)" if abs(off) >= 5e-5 else ""
            cells.append(cell)
        table.append([show(row["time"], "s"), *cells, _stability(row)])
    return table


def _units(bench: Bench) -> dict[str, str]:
    plant, of_u = bench.designed_for, bench.modulator.unit if bench.modulator else ""
    units = {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, of_u)}
    integrals = set(map(integral_name, units))
    return {name: unit for name, unit in units.items() if name not in integrals}


def _shown(bench: Bench) -> list[str]:
    """Return the set-points, and as many other signals as a line has room for."""
    plant, units = bench.designed_for, _units(bench)
    if bench.runs_on_its_pulses:
        outputs = [name for name in units if "out" in name] or [*units][-2:]
        return list(dict.fromkeys([*outputs, *(name for name in units if name[0] == "i")]))[:5]
    others = [*plant.states] if len(units) <= 7 else []
    if not bench.has_model:
        others = [name for name, unit in plant.outputs.items() if unit == "A"][:2]
    if len(plant.controls) == 1 or len(units) <= 7:
        others += plant.controls
    return list(dict.fromkeys([*[*plant.setpoints][:6], *others]))


def _ripple_rows(bench: Bench, rows: Sequence[Mapping[str, Any]]) -> tables.Rows:
    units, shown = _units(bench), [name for name in _shown(bench) if name in rows[0]["ripple"]]
    sampled = [name for name in bench.plant.setpoints if name in (rows[0]["sample_error"] or ())]
    table = [["from", "conduction", *(f"ripple of {name}" for name in shown)]]
    table[0] += [f"sample of {name} less its mean" for name in sampled]
    for row in rows:
        ripples = (show(row["ripple"][name], units[name], 4) for name in shown)
        errors = (show(round(row["sample_error"][name], 7), units[name], 3) for name in sampled)
        table.append([show(row["time"], "s"), row["conduction"], *ripples, *errors])
    return table


def _region_text(bench: Bench, region: Region) -> str:
    """The table has the corners and the worst point."""
    units, worst = units_of(bench.plant.inputs, bench.plant.parameters), region["worst"]
    table = [[*bench.ranges, "conduction", *tables.MARGINS[:2], "at"]]
    for point in region["points"]:
        values = list(zip(bench.ranges, point["values"].values(), strict=True))
        if point is worst or all(x in bench.ranges[name] for name, x in values):
            margins = tables.margin_cells(point["margins"]) if point["margins"] else ["none"] * 4
            where = (show(x, units[name], 4) for name, x in values)
            table.append([*where, point["conduction"] or "-", *margins[:2], margins[3]])
    return f"{tables.as_text(table)}\n{_worst_of_the_region(bench, region)}"


def _worst_of_the_region(bench: Bench, region: Region) -> str:
    units, worst = units_of(bench.plant.inputs, bench.plant.parameters), region["worst"]
    line = f"Of {len(region['points'])} points of the range, the worst is {place_of(worst, units)}."
    if not (worst["margins"] and worst["within_limits"]):
        return f"{line} There it is {worst['verdict']}: {worst['reason']}."
    gain, phase, *_ = tables.margin_cells(worst["margins"])
    return f"{line} Its margins are {phase} and {gain}."


def _model_lines(bench: Bench, checked: Findings) -> Iterator[str]:
    if methods := dict.fromkeys(filter(None, (r["linearised_by"] for r in checked["intervals"]))):
        what = "The loop was measured" if bench.slave_class else "The FMU was linearised"
        yield f"{what} by {' and by '.join(methods)}."
        return
    if not any(row["model"] == "switched" for row in checked["intervals"]):
        if not bench.is_reduced:
            yield _step_line(bench, checked["max_step"])
        yield "The averaged model was used."
        return
    yield "The switched model was used. Values are means over a step, and ripples are peak to peak."
    if not (modulator := bench.modulator):
        return
    yield modulator.timing
    if steps := timer_steps(bench):
        name, moved = steps[0], show(steps[1], bench.plant.setpoints[steps[0]][1], 3)
        yield (
            f"One count of the timer moves {name} by up to {moved}. "
            "The margins leave that out, and a run shows the limit cycle that it may cause."
        )


def _stability(row: Mapping[str, Any]) -> str:
    verdict, reason = row["verdict"], row["reason"]
    if verdict == UNSTABLE:
        return f"no, {verdict}: {reason}"
    # The terms of the proofs are for --details.
    notes = [n for n in reason.replace("γ > 0 fails, and ", "").split("; ") if not _PROOF.search(n)]
    if verdict == NONE and "its linearisation is stable" in reason:
        return "; ".join([f"yes{_ONLY_LINEARISED}", *notes])
    return ": ".join(
        [verdict if verdict == NONE else f"yes, {verdict}", *["; ".join(notes)] * bool(notes)]
    )


def _step_line(bench: Bench, step: float | None) -> str:
    if step is None:
        return "No step is known to be stable in every interval."
    if step >= bench.clock.stop - bench.clock.start:
        return "The sampled loop is stable at every step tried, up to the length of the run."
    if bench.is_a_system:
        return f"The edge of stability is at {step / bench.clock.step:.3g} times each of the steps."
    given = show(bench.clock.step, "s")
    return f"Largest stable step: {show(step, 's', 3)}; the scenario's is {given}."


def _notes(bench: Bench, checked: Mapping[str, Any]) -> Iterator[str]:
    if not bench.laws:
        return
    if bench.is_reduced:
        yield from linear_form_lines(checked["worse_than_the_full_law"])
    elif bench.has_model and not bench.is_approximate:
        yield "Certificates are proofs for the continuous loop."
    yield "Margins are for the sampled loop, linearised where it settles."
    is_certified = any(row["verdict"] not in (NONE, UNSTABLE) for row in checked["intervals"])
    if bench.is_a_system:
        yield "Each loop's margins are with the other loops closed."
    if is_certified and bench.structures[0].has_estimator:
        yield "With the estimator, the proof covers errors in constant sources only."
    if checked["designed_gains"]:
        yield gains_line(checked["designed_gains"])
    if imbalances := [r["imbalance"] for r in checked["intervals"] if r["imbalance"] is not None]:
        yield f"The imbalance of the phases' currents is at most {100 * max(imbalances):.2f} %."
    if bench.profiles:
        yield "Profiles are frozen: a row is the worst of its start and of their extremes."
    if loads := [
        r["boundary_load"] for r in checked["intervals"] if r["boundary_load"] is not None
    ]:
        yield f"Conduction is discontinuous below a load of {show(max(loads), 'A', 3)}."
    if bench.drifts:
        yield "Slow states are frozen at their first values."
    if any(requirement.signal for requirement in bench.spec):
        yield "`pbcfmi run` evaluates what the spec requires of the signals."
    if probed := checked["plant_check"]:
        yield from _plant_lines(bench, probed)


def _plant_lines(bench: Bench, probed: Mapping[str, Any]) -> Iterator[str]:
    if not (probed["passed"] or bench.is_approximate):
        yield f"All this is of the Python model. {probed['file']} was probed against it."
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
