#!/usr/bin/env python3
"""Redraw the paper's figures by co-simulation, test its claims, and go past it.

Prints the tables of docs/validation.md.
"""

import argparse
import logging
from pathlib import Path

from studies import boost, grid, hardware, hvdc, regulation

SECTIONS = {
    "boost": boost.study,
    "hvdc": hvdc.study,
    "grid": grid.study,
    "hardware": hardware.study,
    "regulation": regulation.study,
}
ONLY_IF_ASKED = {"tuning": regulation.tuning}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=SECTIONS | ONLY_IF_ASKED)
    parser.add_argument("--out", type=Path, default="results/study", help="for the figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pbcfmi").setLevel(logging.ERROR)  # some cases are unstable on purpose
    for name in options.only or SECTIONS:
        (SECTIONS | ONLY_IF_ASKED)[name](options.out)
    print(f"The figures are in {options.out}.")


if __name__ == "__main__":
    main()
