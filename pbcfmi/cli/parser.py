"""The commands and their flags. It imports little, so that `--help` is quick."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.core.platforms import PLATFORMS

TEMPLATES = {
    "boost": "commands/new/templates/boost.toml",
    "buck": "commands/new/templates/buck.toml",
    "buck_boost": "commands/new/templates/buck-boost.toml",
    "interleaved_boost": "commands/new/templates/interleaved-boost.toml",
    "inverter": "scenario/bundled/inverter-power-step.toml",
    "grid_forming": "scenario/bundled/grid-forming-load-step.toml",
    "mmc": "scenario/bundled/mmc-power-step.toml",
    "vsc_hvdc": "scenario/bundled/hvdc-power-flow.toml",
    "dc_grid": "scenario/bundled/hvdc-three-terminal.toml",
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pbcfmi", description=(pbcfmi.__doc__ or "").partition("\n")[0], allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"pbcfmi {pbcfmi.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    bundled = ", ".join(
        sorted(p.stem for p in Path(pbcfmi.__file__).parent.glob("scenario/bundled/*.toml"))
    )
    many: dict[str, Any] = {"action": "append", "default": []}
    platforms = many | {
        "choices": (*PLATFORMS, "all"),
        "help": "may be repeated; default: this machine",
    }

    def command(name: str, text: str, *shared: str) -> Callable[..., Any]:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=name)
        if "scenario" in shared:
            sub.add_argument("scenario", metavar="SCENARIO", help=f"a file, or one of: {bundled}")
            sub.add_argument(
                "--set", **many, metavar="KEY=VALUE", help="change a key, as in controller.K_P=1e-5"
            )
        if "scenario" in shared or name == "build":
            sub.add_argument(
                "--library",
                **many,
                metavar="FOLDER",
                help="a Modelica library, or a folder of them",
            )
        if "exporter" in shared:
            choices = ("auto", "openmodelica", "builtin")
            sub.add_argument(
                "--exporter",
                choices=choices,
                default="auto",
                help="auto tries OpenModelica if it is installed, and then the built-in one",
            )
        return sub.add_argument

    add = command(
        "run", "co-simulate a scenario, or the FMUs of an SSP file", "scenario", "exporter"
    )
    add("--out", metavar="DIR", help="default: results/NAME")
    add("--no-compare", action="store_true", help="check neither the plant nor the loop")
    add("--no-plot", action="store_true", help="draw no signals.png")
    add("--strict", action="store_true", help="exit with 1 if the run does not pass")
    add("--details", action="store_true", help="also each check that has passed, and the caveats")
    add("--report", action="store_true", help="also write report.html, for a design review")
    add("--format", **many, choices=("parquet", "mat"), help="also write the logs in this format")

    add = command("build", "export plants as FMUs", "exporter")
    add(
        "model",
        nargs="*",
        metavar="MODEL",
        help="a bundled plant, a .mo file, PACKAGE:Class, a netlist or a scenario",
    )
    add("--out", default="fmus", metavar="DIR", help="default: fmus")
    add("--fmi", type=int, choices=(2, 3), default=2, help="the FMI version; default: 2")
    add("--platform", **platforms)

    add = command(
        "check", "say where the loop settles and how stable it is, without a run", "scenario"
    )
    add(
        "--details",
        action="store_true",
        help="also each table in full, the proofs' terms, the equations, and the caveats",
    )
    add("--limit", **many, metavar="KEY=LOW:HIGH", help="find the value at which stability is lost")
    add("--json", action="store_true", help="print JSON and nothing else")
    add("--strict", action="store_true", help="exit with 1 if it is unstable or misses the spec")

    add = command("response", "draw the loop's frequency responses", "scenario", "exporter")
    add("--from", dest="source", metavar="INPUT", help="a plant input, NAME_ref or CONTROL_added")
    add("--to", dest="signal", metavar="SIGNAL", help="a state, an output or a control")
    add("--port", metavar="NAME", help="the impedance at a converter, or at an input of the plant")
    add("--time", metavar="TIME", help="at which inputs are frozen; default: the start")
    add("--measure", action="store_true", help="add points from sines injected in co-simulation")
    add("--against", metavar="FILE", help="a measured loop gain or impedance, to draw over it")
    add("--at", metavar="SIGNAL", help="where that loop was opened; default: the regulated sensor")
    add("--trace", metavar="TEXT", help="a part of its title, if that file has several")
    add("--out", metavar="DIR", help="default: results/NAME-response")

    add = command("region", "draw the region of attraction", "scenario", "exporter")
    add("--plane", nargs=2, required=True, metavar=("A", "B"), help="two states, as in i_L v_C")
    add("--window", **many, metavar="STATE=LOW:HIGH", help="default: around the steady state")
    add("--count", type=int, default=17, metavar="N", help="starts on each axis; default: 17")
    add("--out", metavar="DIR", help="default: results/NAME-region")

    add = command("compare", "overlay designs and measurements, with their figures", "exporter")
    add("items", nargs="+", metavar="ITEM", help="a scenario, a result folder or a measured file")
    add("--set", **many, metavar="KEY=VALUE", help="change a key in every scenario")
    add(
        "--band", default="1%", metavar="SHARE", help="of the set-point, to settle in; default: 1%%"
    )
    add("--label", **many, metavar="TEXT", help="one for each item, in their order")
    add("--column", **many, metavar="SIGNAL=COLUMN", help="in measured files, as in v_C=CH1")
    add("--scale", **many, metavar="SIGNAL=FACTOR", help="of a probe, as in i_L=10")
    add("--shift", default="0", metavar="TIME", help="added to the times in measured files")
    add("--time-column", metavar="COLUMN", help="in measured files, if it is not found")
    add("--decimal", choices=(".", ","), metavar="MARK", help="in measured files, if in doubt")
    add("--out", default="results/compare", metavar="DIR", help="default: results/compare")

    add = command("sweep", "run a scenario for many values", "scenario", "exporter")
    spec = "V1,V2,…, lin:FROM:TO:COUNT, log:FROM:TO:COUNT, or to draw: uniform:10%%, normal:5%%"
    add("--vary", **many, required=True, metavar="KEY=VALUES", help=spec)
    add("--samples", type=int, default=100, metavar="N", help="Monte Carlo draws; default: 100")
    add("--seed", type=int, default=0, metavar="N", help="of the draws")
    add(
        "--out",
        metavar="DIR",
        help="default: results/NAME-sweep; finished cases in it are not run again",
    )
    add("--waveforms", action="store_true", help="keep each case's log, and draw their envelope")
    add("--workers", type=int, metavar="N", help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = command("tune", "search for gains that meet the spec", "scenario", "exporter")
    add(
        "--range",
        **many,
        metavar="KEY=LOW:HIGH",
        help="an uncertain input or parameter, as in plant.i_0=14:40",
    )
    add(
        "--max-deviation",
        metavar="SIZE",
        help="from the set-point in the steady state, as in 2%% or 5V",
    )
    add("--max-current", metavar="CURRENT", help="the largest peak, as in 110A")
    add("--max-noise", metavar="RMS", help="of a control under the sensors' noise, as in 0.01")
    add("--shapes", action="store_true", help="choose the shape of the saturation w too")
    add("--step", metavar="TIME", help="the sample time; default: the scenario's")
    add("--seed", type=int, default=0, metavar="N", help="of the search")
    add("--out", metavar="FILE", help="default: NAME-tuned.toml")

    add = command(
        "export", "write the controller or the loop for other tools", "scenario", "exporter"
    )
    add(
        "--as",
        dest="kind",
        choices=("ssp", "fmu", "c"),
        default="ssp",
        help="the whole loop as SSP (the default), or the controller as an FMU or as C",
    )
    add("--out", required=True, metavar="PATH", help="a file; for C, a folder")
    add(
        "--arithmetic",
        choices=("float64", "float32", "q31", "q15"),
        help="for C; q31 and q15 are fixed point, for a linear controller; default: float64",
    )
    add("--float32", action="store_true", help="the same as --arithmetic float32")
    add(
        "--constant-settings",
        "--fixed",
        action="store_true",
        help="for C: read the settings at init only, for the shortest step",
    )
    add("--fmi", type=int, choices=(2, 3), default=2, help="for an FMU: the version; default: 2")
    add("--platform", **platforms)

    add = command("setup", "list what is installed, or install OpenModelica")
    add("tool", nargs="?", choices=("openmodelica",), help="download this from conda-forge")
    add("--prefix", metavar="DIR", help="install into this folder; default: your data folder")

    add = command("new", "write a commented scenario to edit")
    add("name", metavar="NAME", help="a netlist, a schematic or a .mo file; or else any name")
    add("--plant", choices=tuple(TEMPLATES), help="for a plain name; default: boost")
    return parser
