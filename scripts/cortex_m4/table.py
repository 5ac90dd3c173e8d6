#!/usr/bin/env python3
"""Export controllers in single precision, and print what each costs on a Cortex-M4F."""

import argparse
import logging
import re
import tempfile
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import measure

import pbcfmi

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def boost(sampling: str, is_plain: bool) -> dict[str, Any]:
    tables = tomllib.loads((HERE / "boost.toml").read_text())
    left_out = ("estimator", "limit") if is_plain else ()
    controller = {key: x for key, x in tables["controller"].items() if key not in left_out}
    return tables | {"controller": controller | {"sampling": sampling}}


CONTROLLERS = {
    "Boost, explicit": boost("explicit", is_plain=True),
    "Boost, centred": boost("centred", is_plain=True),
    "Boost with estimator and limit, explicit": boost("explicit", is_plain=False),
    "Boost with estimator and limit, centred": boost("centred", is_plain=False),
    "Ćuk": ROOT / "examples/cuk/cuk.toml",
    "Inverter": "inverter-power-step",
    "SEPIC with two sensors": HERE / "sepic.toml",
    "Buck with a type III": HERE / "type-iii.toml",
}


class Figures(NamedTuple):
    first: int
    worst: int
    estimate: int
    flash: int
    ram: int


def figures(name: str, has_constant_settings: bool) -> Figures:
    with tempfile.TemporaryDirectory() as scratch:
        exported = pbcfmi.export_c(
            CONTROLLERS[name], scratch, float32=True, fixed=has_constant_settings
        )
        source = Path(scratch, "controller.c")
        first, *later = measure.replay(source, Path(scratch))
        flash, instance, stack = measure.sizes(source, Path(scratch))
    (estimate,) = re.findall(r"about (\d+) instructions", exported.proof)
    return Figures(first, max(later), int(estimate), flash, instance + stack)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.getLogger("pbcfmi").setLevel(logging.ERROR)
    print("| Controller | Worst step | With `--fixed` | Its estimate | Its start | Flash | RAM |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in CONTROLLERS:
        free, fixed = (
            figures(name, has_constant_settings=False),
            figures(name, has_constant_settings=True),
        )
        counts = " | ".join(map(str, (free.worst, fixed.worst, fixed.estimate, fixed.first)))
        print(f"| {name} | {counts} | {fixed.flash / 1000:.1f} kB | {fixed.ram} B |", flush=True)


if __name__ == "__main__":
    main()
