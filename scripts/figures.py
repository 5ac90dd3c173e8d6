#!/usr/bin/env python3
"""Draw the manual's circuits and block diagrams, and its plots.

It needs the extra `docs`.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import matplotlib
import schemdraw

import pbcfmi
from drawings import blocks, circuits

EXAMPLE = Path(__file__).parents[1] / "examples/circuit"
TOLERANCES = {"plant.L1": "uniform:20%", "plant.C1": "uniform:20%", "plant.Resr": "uniform:50%"}


def diagrams(out: Path) -> None:
    drawn = {"circuit": (*circuits.CIRCUITS, circuits.tutorial)}
    for kind, functions in (drawn | {"diagram": (blocks.controller, blocks.data_flow)}).items():
        for draw in functions:
            drawing = schemdraw.Drawing(show=False, fontsize=12, lw=1.3, inches_per_unit=0.45)
            draw(drawing)
            name = f"{kind}-{draw.__name__.replace('_', '-')}.png"
            drawing.save(str(out / name), transparent=False, dpi=100)


def plots(out: Path) -> None:
    scenario = EXAMPLE / "buck.toml"
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        pbcfmi.run(scenario, set={"controller.modulation": "pwm"}, out=scratch)
        pbcfmi.compare([scenario, EXAMPLE / "type-iii.toml"], out=scratch)
        pbcfmi.sweep(scenario, TOLERANCES, samples=30, out=scratch)
        for name in ("signals", "compare", "sweep"):
            shutil.copy(Path(scratch, f"{name}.png"), out / f"tutorial-{name}.png")
        pbcfmi.run("boost-load-step", out=scratch)
        shutil.copy(Path(scratch, "signals.png"), out / "boost-signals.png")
        pbcfmi.region(
            EXAMPLE.with_name("research") / "constant_power.toml", ["i_L", "v_C"], out=scratch
        )
        shutil.copy(Path(scratch, "region.png"), out / "region.png")
        pbcfmi.response(EXAMPLE.with_name("modulators") / "duty.toml", out=scratch)
        shutil.copy(Path(scratch, "range.png"), out / "margin-map.png")
        pbcfmi.response(EXAMPLE.with_name("dc_bus") / "dc_bus.toml", port="load", out=scratch)
        shutil.copy(Path(scratch, "response.png"), out / "port.png")


def main() -> None:
    sections = {"diagrams": diagrams, "plots": plots}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=sections)
    parser.add_argument("--out", type=Path, default="results/figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    for name in options.only or sections:
        sections[name](options.out)
    print(f"The figures are in {options.out}.")


if __name__ == "__main__":
    main()
