"""`pbcfmi setup`."""

import argparse
import os
import re
import subprocess
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.storage import cache_folder
from pbcfmi.modelica.library_paths import libraries_in, usual_folders
from pbcfmi.modelica.openmodelica import location
from pbcfmi.modelica.openmodelica.install import install


def setup(options: argparse.Namespace) -> None:
    if options.tool:
        _install(Path(options.prefix) if options.prefix else location.default_prefix())
        return
    if options.prefix:
        raise InputError("--prefix is for an install. Write `pbcfmi setup openmodelica --prefix`.")
    sections = {
        "Exporters": _exporters(),
        "Modelica libraries": _libraries(),
        "Extras": _extras(),
        "Cache": _cache(),
    }
    for heading, lines in sections.items():
        print(heading, *lines, sep="\n  ")


def _install(prefix: Path) -> None:
    omc = install(prefix)
    if not (version := _version(omc)):
        raise RunError(f"{omc} does not start. Delete {omc.parents[1]}, and install it again.")
    print(f"OpenModelica {version} is in {omc.parents[1]}.")
    if (installed := location.find_omc()) != omc:
        instead = f", and not {installed}" if installed else ""
        print(f"For pbcfmi to use it{instead}, set OPENMODELICAHOME to that folder.")


def _version(omc: Path) -> str:
    """Return an empty text if it does not run."""
    try:
        done = subprocess.run([omc, "--version"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    number = re.search(r"\d+(\.\d+)+", done.stdout)
    return number[0] if number and not done.returncode else ""


def _exporters() -> Iterator[str]:
    yield f"builtin: rumoca {metadata.version('rumoca')} and Zig {metadata.version('ziglang')}"
    if not (omc := location.find_omc()):
        yield f"openmodelica: not installed. {location.INSTALL_ADVICE}"
        return
    yield f"openmodelica: {_version(omc) or 'it does not start'}, at {omc}"
    if not location.find_ccache(omc):
        yield "With ccache on PATH, its builds after the first would be much faster."


def _libraries() -> Iterator[str]:
    yield "PBC: bundled"
    for library in (library for folder in usual_folders() for library in libraries_in(folder)):
        version = library.version(library.definitions())
        yield f"{library.name}: {version or 'no version'}, at {library.place}"


def _extras() -> Iterator[str]:
    packages: dict[str, list[str]] = {}
    for requirement in metadata.requires("pbcfmi") or ():
        match = re.fullmatch(r"([\w.-]+).*extra == ['\"](\w+)['\"]", requirement)
        if match and match[2] not in ("all", "dev"):
            packages.setdefault(match[2], []).append(match[1])
    for extra, names in packages.items():
        try:
            yield f"{extra}: {', '.join(f'{name} {metadata.version(name)}' for name in names)}"
        except metadata.PackageNotFoundError:
            yield f'{extra}: not installed. In the pbcfmi checkout, run: pip install ".[{extra}]"'


def _cache() -> Iterator[str]:
    folder = cache_folder()
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    size = sum(file.lstat().st_size for file in files)
    yield f"{folder}: {size / 1e6:.0f} MB, which it is safe to delete"
