"""`pbcfmi run`."""

import argparse
from pathlib import Path

import pbcfmi
from pbcfmi.cli.options import scenario_and_changes


def main(options: argparse.Namespace) -> int:
    out = options.out or Path("results", Path(options.scenario).stem)
    result = pbcfmi.run(
        **scenario_and_changes(options),
        out=out,
        exporter=options.exporter,
        compare=not options.no_compare,
        plot=not options.no_plot,
        report=options.report,
        formats=options.format,
    )
    print(result)
    print(f"Wrote {', '.join(result.summary['files'])} and summary.json to {out}", end=" ")
    print(f"(FMU: {result.summary['fmu']['exporter']}).")
    if options.strict and result.passed is None:
        print("--strict exits with 0 because no check failed, but nothing has judged the loop.")
    return int(options.strict and result.passed is False)
