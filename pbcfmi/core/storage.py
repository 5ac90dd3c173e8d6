"""Writing files so that a kill or a full disk leaves the old one whole."""

import atexit
import functools
import hashlib
import json
import os
import shutil
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import platformdirs

from pbcfmi.core.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield temporary
        sync(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace no file until all have been written, so that a full disk leaves the old set."""
    with ExitStack() as stack:
        for path, content in files.items():
            temporary = stack.enter_context(replacing(path))
            temporary.write_bytes(content)
            sync(temporary)


def write_tree(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files into a scratch folder. Nothing here is atomic."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_zip(path: Path | BinaryIO, entries: Mapping[str, bytes]) -> None:
    """Write an archive whose bytes depend on the entries alone."""
    with zipfile.ZipFile(path, "w") as archive:
        for name in sorted(entries):
            info = zipfile.ZipInfo(name)
            info.create_system, info.external_attr = 3, 0o100644 << 16
            archive.writestr(info, entries[name], zipfile.ZIP_DEFLATED)


def sha256(path: Path, text: bool = False) -> str:
    """Return a file's hash. As `text`, it is taken without its carriage returns."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block.replace(b"\r", b"") if text else block)
    return digest.hexdigest()


def json_bytes(data: Any, indent: int | None = 2) -> bytes:
    """Strict JSON, in which a number that is not finite becomes null."""
    finite = json.loads(json.dumps(data, default=str), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent).encode() + b"\n"


def sheet_text(text: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def output_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder and prove it writable, before any work that would be lost."""
    try:
        _make_writable(Path(path))
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {path}: {error.strerror}. Choose another with --out."
        ) from error
    return Path(path)


def cache_folder() -> Path:
    """Return the user's cache folder, or a temporary one where that is read-only."""
    folder = Path(os.environ.get("PBCFMI_CACHE") or platformdirs.user_cache_dir("pbcfmi"))
    try:
        _make_writable(folder)
    except OSError:
        return _process_folder()
    return folder.absolute()


def remembered(kind: str, causes: object, compute: Callable[[], Any]) -> Any:
    """Return what `compute` gives, as JSON has it. The cache keeps it for other processes.

    The `repr` of the causes must show all that it depends on, beside this package's code.
    """
    with np.printoptions(floatmode="unique", threshold=sys.maxsize):
        described = repr((_code_digest(), causes))
    if " at 0x" in described:  # an object's address says nothing about its contents
        return json.loads(json.dumps(compute()))
    key = hashlib.sha256(described.encode()).hexdigest()[:32]
    path = cache_folder() / kind / f"{key}.json"
    with suppress(OSError, ValueError):  # the entry is missing or damaged
        digest, text = path.read_text().split("\n", 1)
        if digest == hashlib.sha256(text.encode()).hexdigest():
            return json.loads(text)
    text = json.dumps(compute())
    with suppress(OSError):  # a full disk only costs time
        path.parent.mkdir(exist_ok=True)
        write_bytes(path, f"{hashlib.sha256(text.encode()).hexdigest()}\n{text}".encode())
    return json.loads(text)


@functools.cache
def _code_digest() -> str:
    """It changes with any module of this package, and with the libraries that compute for it."""
    modules = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = [metadata.version(name).encode() for name in ("numpy", "scipy", "sympy")]
    return hashlib.sha256(b"".join([*map(Path.read_bytes, modules), *versions])).hexdigest()


def _make_writable(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


@functools.cache
def _process_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="pbcfmi-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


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
