"""`pbcfmi compare`."""

import argparse

import pbcfmi
from pbcfmi.cli.options import pairs, read_changes
from pbcfmi.core.errors import about
from pbcfmi.core.units import to_si
from pbcfmi.workflows.compare.compare import PICTURE, TABLE


def main(options: argparse.Namespace) -> None:
    columns = pairs(options.column, "--column", "v_C=CH1")
    factors = pairs(options.scale, "--scale", "i_L=10")
    with about("--scale"):
        scales = {name: to_si(text, "") for name, text in factors.items()}
    comparison = pbcfmi.compare(
        options.items,
        out=options.out,
        set=read_changes(options),
        band=options.band,
        columns={name: _title_or_number(text) for name, text in columns.items()},
        scales=scales,
        shift=options.shift,
        time_column=options.time_column and _title_or_number(options.time_column),
        decimal=options.decimal,
        exporter=options.exporter,
    )
    print(f"{comparison}\n\nWrote {TABLE}, {PICTURE} to {options.out}.")


def _title_or_number(text: str) -> str | int:
    return int(text) if text.isdecimal() else text.strip('"')
