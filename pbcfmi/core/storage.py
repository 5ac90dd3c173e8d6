"""Writing files so that a kill or a full disk leaves the old one whole."""

import atexit
import functools
import hashlib
import json
import os
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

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
    """For scratch folders: nothing here is atomic."""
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
    """Of a file; as `text`, without its carriage returns."""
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
    """For a CSV cell: with an apostrophe in front if a spreadsheet would take it for a formula."""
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
    """The user's cache folder, or one that lasts for this process where that is read-only."""
    folder = Path(os.environ.get("PBCFMI_CACHE") or platformdirs.user_cache_dir("pbcfmi"))
    try:
        _make_writable(folder)
    except OSError:
        return _process_folder()
    return folder.absolute()


def _make_writable(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


@functools.cache
def _process_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="pbcfmi-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
