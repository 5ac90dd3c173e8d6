"""`pbcfmi sweep`."""

import argparse
from pathlib import Path

import pbcfmi
from pbcfmi.cli.options import pairs, scenario_and_changes


def main(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-sweep")
    table = pbcfmi.sweep(
        **scenario_and_changes(options),
        vary=pairs(options.vary, "--vary", "controller.K_P=1e-6,1e-5"),
        out=out,
        samples=options.samples,
        seed=options.seed,
        workers=options.workers,
        scheduler=options.scheduler,
        exporter=options.exporter,
    )
    failed = int((table["status"] != "ok").sum())
    print(
        table.drop(columns="message").to_string(
            index=False, max_rows=30, na_rep="-", float_format="{:.4g}".format
        )
    )
    print(f"{len(table)} cases, {failed} failed. Wrote sweep.csv to {out}.")
