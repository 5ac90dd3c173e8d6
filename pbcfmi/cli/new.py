"""`pbcfmi new`: a commented scenario to edit."""

import argparse
import re
from importlib import resources
from pathlib import Path

from pbcfmi.circuits import SUFFIXES
from pbcfmi.cli.parser import TEMPLATES
from pbcfmi.core.errors import InputError
from pbcfmi.core.storage import output_folder, write_bytes


def new(options: argparse.Namespace) -> None:
    file = Path(re.sub(r"(?i)(?<=\.mo):[\w.]+$", "", options.name))
    if file.suffix.lower() in (*SUFFIXES, ".kicad_sch", ".mo") and not options.plant:
        _from_a_file(options.name, _unused(Path(f"{file.stem}.toml")))
    else:
        path = _from_a_template(options.name, options.plant or "boost")
        print(f"Wrote {path}. Edit it, then give it to `pbcfmi run`.")


def _from_a_template(name: str, plant: str) -> Path:
    path = _unused(Path(name if name.lower().endswith(".toml") else f"{name}.toml"))
    output_folder(path.parent)
    write_bytes(path, resources.files("pbcfmi").joinpath(TEMPLATES[plant]).read_bytes())
    return path


def _from_a_file(given: str, path: Path) -> None:
    # A template is written sooner without these imports.
    from pbcfmi.commands.new.draft import GUESS, MISSING
    from pbcfmi.commands.new.new import drafted

    draft, obstacle = drafted(given, str(path))
    write_bytes(path, draft.text.encode())
    guesses, missing = (
        "".join(f"\n  {entry.dotted_key}: {entry.comment}" for entry in draft.marked(mark))
        for mark in (GUESS, MISSING)
    )
    print(f"Wrote {path}. Check these guesses, which are marked in it:{guesses}", flush=True)
    if missing:
        raise InputError(f'{path} needs a value in place of each "?":{missing}')
    if obstacle:
        raise InputError(f"{path} does not yet work: {obstacle}")


def _unused(path: Path) -> Path:
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name, or remove it.")
    return path
