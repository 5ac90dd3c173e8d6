"""`pbcfmi response`."""

import argparse
from pathlib import Path

import pbcfmi
from pbcfmi.cli.options import scenario_and_changes
from pbcfmi.results import tables


def main(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-response")
    written = pbcfmi.response(
        **scenario_and_changes(options),
        out=out,
        source=options.source,
        signal=options.signal,
        time=options.time,
        measure=options.measure,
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
