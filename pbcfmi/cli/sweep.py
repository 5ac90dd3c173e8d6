"""`pbcfmi sweep`."""

import argparse
from pathlib import Path

from pbcfmi.cli.options import pairs, scenario_and_changes
from pbcfmi.workflows.sweep.sweep import swept


def main(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-sweep")
    found = swept(
        **scenario_and_changes(options),
        vary=pairs(options.vary, "--vary", "controller.K_P=1e-6,1e-5"),
        out=out,
        samples=options.samples,
        seed=options.seed,
        workers=options.workers,
        scheduler=options.scheduler,
        exporter=options.exporter,
    )
    print(f"{found}\nWrote sweep.csv and sweep.png to {out}.")
