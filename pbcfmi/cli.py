"""The command line. Each command imports what it needs, so that `--help` is quick."""

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.errors import InputError, RunError
from pbcfmi.platforms import PLATFORMS

_log = logging.getLogger("pbcfmi")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit 0: done; 1: the work failed; 2: bad input; 130: interrupted."""
    options = _parser().parse_args(arguments)
    _set_up_process()
    try:
        return options.action(options) or 0
    except InputError as error:
        _log.error("%s", error)
        return 2
    except RunError as error:
        _log.error("%s", error)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        _log.error(
            "%s%s. Free some space, or choose another folder.", error.strerror or error, place
        )
    except KeyboardInterrupt as error:
        _log.error("%s", str(error) or "interrupted.")
        return 130
    return 1


def _run(options: argparse.Namespace) -> int:
    out = options.out or Path("results", Path(options.scenario).stem)
    result = pbcfmi.run(
        **_shared(options),
        out=out,
        exporter=options.exporter,
        compare=not options.no_compare,
        plot=not options.no_plot,
        report=options.report,
        formats=options.format,
    )
    print(result)
    print(f"Wrote {', '.join(result.summary['files'])} and summary.json to {out}", end=" ")
    print(f"(FMU: {result.summary['fmu']['exporter']}).")
    return int(options.strict and result.passed is False)


def _build(options: argparse.Namespace) -> None:
    pbcfmi.build(
        *options.model,
        out=options.out,
        exporter=options.exporter,
        fmi=options.fmi,
        platforms=options.platform,
        libraries=options.library,
    )


def _check(options: argparse.Namespace) -> None:
    from pbcfmi.commands.check import describe, findings
    from pbcfmi.scenario.scenario import read_scenario
    from pbcfmi.storage import json_bytes

    scenario = read_scenario(*_shared(options).values())
    found = findings(scenario)
    print(json_bytes(found).decode().rstrip() if options.json else describe(scenario, found))


def _sweep(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-sweep")
    table = pbcfmi.sweep(
        **_shared(options),
        vary=_pairs(options.vary, "--vary", "controller.K_P=1e-6,1e-5"),
        out=out,
        samples=options.samples,
        seed=options.seed,
        workers=options.workers,
        scheduler=options.scheduler,
        exporter=options.exporter,
    )
    failed = int((table["status"] != "ok").sum())
    print(
        table.drop(columns="message").to_string(
            index=False, max_rows=30, na_rep="-", float_format="{:.4g}".format
        )
    )
    print(f"{len(table)} cases, {failed} failed. Wrote sweep.csv to {out}.")


def _tune(options: argparse.Namespace) -> None:
    out = options.out or f"{Path(options.scenario).stem}-tuned.toml"
    found = pbcfmi.tune(
        **_shared(options),
        ranges=_pairs(options.range, "--range", "plant.i_0=14:40"),
        max_deviation=options.max_deviation,
        max_current=options.max_current,
        step=options.step,
        seed=options.seed,
        out=out,
        exporter=options.exporter,
    )
    from pbcfmi.commands.tune import describe

    print(f"{describe(found)}\nWrote {out}.")


def _export(options: argparse.Namespace) -> None:
    path = pbcfmi.export_ssp(**_shared(options), out=options.out, exporter=options.exporter)
    print(f"Wrote {path}.")


def _new(options: argparse.Namespace) -> None:
    from pbcfmi.commands.new import new

    print(f"Wrote {new(options.name)}. Edit it, then give it to `pbcfmi run`.")


def _shared(options: argparse.Namespace) -> dict[str, Any]:
    from pbcfmi.scenario.tables import open_document, parse_value

    pairs = _pairs(options.set, "--set", "controller.K_P=1e-5")
    changes = {key: parse_value(text) for key, text in pairs.items()}
    if options.library:
        document = open_document(options.scenario).changed(changes).with_libraries(options.library)
        if isinstance(plant := document.table.get("plant"), dict):
            changes["plant.libraries"] = plant["libraries"]
    return {"scenario": options.scenario, "set": changes}


def _pairs(items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    for item in (item for item in items if "=" not in item):
        raise InputError(f"{flag} {item}: has no '='. Write it as {flag} {example}.")
    return {key.strip(): text for key, _, text in (item.partition("=") for item in items)}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pbcfmi", description=(pbcfmi.__doc__ or "").partition("\n")[0], allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"pbcfmi {pbcfmi.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    bundled = ", ".join(
        sorted(p.stem for p in Path(__file__).parent.glob("scenario/bundled/*.toml"))
    )
    many: dict[str, Any] = {"action": "append", "default": []}

    def command(
        name: str, action: Callable[..., Any], text: str, *shared: str
    ) -> Callable[..., Any]:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(action=action)
        if "scenario" in shared:
            sub.add_argument("scenario", metavar="SCENARIO", help=f"a file, or one of: {bundled}")
            sub.add_argument(
                "--set", **many, metavar="KEY=VALUE", help="change a key, as in controller.K_P=1e-5"
            )
        if shared:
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
                help="auto takes OpenModelica if it is installed",
            )
        return sub.add_argument

    add = command(
        "run", _run, "co-simulate, and compare with the averaged model", "scenario", "exporter"
    )
    add("--out", metavar="DIR", help="default: results/NAME")
    add("--no-compare", action="store_true", help="solve no reference")
    add("--no-plot", action="store_true", help="draw no signals.png")
    add("--strict", action="store_true", help="exit with 1 if the comparison fails")
    add("--report", action="store_true", help="also write report.html")
    add("--format", **many, choices=("parquet", "mat"), help="also write the logs in this format")

    add = command("build", _build, "export plants as FMUs", "exporter")
    add(
        "model",
        nargs="*",
        metavar="MODEL",
        help="a bundled plant, a .mo file, PACKAGE:Class or a scenario",
    )
    add("--out", default="fmus", metavar="DIR", help="default: fmus")
    add("--fmi", type=int, choices=(2, 3), default=2, help="the FMI version; default: 2")
    add(
        "--platform",
        **many,
        choices=(*PLATFORMS, "all"),
        help="may be repeated; default: this machine",
    )

    add = command(
        "check", _check, "find equilibria and stability certificates, without a run", "scenario"
    )
    add("--json", action="store_true", help="print JSON and nothing else")

    add = command("sweep", _sweep, "run a scenario for many values", "scenario", "exporter")
    spec = "V1,V2,…, lin:FROM:TO:COUNT, log:FROM:TO:COUNT, or to draw: uniform:10%%, normal:5%%"
    add("--vary", **many, required=True, metavar="KEY=VALUES", help=spec)
    add("--samples", type=int, default=100, metavar="N", help="Monte Carlo draws; default: 100")
    add("--seed", type=int, default=0, metavar="N", help="of the draws")
    add(
        "--out",
        metavar="DIR",
        help="default: results/NAME-sweep; finished cases in it are not run again",
    )
    add("--workers", type=int, metavar="N", help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = command("tune", _tune, "search for the fastest certified gains", "scenario", "exporter")
    add(
        "--range",
        **many,
        required=True,
        metavar="KEY=LOW:HIGH",
        help="an uncertain input, as in plant.i_0=14:40",
    )
    add("--max-deviation", metavar="SIZE", help="from the set-point at rest, as in 2%% or 5V")
    add("--max-current", metavar="CURRENT", help="the largest peak, as in 110A")
    add("--step", metavar="TIME", help="the sample time; default: the scenario's")
    add("--seed", type=int, default=0, metavar="N", help="of the search")
    add("--out", metavar="FILE", help="default: NAME-tuned.toml")

    add = command(
        "export",
        _export,
        "write a scenario as an SSP system for other tools",
        "scenario",
        "exporter",
    )
    add("--out", required=True, metavar="FILE.ssp")

    command("new", _new, "write a commented scenario to edit")("name", metavar="NAME")
    return parser


class _Notes(logging.Handler):
    """On standard error, so that standard output stays the command's result."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        print(level + record.getMessage(), file=sys.stderr, flush=True)


def _set_up_process() -> None:
    if not any(isinstance(handler, _Notes) for handler in _log.handlers):
        _log.addHandler(_Notes())
    _log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no γ
            stream.reconfigure(errors="replace")
    # The matrices are small, and idle BLAS threads only take cores from other work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A command is short, and searching the libraries' objects for garbage takes a tenth of it.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _as_interrupt)


def _as_interrupt(number: int, frame: Any) -> None:
    """A polite kill ends a run as Ctrl-C does, keeping the log."""
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(number, frame)
