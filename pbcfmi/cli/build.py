"""`pbcfmi build`."""

import argparse

import pbcfmi


def main(options: argparse.Namespace) -> None:
    pbcfmi.build(
        *options.model,
        out=options.out,
        exporter=options.exporter,
        fmi=options.fmi,
        platforms=options.platform,
        libraries=options.library,
    )
