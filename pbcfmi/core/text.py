"""Reading text files however they were saved."""

import codecs
import contextlib
import re
from pathlib import Path

from pbcfmi.core.errors import InputError, logger

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


def read_text(path: Path, limit: int, stray_nuls: bool = False) -> str:
    """Return the text of a file, with "\\n" for its line ends.

    With `stray_nuls`, the NUL bytes that a logger leaves between its lines or cells are dropped.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > limit:
        raise InputError(f"{path.name} is past the limit of {limit:,} bytes. Shorten it.")
    text = decoded(raw)
    if text is None or ("\0" in text and (not stray_nuls or _BINARY.search(text))):
        raise InputError(
            f"{path.name} is not a text file in a known encoding. Save it as UTF-8 text."
        )
    return _without_nuls(text, path.name) if "\0" in text else text


def decoded(raw: bytes) -> str | None:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. Return None for anything else."""
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    # In UTF-16, every second byte of plain text is 0.
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if not encodings and abs(even - odd) > len(raw[:200]) / 4:
        encodings = ["utf-16-le" if odd > even else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\n", "\n").replace("\r", "\n")
    return None


def _without_nuls(text: str, name: str) -> str:
    def line_of(offset: int) -> int:
        return text.count("\n", 0, offset) + 1

    if inside := re.search(r"[\d.]\0+[\d.]", text):
        raise InputError(
            f"{name}: line {line_of(inside.start())} has NUL bytes inside a number, so the logger "
            "may have lost digits there. Correct or remove that line."
        )
    logger.warning(
        "%s: NUL bytes were skipped, first in line %d. Check that the logger lost nothing there.",
        *(name, line_of(text.index("\0"))),
    )
    return text.replace("\0", "")
