"""`pbcfmi check`."""

import argparse
from collections.abc import Mapping
from typing import Any

from pbcfmi.base.storage import json_bytes
from pbcfmi.base.units import show
from pbcfmi.building.loading import read_scenario
from pbcfmi.checking.check import findings
from pbcfmi.commands.options import scenario_and_changes
from pbcfmi.results import tables
from pbcfmi.results.verdict import plant_answer
from pbcfmi.scenario.quantities import units_of
from pbcfmi.scenario.scenario import Scenario


def main(options: argparse.Namespace) -> None:
    scenario = read_scenario(*scenario_and_changes(options).values())
    found = findings(scenario)
    print(json_bytes(found).decode().rstrip() if options.json else describe(scenario, found))


def describe(scenario: Scenario, found: Mapping[str, Any]) -> str:
    """`findings` in words."""
    plant, rows, step = scenario.plant, found["intervals"], found["max_step"]
    more = [
        [
            "from",
            "guaranteed rate",
            "sharp rate",
            "slowest zero",
            "droop",
            "P_net",
            "P_loss",
            "P_net is 0 at",
        ]
    ]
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
    if step is None:
        limit = "No step is known to be stable in every interval."
    elif step >= scenario.clock.stop - scenario.clock.start:
        limit = "The sampled loop is stable at every step tried, up to the length of the run."
    else:
        own = show(scenario.clock.step, "s")
        limit = f"Largest stable step: {show(step, 's', 3)}; the scenario's is {own}."
    notes = [
        "Poles, zeros and rates are in 1/s. The certificates are for the continuous loop; the",
        "radius and the step are for the sampled one near its equilibrium.",
    ]
    if scenario.profiles:
        notes.append("Profiles are frozen: a row is the worst of its start and of their extremes.")
    if loads := [row["boundary_load"] for row in rows if row["boundary_load"] is not None]:
        notes.append(f"Conduction is discontinuous below a load of {show(max(loads), 'A', 3)}.")
    if "form" in found:
        notes.append(f"\nThe form that was found in the source:\n{found['form']}")
    if probed := found["plant_check"]:
        notes.append(f"\nAll this is of the Python model. {probed['file']} was probed against it.")
        notes.append(plant_answer(probed))
    first = tables.certificate_rows(rows, units_of(plant.setpoints))
    return "\n\n".join([tables.as_text(first), tables.as_text(more), "\n".join([limit, *notes])])
