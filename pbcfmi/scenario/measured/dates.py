"""Dates and times of day in a column, as seconds from the first."""

import contextlib
import re
from datetime import datetime

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array
from pbcfmi.scenario.measured.sheet import Column

_STAMP = re.compile(
    r"(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4}),?[T ]+"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|[-+][\d:]+)?",
    re.A,
)


def timestamps(column: Column, day_first: bool | None) -> Array | None:
    """Return the seconds from the first row, or None if the column holds no dates.

    Unless `day_first` says how to read 03/04/2025, both ways are tried. It is asked for only if
    both are possible and they give different times.
    """
    if not _STAMP.fullmatch(column.cells[0]):
        return None
    readings, errors = [], []
    for order in (True, False) if day_first is None else (day_first,):
        try:
            readings.append(_seconds(column, order))
        except _NoDateError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.line)
    forwards = [times for times in readings if (np.diff(times) >= 0).all()] or readings[:1]
    if not np.array_equal(forwards[0], forwards[-1]):
        raise InputError(
            f"in {column.cells[0]!r}, the day may come before the month or after it. "
            "Add day_first = true or day_first = false to the profile."
        )
    return forwards[0]


class _NoDateError(InputError):
    def __init__(self, line: int, cell: str) -> None:
        super().__init__(f"line {line}: {cell!r} is no date and time. Correct it.")
        self.line = line


def _seconds(column: Column, day_first: bool) -> Array:
    moments, fractions = [], []
    for line, cell in zip(column.lines, column.cells, strict=True):
        parts = _STAMP.fullmatch(cell)
        if not (parts and (moment := _moment(parts, day_first))):
            raise _NoDateError(line, cell)
        moments.append(moment)
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise InputError(f"line {line}: only some times have a zone. Give all one, or none.")
        fractions.append(float(f"0.{parts['fraction'] or 0}"))  # datetime would cut nanoseconds
    whole = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    return np.round(whole + (np.array(fractions) - fractions[0]), 12)


def _moment(parts: re.Match[str], day_first: bool) -> datetime | None:
    first, second, third = re.split("[-./]", parts["date"])
    if len(first) == 4:
        year, month, day = first, second, third
    else:
        day, month = (first, second) if day_first else (second, first)
        year = f"20{third}" if len(third) == 2 else third
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    clock = f"{hour:02}:{parts['minute']}:{parts['second'] or '00'}{parts['zone'] or ''}"
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{clock}")
    return None
