"""Numbers and units, from the text of a column."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import scale_of
from pbcfmi.measurements.sheet import Column

_OTHER = {".": ",", ",": "."}
_PLAIN = {m: re.compile(rf"[-+]?(\d+[{m}]?\d*|[{m}]\d+)([eE][-+]?\d+)?", re.A) for m in ".,"}
_GROUPED = {
    m: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[m]}]\d{{3}})+([{m}]\d+)?", re.A) for m in ".,"
}
"""By their decimal mark: numbers with thousands separators."""
_UNIT_WORDS = {"second": "s", "seconds": "s", "sec": "s", "volt": "V", "volts": "V"}
_UNIT_WORDS |= {"ampere": "A", "amps": "A"}
_STAMP = re.compile(
    r"(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4}),?[T ]+"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|[-+][\d:]+)?",
    re.A,
)


def decimal_mark(columns: Sequence[Column], stated: str | None) -> str:
    """Return the one mark with which every cell is a number."""
    fitting = set(stated or ".,")
    witness, doubtful = "", ""
    for column in columns:
        for line, cell in zip(column.lines, column.cells, strict=True):
            if len(fitting) == 1 and _PLAIN[next(iter(fitting))].fullmatch(cell):
                continue
            marks = {m for m in ".," if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell)}
            if not marks:
                raise InputError(
                    f"line {line}: {cell!r} under '{column.title}' is not a plain number. "
                    "Correct or remove that line."
                )
            if not marks & fitting:
                raise InputError(
                    f"{cell} {f'and {witness} have different' if witness else 'has the wrong'} "
                    "decimal marks. Save the numbers with one."
                )
            if marks < fitting:
                fitting, witness = marks, cell
            elif len(marks) == 2 and not cell.lstrip("+-").isdigit() and re.search("[.,]", cell):
                doubtful = doubtful or cell
    if len(fitting) == 1:
        _refuse_mixed(columns, mark := fitting.pop(), stated)
        return mark
    # A point between commas, or in a Unix-style table, is never a thousands separator.
    mark = "," if "," in doubtful else "."
    if doubtful and (mark == "," or columns[0].delimiter in ";\t"):
        raise InputError(
            f'{doubtful} may have a thousands separator. If not, add decimal = "{mark}" to the '
            f'profile; if so, decimal = "{_OTHER[mark]}".'
        )
    _refuse_mixed(columns, mark, stated)
    return mark


def _refuse_mixed(columns: Sequence[Column], mark: str, stated: str | None) -> None:
    """Beside 0.5, a 1,200 is a thousand only if some cell shows such grouping beyond doubt."""
    grouped = [cell for column in columns for cell in column.cells if _OTHER[mark] in cell]
    if grouped and not stated and all(_PLAIN[_OTHER[mark]].fullmatch(cell) for cell in grouped):
        raise InputError(
            f"{grouped[0]} has a thousands separator, or the file has different decimal marks. "
            f'If the first, add decimal = "{mark}" to the profile.'
        )


def numbers(column: Column, mark: str) -> Array:
    plain = [cell.replace(_OTHER[mark], "").replace(mark, ".") for cell in column.cells]
    values = np.array(plain, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"'{column.title}' has a number that is too large. Correct it.")
    return values


def factor(written: str, unit: str) -> float | None:
    """A unit may be in any letter case, except where that leaves milli and mega in doubt."""
    written = _UNIT_WORDS.get(written.casefold(), written).strip("-")
    if unit == "s":
        written = written.lower()  # nobody logs in megaseconds
        return {"min": 60.0, "h": 3600.0}.get(written) or scale_of(written, unit)
    if (scale := scale_of(written, unit)) or not written.lower().endswith(unit.lower()):
        return scale
    prefix = written[: len(written) - len(unit)]
    return None if prefix.lower() == "m" else scale_of(prefix.lower() + unit, unit)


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
