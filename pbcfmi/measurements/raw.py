"""SPICE's .raw files, binary or text, as ngspice, LTspice, QSPICE and Xyce write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pbcfmi.core import limits
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.measurements.sheet import MissingColumnError, Name

_SUFFIXES = (".raw", ".qraw")
_DAMAGED = "is damaged, or no .raw file of SPICE. Run the simulation to its end again."


@dataclass(frozen=True)
class Analysis:
    """The result of one analysis. Its first column is the time or the frequency."""

    names: list[str]
    kinds: list[str]
    """Such as "time", "voltage" and "device_current"."""
    columns: Array

    def unit(self, place: int) -> str:
        kind = self.kinds[place]
        return "V" if "voltage" in kind else "A" if "current" in kind else ""

    def place_of(self, name: Name) -> int:
        """A netlist's signals also go by their names here: v_out for V(out), i_l1 for I(L1)."""
        if isinstance(name, int):
            if not 1 < name <= len(self.names):
                raise InputError(f"has no signal {name}. Count its {len(self.names)} from 1.")
            return name - 1
        ours = re.fullmatch(r"([vi])_(.+)", name.lower())
        others = [f"{ours[1]}({ours[2]})", ours[2] + "#branch" * (ours[1] == "i")] if ours else []
        folded = [each.lower() for each in self.names]
        for spelling in (name.lower(), *others):
            if spelling in folded[1:]:
                return folded.index(spelling, 1)
        raise MissingColumnError(f"has no signal '{name}'. {suggest(name, self.names[1:])}")


def is_raw(path: Path) -> bool:
    """Some loggers give a table this suffix too, so its first word decides."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"title:" in file.read(32).replace(b"\0", b"").lower()


def read_raw(path: Path, over: str) -> Analysis:
    """Return the one analysis that is over "time" or over "frequency"."""
    if path.stat().st_size > limits.RAW_BYTES:
        raise InputError(f"is past the limit of {limits.RAW_BYTES:,} bytes. Save fewer signals.")
    try:
        analyses = [each for each in _analyses(path.read_bytes()) if each.kinds[0] == over]
    except InputError:
        raise
    except (ValueError, KeyError, IndexError):
        raise InputError(_DAMAGED) from None
    if len(analyses) != 1:
        command = {"time": ".tran", "frequency": ".ac"}[over]
        raise InputError(f"holds {len(analyses)} results of {command}. Save one.")
    (analysis,) = analyses
    if (np.diff(analysis.columns[0].real) < 0).any():
        raise InputError("holds several runs, as .step gives. Simulate one step alone.")
    return analysis


def _analyses(content: bytes) -> Iterator[Analysis]:
    encoding = "utf-16-le" if b"\0" in content[:4] else "latin-1"
    marks = (f"\n{word}:{end}" for word in ("Binary", "Values") for end in ("\n", "\r\n"))
    start_of_data = re.compile(b"|".join(re.escape(mark.encode(encoding)) for mark in marks))
    while content.strip(b"\0\r\n\t "):
        if not (found := start_of_data.search(content)):
            raise InputError(_DAMAGED)
        head, content = content[: found.start()].decode(encoding), content[found.end() :]
        keys, listed = re.split(r"(?m)^Variables:", head, maxsplit=1)
        fields = {k.lower(): v.strip() for k, v in re.findall(r"(?m)^([\w. ]+):(.*)", keys)}
        variables = [line.strip().split("\t") for line in listed.strip().splitlines()]
        variables = [row if row[2:] else row[0].split() for row in variables]
        shape = int(fields["no. points"]), int(fields["no. variables"])
        if len(variables) != shape[1] or not shape[0]:
            raise InputError(_DAMAGED)
        if "B" in found[0].decode(encoding):
            columns, content = _binary(content, shape, fields, encoding)
        else:
            text, title, rest = content.decode(encoding).partition("Title:")
            columns, content = _text(text, shape, fields), (title + rest).encode(encoding)
        names, kinds = ([row[k].strip() for row in variables] for k in (1, 2))
        kinds = [kind.split()[0].lower() for kind in kinds]
        if kinds[0] == "time" and _is_of_ltspice(fields, encoding):
            # Its compression marks points by the sign of their time.
            columns[0] = np.abs(columns[0]) + float(fields.get("offset", 0))
        yield Analysis(names, kinds, columns)


def _is_of_ltspice(fields: dict[str, str], encoding: str) -> bool:
    return encoding != "latin-1" or "ltspice" in fields.get("command", "").lower()


def _binary(
    content: bytes, shape: tuple[int, int], fields: dict[str, str], encoding: str
) -> tuple[Array, bytes]:
    """Return the columns, and what follows them in the file."""
    (points, count), flags = shape, fields["flags"].lower().split()
    first = others = "<c16" if "complex" in flags else "<f8"
    if "qspice" in fields.get("command", "").lower():
        first = "<f8"
    elif _is_of_ltspice(fields, encoding) and not {"complex", "double"} & {*flags}:
        others = "<f4"
    if "fastaccess" in flags:  # one signal after another
        layout, records = np.dtype([("x", first, points), ("y", others, (count - 1, points))]), 1
    else:
        layout, records = np.dtype([("x", first), ("y", others, (count - 1,))]), points
    data = np.frombuffer(content, layout, records)
    x, y = (data["x"][0], data["y"][0]) if "fastaccess" in flags else (data["x"], data["y"].T)
    return np.vstack([x, y]), content[data.nbytes :]


def _text(text: str, shape: tuple[int, int], fields: dict[str, str]) -> Array:
    """Each point has its number, and then a value or a pair of them for each signal."""
    words = np.array(re.sub(r",\s+", ",", text).split()).reshape(shape[0], shape[1] + 1)[:, 1:].T
    if "complex" not in fields["flags"].lower():
        return words.astype(float)
    real, _, imaginary = np.moveaxis(np.char.partition(words, ","), -1, 0)
    return real.astype(float) + 1j * np.where(imaginary == "", "0", imaginary).astype(float)
