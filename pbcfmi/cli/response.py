"""`pbcfmi response`."""

import argparse
from pathlib import Path

from pbcfmi.cli.options import scenario_and_changes
from pbcfmi.results import tables
from pbcfmi.workflows.response.response import write_responses


def main(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-response")
    written = write_responses(
        **scenario_and_changes(options),
        out=out,
        ports=(options.source, options.signal),
        time=options.time,
        measuring=options.measure,
        exporter=options.exporter,
    )
    if written.margins:
        print(tables.as_text([tables.MARGINS, tables.margin_cells(written.margins)]))
    if written.distance:
        print(
            "The measured points are within {:.2g} dB and {:.2g}° of the lines.".format(
                *written.distance
            )
        )
    print(f"Wrote {', '.join(written.files)} to {out}.")
