"""A frequency response, as analysers and SPICE export it. What is in doubt is refused."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbcfmi.core import limits
from pbcfmi.core.arrays import Array, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.text import read_text
from pbcfmi.measurements import cells
from pbcfmi.measurements.raw import is_raw, read_raw
from pbcfmi.measurements.rows import Row, split
from pbcfmi.measurements.sheet import Column

_FREQUENCY = re.compile(r"(?i)\W*(?:freq|f\s*(?:$|[\[(/_]))")
_A_UNIT = re.compile(r"(?i)[\[(]?(?:[kmg]?hz|rad/s)[\])]?")
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "ghz": 1e9, "rad/s": 0.5 / np.pi}
_KINDS = {
    "phase": r"phase|\bangle|\barg\b",
    "real": r"\breal\b",
    "imaginary": r"\bimag",
    "the drive": r"vpp|vrms|dbm|\(v\)|\[v\]",
    "magnitude": r"magnitude|gain|amplitude|impedance|\bmag|\bdb\b|\|\w\|",
}
"""A column is of the first kind whose pattern is in its title."""
_LINEAR = r"\(\)|\[\]|v/v|ω|ohm|linear|\babs\b"
_IMPEDANCE = r"(?i)impedance|ω|ohm|\|z\||v\(.*\)\s*/\s*-?i\w?\("
_PAIR = re.compile(r"\(?([^,()]+?)(dB)?,\s*([^,()]+?)([^\d\s).]*)\)?")


class Sweep(NamedTuple):
    frequency: Vector
    """In Hz, and rising."""
    values: Array
    is_an_impedance: bool


def read_sweep(path: Path, trace: str | None = None) -> Sweep:
    """Of several traces, take the one whose title has the text `trace` in it."""
    lines = [] if is_raw(path) else read_text(path, limits.PROFILE_BYTES).split("\n")
    try:
        frequency, values, title = _of_a_table(lines, trace) if lines else _of_spice(path, trace)
        if (np.diff(frequency) < 0).all():
            frequency, values = frequency[::-1], values[::-1]
        if len(frequency) < 3 or frequency[0] <= 0 or (np.diff(frequency) <= 0).any():
            raise InputError("needs one sweep of three or more rising frequencies. Export one.")
        if not (np.isfinite(values).all() and values.all()):
            raise InputError("has a magnitude that is 0 or not finite. Remove that line.")
    except (InputError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from None
    return Sweep(frequency, values, bool(re.search(_IMPEDANCE, title)))


def _of_spice(path: Path, trace: str | None) -> tuple[Vector, Array, str]:
    analysis = read_raw(path, "frequency")
    place = analysis.place_of(trace) if trace else _only(dict(enumerate(analysis.names[1:], 1)))
    return analysis.columns[0].real, analysis.columns[place], analysis.names[place]


def _of_a_table(lines: list[str], trace: str | None) -> tuple[Vector, Array, str]:
    delimiter, header, rows = _table(lines)
    if stepped := [row for row in rows if row.cells[0].startswith("Step Information")]:
        raise InputError(f"line {stepped[0].line}: it holds several runs. Export one step alone.")
    titles = dict(enumerate(header.cells))
    width = max(k for k, title in titles.items() if title) + 1
    if ragged := [row for row in rows if len(row.cells) < width or any(row.cells[width:])]:
        raise InputError(f"line {ragged[0].line} has not {width} cells. Correct or remove it.")

    def column(k: int, texts: list[str] | None = None) -> Column:
        texts = texts or [row.cells[k] for row in rows]
        return Column(titles[k], "", texts, [row.line for row in rows], delimiter)

    at = next(k for k, title in titles.items() if _FREQUENCY.match(title))
    wanted = (trace or "").lower()
    named = {k: title for k, title in titles.items() if k != at and wanted in title.lower()}
    if pairs := {k: title for k, title in named.items() if _is_a_pair(rows[0].cells[k], delimiter)}:
        k = _only(pairs)
        return cells.numbers(column(at), "."), _of_pairs(column(k)), titles[k]
    kinds = {kind: dict[int, str]() for kind in _KINDS}
    for k, title in named.items():
        for kind in itertools.islice(
            (n for n, p in _KINDS.items() if re.search(p, title.lower())), 1
        ):
            kinds[kind][k] = title
    is_polar = kinds["magnitude"] and kinds["phase"]
    if not (is_polar or (kinds["real"] and kinds["imaginary"])):
        raise InputError(
            f"needs a magnitude and a phase{f' with {trace!r} in their titles' * bool(trace)}, "
            f"and has: {', '.join(filter(None, titles.values()))}. Export both."
        )
    places = [
        _only(kinds[kind])
        for kind in (("magnitude", "phase") if is_polar else ("real", "imaginary"))
    ]
    columns = list(map(column, [at, *places]))
    mark = cells.decimal_mark(columns, "." if delimiter == "," else _plain_mark(columns))
    frequency, first, second = (cells.numbers(each, mark) for each in columns)
    title = titles[places[0]]
    values = (
        _magnitude(first, title) * _turn(second, titles[places[1]])
        if is_polar
        else first + 1j * second
    )
    return frequency * _hertz(titles[at]), values * _ohms(title), title


def _table(lines: list[str]) -> tuple[str, Row, list[Row]]:
    """The header is the line with a frequency that is followed by numbers. Settings may lead."""
    for delimiter in "\t;,":
        rows = list(split(lines, delimiter))
        for k, header in enumerate(rows[:200]):
            if not (header.cells[1:] and any(map(_FREQUENCY.match, header.cells))):
                continue
            below = [row for row in rows[k + 1 :] if not row.is_comment]
            if below and any(map(_A_UNIT.fullmatch, below[0].cells)):
                both = itertools.zip_longest(header.cells, below.pop(0).cells, fillvalue="")
                titles = [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in both]
                header = Row(header.line, titles)
            if below and _has_numbers(below[0]):
                return delimiter, header, below
    raise InputError(
        "has no header with a frequency. Add one, as in Frequency (Hz), Gain (dB), Phase (deg)."
    )


def _has_numbers(row: Row) -> bool:
    """A line of settings has a name and one number."""
    are_numbers = [bool(re.match(r"[-+]?[.,]?\d|Step Information", cell)) for cell in row.cells]
    return are_numbers[0] or sum(are_numbers) > 1


def _plain_mark(columns: list[Column]) -> str | None:
    """An analyser writes no thousands separators, so one kind of mark is the decimal one."""
    marks = set(",.").intersection("".join(cell for each in columns for cell in each.cells))
    return marks.pop() if len(marks) == 1 else None


def _only(titles: dict[int, str]) -> int:
    """Bode 100 may repeat a column for each trace, under one title but for the trace's number."""
    if len({re.sub(r"^Trace \d+", "", title) for title in titles.values()}) != 1 or (
        len(set(titles.values())) < len(titles)
    ):
        raise InputError(
            f"has several traces: {', '.join(list(titles.values())[:12])}. Choose one with --trace."
        )
    return next(iter(titles))


def _is_a_pair(cell: str, delimiter: str) -> bool:
    """LTspice has both parts in one cell. A decimal comma stands in a cell with no points."""
    return delimiter == "\t" and "." in cell and bool(re.fullmatch(r".*[eE].*,.*[eE].*", cell))


def _of_pairs(column: Column) -> Array:
    """LTspice writes (1.2e+00dB,-4.5e+01°) in polar form, and else the two parts."""
    values = []
    for line, cell in zip(column.lines, column.cells, strict=True):
        try:
            first, in_db, second, degrees = _PAIR.fullmatch(cell).groups()  # type: ignore[union-attr]
            size = 10 ** (float(first) / 20) if in_db else float(first)
            is_polar = in_db or degrees
            values.append(
                size * np.exp(1j * np.radians(float(second)))
                if is_polar
                else complex(size, float(second))
            )
        except (AttributeError, ValueError, OverflowError):
            raise InputError(f"line {line}: {cell!r} is no pair of numbers. Correct it.") from None
    return np.array(values)


def _unit(title: str) -> str:
    found = re.search(r"[\[(]\s*([^\[\]()]*?)\s*[\])]$|(?:[/_]|\sin)\s*(\w*Hz)$", title)
    return (found[1] or found[2] or "") if found else ""


def _hertz(title: str) -> float:
    unit = _unit(title)
    if (factor := 1e6 if unit == "MHz" else _HERTZ.get(unit.lower())) is None:
        raise InputError(f"'{title}' is not in Hz, kHz, MHz or rad/s. Correct the header.")
    return factor


def _ohms(title: str) -> float:
    return (
        {"m": 1e-3, "k": 1e3}[found[1]]
        if (found := re.fullmatch(r"([mk])(Ω|Ohm)", _unit(title)))
        else 1.0
    )


def _magnitude(numbers: Vector, title: str) -> Vector:
    if "db" in title.lower():
        return 10 ** (np.minimum(numbers, 1e3) / 20)
    if not re.search(_LINEAR, title.lower()) or (numbers < 0).any():
        raise InputError(
            f"'{title}' may be in dB or linear. Add (dB), (V/V) or (Ohm) to it in the header."
        )
    return numbers


def _turn(numbers: Vector, title: str) -> Array:
    """Return e^(jφ), for which it does not matter whether the phase is wrapped."""
    if "rad" in _unit(title).lower():
        return np.exp(1j * numbers)
    if not (_unit(title) or re.search("deg|°", title.lower()) or np.abs(numbers).max() > 4 * np.pi):
        raise InputError(f"'{title}' may be in degrees or radians. Add (deg) or (rad) to it.")
    return np.exp(1j * np.radians(numbers))
