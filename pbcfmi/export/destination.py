"""Where an export may write. It replaces earlier exports, and never a file of another kind."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

from pbcfmi.core.errors import InputError


def check_archive(path: Path, suffix: str) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out a file name that ends in {suffix}.")
    is_other = path.is_file() and path.stat().st_size and not zipfile.is_zipfile(path)
    if is_other and path.suffix.lower() != suffix:
        raise InputError(f"{path} would be lost. Give --out a name that ends in {suffix}.")


def check_sources(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_file() and b"written by pbcfmi" not in path.read_bytes().lower():
            raise InputError(f"{path} is no export, and would be lost. Choose another --out.")
