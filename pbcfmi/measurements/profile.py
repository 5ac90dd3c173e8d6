"""One measured column over time, in SI. What could be read in two ways is refused."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pbcfmi.core import limits
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, logger
from pbcfmi.core.text import read_text
from pbcfmi.measurements import cells
from pbcfmi.measurements.raw import Analysis, is_raw, read_raw
from pbcfmi.measurements.sheet import Column, MissingColumnError, Name, read_columns, split_suffix


def read_profile(
    path: Path,
    column: Name,
    unit: str,
    time_column: Name | None = None,
    decimal: str | None = None,
    scale: float | None = None,
    day_first: bool | None = None,
) -> tuple[Array, Array]:
    """Times in seconds and values in `unit`, in order of time.

    With a `scale`, the column may be in another unit, as a current probe's is in volts.
    """
    if is_raw(path):
        with _naming(path):
            return _of_a_simulator(read_raw(path, "time"), column, unit, scale)
    lines = _lines(path)
    with _naming(path):
        time, value = read_columns(lines, column, time_column)
        stamps = cells.timestamps(time, day_first)
        mark = cells.decimal_mark([value] if stamps is not None else [time, value], decimal)
        times = _scaled(time, mark, "s") if stamps is None else stamps
        values = _scaled(value, mark, unit, scale)
        _check_order(times, time)
    return time.origin + time.increment * times, values * (1 if scale is None else scale)


def find_column(path: Path, column: Name, time_column: Name | None = None) -> Column | None:
    """Return the column of that name with its title and unit, or None if the file has none."""
    if is_raw(path):
        with _naming(path), suppress(MissingColumnError):
            place = (analysis := read_raw(path, "time")).place_of(column)
            return Column(analysis.names[place], analysis.unit(place), [], [], "")
        return None
    lines = _lines(path)
    with _naming(path), suppress(MissingColumnError):
        return read_columns(lines, column, time_column)[1]
    return None


def _of_a_simulator(
    analysis: Analysis, column: Name, unit: str, scale: float | None
) -> tuple[Array, Array]:
    place = analysis.place_of(column)
    times, values, name = analysis.columns[0], analysis.columns[place], analysis.names[place]
    factor = cells.factor(analysis.unit(place), unit) if scale is None else scale
    if factor is None:
        raise InputError(
            f"'{name}' is in {analysis.unit(place)}, but must be in {unit or 'no unit'}. "
            "Choose another signal, or give a `scale`."
        )
    if not np.isfinite([times, values]).all():
        raise InputError(f"'{name}' is not finite throughout. Correct the simulation.")
    # Of several rows at one time, a jump needs only the first and the last.
    is_kept = np.concatenate([[True], times[2:] != times[:-2], [True]])[: len(times)]
    return times[is_kept], factor * values[is_kept]


def _lines(path: Path) -> list[str]:
    return read_text(path, limits.PROFILE_BYTES, stray_nuls=True).split("\n")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from None


def _scaled(column: Column, mark: str, unit: str, scale: float | None = None) -> Array:
    possible = [unit] if scale is None else [unit, "V", "A"]
    stated = column.unit.strip("-")  # in a row of units, a dash says nothing
    column = replace(column, unit=stated or _unit_in_the_name(column.title, possible, scale))
    # A header in capitals has lost the case of its prefix. Megavolts in brackets may be meant.
    doubtful = ("MA", "MS") if stated else ("MA", "MS", "MV")
    if unit != "s" and column.title.isupper() and column.unit in doubtful:
        raise InputError(
            f"'{column.title}' is all in capitals, so {column.unit} may mean milli or mega. "
            f"Write its name in small letters and its unit in brackets, as [m{column.unit[1]}]."
        )
    factors = (cells.factor(column.unit, unit) for unit in possible)
    if (factor := next(filter(None, factors), None)) is None:
        probe = "" if unit == "s" else ", or give a probe's `scale`"
        raise InputError(
            f"'{column.title}' is in {column.unit}, but must be in {unit or 'no unit'}. "
            f"Correct the header, choose another column{probe}."
        )
    numbers = cells.numbers(column, mark)
    # Dividing by 1000 is exact where multiplying by 0.001 is not.
    return numbers * factor if factor >= 1 else numbers / round(1 / factor)


def _unit_in_the_name(title: str, possible: list[str], scale: float | None) -> str:
    """Return the unit at the end of a title such as load_mA, or an empty text.

    An index looks the same, as in v_A or v_uv, so only what cannot be one is taken.
    """
    suffix = split_suffix(title)[1]
    if possible == ["s"]:
        return suffix if suffix and cells.factor(suffix, "s") else ""
    if re.fullmatch(r"[nuµμmkM](V|A|W|S|s|Ohm|Ω|var|Hz)|[kK][vVaAwW]", suffix):
        # A scale that equals the prefix's factor was written to convert it, which happens once.
        return "" if scale and scale == cells.factor(suffix, possible[0]) else suffix
    if possible[0] and suffix.lower() in (f"{prefix}{possible[0].lower()}" for prefix in "mu"):
        logger.warning(
            "'%s' is read in %s. If %s is its unit, write that in brackets, as in [m%s].",
            *(title, possible[0], suffix, possible[0]),
        )
    return ""


def _check_order(times: Array, column: Column) -> None:
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        raise InputError(
            f"line {column.lines[back[0] + 1]}: time goes back. Sort the rows by time."
        )
    if len(thrice := np.flatnonzero(times[2:] == times[:-2])):
        raise InputError(
            f"line {column.lines[thrice[0]]}: three rows have the same time, and a jump "
            "needs only two. Save the times with more digits."
        )
