#!/usr/bin/env python3
"""Time pbcfmi beside other masters, and print the tables of docs/validation.md.

Needs the `dev` extra on Linux, libtbb12 for ecos, ngspice, and `pbcfmi setup openmodelica`.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from benchmarks import circuits, commands, sizes, systems
from benchmarks.loops import Contenders, Outcome

SECTIONS = {
    "command": commands.whole_command,
    "answering": commands.answering,
    "comparison": commands.comparison,
    "first": commands.first_run,
    "growth": commands.growth,
    "sweep": commands.sweep,
    "waiting": commands.waiting,
    "grid": commands.grid,
    "openmodelica": commands.openmodelica,
    "circuit": circuits.switched_boost,
    "periodic": circuits.steady_state,
    "size": sizes.large_circuits,
    "systems": systems.many_converters,
}


def race(plant: str, cases: dict[str, Callable[[], Outcome]], repeats: int) -> dict[str, float]:
    """In turns, so that a busy moment slows all alike. Each keeps its best."""
    best: dict[str, float] = {}
    agreed = None
    for _ in range(repeats):
        for name, case in cases.items():
            seconds, state = case()
            best[name], agreed = min(seconds, best.get(name, seconds)), agreed or state
            if not np.allclose(state, agreed, rtol=1e-5, atol=1e-3):
                raise SystemExit(f"{name} ends at {state}, but the first at {agreed}")
    print(f"\n| {plant} | µs per step | speed over the FMPy loop |\n|---|--:|--:|")
    for name, seconds in best.items():
        print(f"| {name} | {seconds * 1e6:.3g} | {best['FMPy loop'] / seconds:.3g} |")
    return best


def loops(folder: Path, steps: int, repeats: int) -> list[commands.Row]:
    contenders = Contenders(folder, steps)
    boost = race("boost", contenders.boost_cases(), repeats)
    hvdc = race("HVDC", contenders.hvdc_cases(), repeats)
    fmpy, explicit = boost["FMPy loop"], boost["pbcfmi, explicit"]
    exchange = boost["pbcfmi, explicit with noise, Model Exchange"]
    return [
        ("speed of explicit sampling over the FMPy loop", fmpy / explicit),
        ("speed of explicit sampling over ecos", boost["ecos"] / explicit),
        ("time of explicit sampling over the C loop", explicit / boost["C loop"]),
        ("the same, centred", boost["pbcfmi, centred"] / boost["C loop"]),
        (
            "speed of implicit sampling over the FMPy loop, boost",
            fmpy / boost["pbcfmi, implicit"],
        ),
        ("the same, HVDC", hvdc["FMPy loop"] / hvdc["pbcfmi, implicit"]),
        (
            "speed of a plain Python slave over the FMPy loop",
            fmpy / boost["pbcfmi, plain Python slave"],
        ),
        (
            "time of the plant check over an implicit step",
            boost["the plant check alone"] / boost["pbcfmi, implicit"],
        ),
        (
            "time of Model Exchange over Co-Simulation",
            exchange / boost["pbcfmi, explicit with noise"],
        ),
        (
            "speed of Model Exchange over FMPy's",
            boost["FMPy loop, Model Exchange with CVODE"] / exchange,
        ),
    ]


def show(rows: Iterable[commands.Row]) -> None:
    for what, ratio in rows:
        print(f"| {what} | {ratio:.3g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=["loops", *SECTIONS])
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    chosen = options.only or ["loops", *SECTIONS]
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
        rows = loops(Path(folder), options.steps, options.repeats) if "loops" in chosen else []
        print("\n| ratio | measured |\n|---|--:|")
        show(rows)
        for name, section in SECTIONS.items():
            if name in chosen:
                show(section(Path(folder)))


if __name__ == "__main__":
    main()
