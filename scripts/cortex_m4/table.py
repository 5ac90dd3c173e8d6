#!/usr/bin/env python3
"""Export controllers, and print what each costs on a Cortex-M4F."""

import argparse
import logging
import re
import tempfile
import tomllib
from collections.abc import Callable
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


def buck(form: str) -> dict[str, Any]:
    """Return the README's buck with its gains and a limit, through a start, steps and a short."""
    folder = ROOT / "examples/circuit"
    tables = tomllib.loads((folder / "firmware.toml").read_text())
    designed = pbcfmi.run(folder / "buck.toml", compare=False).summary["scenario"]["controller"]
    gains = {key: designed[key] for key in ("K_P", "K_I", "K_L", "estimator", "voltage_loop")}
    tables["plant"]["circuit"] = str(folder / "buck.cir")
    return tables | {"controller": tables["controller"] | gains | {"form": form}}


CONTROLLERS: dict[str, Callable[[], Any]] = {
    "The README's buck, linear form": lambda: buck("linear"),
    "The README's buck, full law": lambda: buck("full"),
    "Boost, explicit": lambda: boost("explicit", is_plain=True),
    "Boost, centred": lambda: boost("centred", is_plain=True),
    "Boost with estimator and limit, explicit": lambda: boost("explicit", is_plain=False),
    "Boost with estimator and limit, centred": lambda: boost("centred", is_plain=False),
    "Ćuk": lambda: ROOT / "examples/cuk/cuk.toml",
    "Inverter": lambda: "inverter-power-step",
    "SEPIC with two sensors": lambda: HERE / "sepic.toml",
    "Buck with a type III": lambda: HERE / "type-iii.toml",
}


class Figures(NamedTuple):
    first: int
    worst: int
    bound: int | None
    estimate: int | None
    flash: int
    ram: int


def figures(
    name: str, has_constant_settings: bool, arithmetic: str = "float32", core: str = "m4"
) -> Figures:
    with tempfile.TemporaryDirectory() as scratch:
        options = {"arithmetic": arithmetic, "constant_settings": has_constant_settings}
        exported = pbcfmi.export_c(CONTROLLERS[name](), scratch, **options)
        source = Path(scratch, "controller.c")
        first, *later = measure.replay(source, Path(scratch), core)
        bound = measure.bound(Path(scratch, "replay.elf"), "controller_step")
        flash, instance, stack = measure.sizes(source, Path(scratch), core)
    estimate = re.search(r"about (\d+) instructions", exported.proof)
    return Figures(first, max(later), bound, estimate and int(estimate[1]), flash, instance + stack)


def row(title: str, tunable: int | None, constant: Figures) -> str:
    counts = (tunable, constant.worst, constant.estimate, constant.bound, constant.first)
    cells = " | ".join("" if count is None else str(count) for count in counts)
    return f"| {title} | {cells} | {constant.flash / 1000:.1f} kB | {constant.ram} B |"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.getLogger("pbcfmi").setLevel(logging.ERROR)
    print("| Controller | Tunable | Constant | Estimate | Longest path | Start | Flash | RAM |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    linear = next(iter(CONTROLLERS))
    for arithmetic, core in (("q15", "m0"), ("q15", "m4"), ("q31", "m4")):
        title = f"{linear}, {arithmetic}{' on a Cortex-M0' * (core == 'm0')}"
        print(row(title, None, figures(linear, True, arithmetic, core)), flush=True)
    for name in CONTROLLERS:
        print(row(name, figures(name, False).worst, figures(name, True)), flush=True)


if __name__ == "__main__":
    main()
