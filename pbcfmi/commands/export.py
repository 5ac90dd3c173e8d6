"""`pbcfmi export`."""

import argparse

import pbcfmi
from pbcfmi.commands.options import scenario_and_changes


def main(options: argparse.Namespace) -> None:
    path = pbcfmi.export_ssp(
        **scenario_and_changes(options), out=options.out, exporter=options.exporter
    )
    print(f"Wrote {path}.")
