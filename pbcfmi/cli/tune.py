"""`pbcfmi tune`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.cli.options import pairs, scenario_and_changes
from pbcfmi.control.pbc import GAINS
from pbcfmi.core.units import show
from pbcfmi.results import tables


def main(options: argparse.Namespace) -> None:
    out = options.out or f"{Path(options.scenario).stem}-tuned.toml"
    found = pbcfmi.tune(
        **scenario_and_changes(options),
        ranges=pairs(options.range, "--range", "plant.i_0=14:40"),
        max_deviation=options.max_deviation,
        max_current=options.max_current,
        step=options.step,
        seed=options.seed,
        out=out,
        exporter=options.exporter,
    )
    print(f"{describe(found)}\nWrote {out}.")


def describe(found: Mapping[str, Any]) -> str:
    units = dict.fromkeys(GAINS, "") | (
        {"estimator": "Hz"} if "estimator" in found["after"] else {}
    )

    def column(f: Mapping[str, Any]) -> list[str]:
        gains = [
            show(f[n], unit) if isinstance(f[n], float) else "a matrix" for n, unit in units.items()
        ]
        settling = "not settled" if f["settling_time"] is None else show(f["settling_time"], "s", 3)
        checks = ["yes" if f[key] else "no" for key in ("certified", "stable_when_sampled")]
        return [
            *gains,
            settling,
            tables.percent(f["deviation"]),
            tables.maybe(f["peak_current"], "A"),
            tables.maybe(f["excursion"], "V"),
            *checks,
        ]

    names = [
        *units,
        "settling time",
        "deviation",
        "peak current",
        "worst voltage excursion",
        "certified",
        "stable when sampled",
    ]
    rows = zip(names, column(found["before"]), column(found["after"]), strict=True)
    return f"{tables.as_text([['', 'before', 'after'], *map(list, rows)])}\n\n{found['checked']}"
