"""`pbcfmi new`: a commented scenario to edit."""

import argparse
from importlib import resources
from pathlib import Path

from pbcfmi.cli.parser import TEMPLATES
from pbcfmi.core.errors import InputError
from pbcfmi.core.storage import output_folder, write_bytes


def main(options: argparse.Namespace) -> None:
    print(f"Wrote {new(options.name, options.plant)}. Edit it, then give it to `pbcfmi run`.")


def new(name: str, plant: str) -> Path:
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name, or remove it.")
    output_folder(path.parent)
    write_bytes(path, resources.files("pbcfmi.scenario").joinpath(TEMPLATES[plant]).read_bytes())
    return path
