"""The commands that only call their function and print its result. Each imports what it needs."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pbcfmi
from pbcfmi.core.errors import InputError, about, logger
from pbcfmi.core.units import show, to_si
from pbcfmi.scenario.document import open_document, parse_value

_SUFFIXES = {"ssp": (".ssp",), "fmu": (".fmu",), "c": ("", ".c", ".h")}
_FOR_C = ("arithmetic", "float32", "constant_settings")


def run(options: argparse.Namespace) -> int:
    out = options.out or Path("results", Path(options.scenario).stem)
    result = pbcfmi.run(
        **scenario_and_changes(options),
        out=out,
        exporter=options.exporter,
        compare=not options.no_compare,
        plot=not options.no_plot,
        report=options.report,
        formats=options.format,
    )
    print(result if options.details else result._brief())
    print(f"Wrote {', '.join(result.summary['files'])} and summary.json to {out}", end=" ")
    print(f"(FMU: {result.summary['fmu']['exporter']}).")
    if options.strict and result.passed is None:
        print("--strict exits with 0 because no check failed, but nothing has evaluated the loop.")
    return int(options.strict and result.passed is False)


def build(options: argparse.Namespace) -> None:
    pbcfmi.build(
        *options.model,
        out=options.out,
        exporter=options.exporter,
        fmi=options.fmi,
        platforms=options.platform,
        libraries=options.library,
    )


def response(options: argparse.Namespace) -> None:
    from pbcfmi.results import tables

    out = options.out or Path("results", f"{Path(options.scenario).stem}-response")
    written = pbcfmi.response(
        **scenario_and_changes(options),
        out=out,
        source=options.source,
        signal=options.signal,
        time=options.time,
        measure=options.measure,
        port=options.port,
        against=options.against,
        at=options.at,
        trace=options.trace,
        exporter=options.exporter,
    )
    if written.model == "measured":
        print("The loop gain was measured by injected sines.")
    else:
        print(f"The responses are those of the {written.model} model.")
    if written.not_passive is not None:
        bands = (f"from {show(a, 'Hz', 3)} to {show(b, 'Hz', 3)}" for a, b in written.not_passive)
        low, high = (show(f, "Hz", 3) for f in written.table["frequency"].iloc[[0, -1]])
        how = f"is not passive {', and '.join(bands)}" if written.not_passive else "is passive"
        print(f"Between {low} and {high}, the converter {how}.")
    elif written.margins and not written.against:
        print(tables.as_text([tables.MARGINS, tables.margin_cells(written.margins)]))
    if written.against:
        print(_beside_a_file(written.margins, written.against))
    if written.distance:
        print(
            "The measured points are within {:.2g} dB and {:.2g}° of the lines.".format(
                *written.distance
            )
        )
    print(f"Wrote {', '.join(written.files)} to {out}.")


def _beside_a_file(predicted: Any, file: Mapping[str, Any]) -> str:
    from pbcfmi.results import tables

    sign = ", with its sign reversed" * file["is_inverted"]
    lines = [
        f"The file was taken as: {file['line']}{sign}.",
        "Its median difference from the prediction is {:.2g} dB and {:.2g}°.".format(
            *file["distance"]
        ),
    ]
    if file["margins"]:
        measured = [
            c.replace("no limit", "not in the file") for c in tables.margin_cells(file["margins"])
        ]
        ours = tables.margin_cells(predicted) if predicted else ["none"] * 4
        rows = [["", *tables.MARGINS[:4]], ["predicted", *ours[:4]], ["measured", *measured[:4]]]
        lines.append(tables.as_text(rows))
    return "\n".join(lines)


def compare(options: argparse.Namespace) -> None:
    from pbcfmi.commands.compare.compare import PICTURE, TABLE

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
        labels=options.label or None,
    )
    print(f"{comparison}\n\nWrote {TABLE}, {PICTURE} to {options.out}.")


def _title_or_number(text: str) -> str | int:
    return int(text) if text.isdecimal() else text.strip('"')


def sweep(options: argparse.Namespace) -> None:
    from pbcfmi.commands.sweep.sweep import swept

    out = options.out or Path("results", f"{Path(options.scenario).stem}-sweep")
    summary = swept(
        **scenario_and_changes(options),
        vary=pairs(options.vary, "--vary", "controller.K_P=1e-6,1e-5"),
        out=out,
        samples=options.samples,
        seed=options.seed,
        workers=options.workers,
        scheduler=options.scheduler,
        exporter=options.exporter,
        waveforms=options.waveforms,
    )
    more = ", envelope.png and the waveforms" if options.waveforms else ""
    print(f"{summary}\nWrote sweep.csv{', ' if more else ' and '}sweep.png{more} to {out}.")


def region(options: argparse.Namespace) -> None:
    out = options.out or Path("results", f"{Path(options.scenario).stem}-region")
    attraction = pbcfmi.region(
        **scenario_and_changes(options),
        plane=options.plane,
        window=pairs(options.window, "--window", "v_C=100:600"),
        count=options.count,
        out=out,
        exporter=options.exporter,
    )
    print(f"{attraction}\nWrote region.csv and region.png to {out}.")


def export(options: argparse.Namespace) -> None:
    _check_flags(options)
    given = scenario_and_changes(options) | {"out": options.out, "exporter": options.exporter}
    if options.kind == "c":
        paths, proof = pbcfmi.export_c(**given, **{key: getattr(options, key) for key in _FOR_C})
        print(proof)
    elif options.kind == "fmu":
        paths = pbcfmi.export_fmu(**given, fmi=options.fmi, platforms=options.platform)
    else:
        paths = [pbcfmi.export_ssp(**given, platforms=options.platform)]
    print(f"Wrote {', '.join(map(str, paths))}.")


def _check_flags(options: argparse.Namespace) -> None:
    kind, suffix = options.kind, Path(options.out).suffix.lower()
    for key in _FOR_C:
        if getattr(options, key) and kind != "c":
            raise InputError(f"--{key.replace('_', '-')} is for C. Add --as c, or remove it.")
    if options.fmi != 2 and kind != "fmu":
        raise InputError("--fmi is for a controller's FMU. Add --as fmu, or remove it.")
    if options.platform and kind == "c":
        raise InputError("--platform is for binaries, and C is source. Remove it.")
    if suffix not in _SUFFIXES[kind]:
        meant = [
            f" Did you mean --as {k}?"
            for k, endings in _SUFFIXES.items()
            if suffix and suffix in endings
        ]
        usual = "a folder" if kind == "c" else f"a file that ends in .{kind}"
        logger.warning(
            "--as %s writes %s, and --out is %s.%s", kind, usual, options.out, "".join(meant)
        )


def scenario_and_changes(options: argparse.Namespace) -> dict[str, Any]:
    changes = read_changes(options)
    if options.library:
        document = open_document(options.scenario).changed(changes).with_libraries(options.library)
        if isinstance(plant := document.table.get("plant"), dict):
            changes["plant.libraries"] = plant["libraries"]
    return {"scenario": options.scenario, "set": changes}


def read_changes(options: argparse.Namespace) -> dict[str, Any]:
    given = pairs(options.set, "--set", "controller.K_P=1e-5")
    return {key: parse_value(text) for key, text in given.items()}


def pairs(items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag} {item}: has no '='. Write it as {flag} {example}.")
    return {key.strip(): text for key, _, text in (item.partition("=") for item in items)}
