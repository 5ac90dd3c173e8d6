#!/usr/bin/env python3
"""Build the plants' FMUs into fmus/. Takes the arguments of `pbcfmi build`."""

import sys
from pathlib import Path

from pbcfmi.cli import main

if __name__ == "__main__":
    sys.exit(
        main(["build", "--out", str(Path(__file__).resolve().parents[1] / "fmus"), *sys.argv[1:]])
    )
