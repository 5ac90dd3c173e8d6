"""`pbcfmi tune`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.cli.calls import pairs, scenario_and_changes
from pbcfmi.commands.tune.tune import FIGURES
from pbcfmi.core.settings import flatten
from pbcfmi.core.units import show
from pbcfmi.results import spec, tables
from pbcfmi.results.verdict import gain_text


def tune(options: argparse.Namespace) -> None:
    out = options.out or f"{Path(options.scenario).stem}-tuned.toml"
    tuned = pbcfmi.tune(
        **scenario_and_changes(options),
        ranges=pairs(options.range, "--range", "plant.i_0=14:40"),
        max_deviation=options.max_deviation,
        max_current=options.max_current,
        max_noise=options.max_noise,
        shapes=options.shapes,
        step=options.step,
        seed=options.seed,
        out=out,
        exporter=options.exporter,
    )
    print(f"{describe(tuned)}\nWrote {out}.")


def describe(tuned: Mapping[str, Any]) -> str:
    before, after = (_cells(tuned[key], tuned["units"]) for key in ("before", "after"))
    rows = [[name, before.get(name, "-"), text] for name, text in after.items()]
    parts = [tables.as_text([["", "before", "after"], *rows]), tuned["checked"]]
    if shapes := tuned.get("shapes"):
        each = [_cells(design, tuned["units"]) for design in shapes.values()]
        rows = [[name, *(cells.get(name, "-") for cells in each)] for name in after]
        rows.append(["meets all", *("no" if d["unmet"] else "yes" for d in shapes.values())])
        parts.insert(0, tables.as_text(sorted(rows, key=lambda row: row[0] != "w")))
    return "\n\n".join(parts)


def _cells(design: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, str]:
    others = (*FIGURES, "certified", "stable_when_sampled", "spec", "unmet")
    gains = flatten({key: value for key, value in design.items() if key not in others})
    cells = {
        name: value if name == "w" else gain_text(name, value) for name, value in gains.items()
    }
    for row in design.get("spec", {}).get("rows", []):
        cells[row["name"]] = spec.figure_text(row, "value", units) + (
            "" if row["passed"] else " (misses)"
        )
    cells["noise in the control"] = f"{design['noise']:.2g} RMS" if design["noise"] else "-"
    if "spec" in design:
        return cells | {"meets the spec": "yes" if design["spec"]["passed"] else "no"}
    settling = design["settling_time"]
    return cells | {
        "settling time": "not settled" if settling is None else show(settling, "s", 3),
        "deviation": tables.percent(design["deviation"]),
        "peak current": tables.maybe(design["peak_current"], "A"),
        "worst voltage excursion": tables.maybe(design["excursion"], "V"),
        "certified": "yes" if design["certified"] else "no",
        "stable when sampled": "yes" if design["stable_when_sampled"] else "no",
    }
