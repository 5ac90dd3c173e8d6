"""`pbcfmi export`."""

import argparse
import logging
from pathlib import Path

import pbcfmi
from pbcfmi.cli.options import scenario_and_changes
from pbcfmi.core.errors import InputError

_SUFFIXES = {"ssp": (".ssp",), "fmu": (".fmu",), "c": ("", ".c", ".h")}


def main(options: argparse.Namespace) -> None:
    _check_flags(options)
    given = scenario_and_changes(options) | {"out": options.out, "exporter": options.exporter}
    if options.kind == "c":
        paths, proof = pbcfmi.export_c(**given, float32=options.float32, fixed=options.fixed)
        print(proof)
    elif options.kind == "fmu":
        paths = pbcfmi.export_fmu(**given, fmi=options.fmi, platforms=options.platform)
    else:
        paths = [pbcfmi.export_ssp(**given, platforms=options.platform)]
    print(f"Wrote {', '.join(map(str, paths))}.")


def _check_flags(options: argparse.Namespace) -> None:
    kind, suffix = options.kind, Path(options.out).suffix.lower()
    for flag in ("float32", "fixed"):
        if getattr(options, flag) and kind != "c":
            raise InputError(f"--{flag} is for C. Add --as c, or remove it.")
    if options.fmi != 2 and kind != "fmu":
        raise InputError("--fmi is for a controller's FMU. Add --as fmu, or remove it.")
    if options.platform and kind == "c":
        raise InputError("--platform is for binaries, and C is source. Remove it.")
    if suffix not in _SUFFIXES[kind]:
        meant = [
            f" Did you mean --as {k}?" for k, own in _SUFFIXES.items() if suffix and suffix in own
        ]
        usual = "a folder" if kind == "c" else f"a file that ends in .{kind}"
        logging.getLogger("pbcfmi").warning(
            "--as %s writes %s, and --out is %s.%s", kind, usual, options.out, "".join(meant)
        )
