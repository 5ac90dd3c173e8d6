"""A measured column from a CSV file, as spreadsheets and oscilloscopes save them.

What could be read in two ways is refused.
"""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from pbcfmi import limits
from pbcfmi.errors import InputError, suggest
from pbcfmi.scenario.text import read_text
from pbcfmi.timing import Array
from pbcfmi.units import scale_of

_TIME_NAMES = ("time", "t", "zeit", "temps", "tiempo", "tempo", "seconds", "second", "x-axis")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.A)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\)|/\s*(\S+)|\sin\s+(\S+))")
_UNIT_WORDS = {"second": "s", "seconds": "s", "volt": "V", "volts": "V", "ampere": "A", "amps": "A"}
_HEADER_WITHIN = 200


def read_profile(
    path: Path, column: str, unit: str, time_column: str | None = None, decimal: str | None = None
) -> tuple[Array, Array]:
    """Times in seconds and values in `unit`, in order of time."""
    lines = read_text(path, limits.PROFILE_BYTES).split("\n")
    try:
        sheet = _Sheet(lines, column, time_column)
        times, values = sheet.numbers(unit, decimal)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from None
    return times, values


def _clean(cell: str) -> str:
    return (
        cell.strip()
        if cell.isascii()
        else unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    )


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a broken number, not a comment."""
    first = row[0].strip()
    is_error = len(row) > 1 and re.fullmatch(r"#{2,}|#\S+", first) and first == first.upper()
    return first.startswith("#") and not is_error


def _split_unit(title: str) -> tuple[str, str]:
    """ "Time [ms]" gives ("time", "ms")."""
    found = _UNIT.fullmatch(title := _clean(title))
    name, unit = (found[1], "".join(filter(None, found.groups()[1:]))) if found else (title, "")
    return name.casefold(), unit.strip()


def _matches(titles: list[str], name: str) -> list[int]:
    """The columns of that name: spelled exactly, else in any case, else without their unit."""
    for spell in (_clean, lambda text: _clean(text).casefold()):
        if found := [k for k, title in enumerate(titles) if spell(title) == spell(name)]:
            return found
    return [k for k, title in enumerate(titles) if _split_unit(title)[0] == _clean(name).casefold()]


class _Sheet:
    def __init__(self, lines: list[str], column: str, time_column: str | None) -> None:
        self._lines = lines
        self._find_header(column, time_column)
        self._rows: list[tuple[int, list[str]]] = []
        body = lines[self._header + 1 :]
        for line, row in enumerate(self._split(body, self._delimiter), self._header + 2):
            if any(cell.strip() for cell in row) and not _is_comment(row):
                self._rows.append((line, row))
        self._units = [_split_unit(title)[1] for title in self._titles]
        self._take_unit_row()
        if not self._rows:
            raise InputError("has a header but no rows. Add at least one.")

    @staticmethod
    def _split(lines: list[str], delimiter: str) -> list[list[str]]:
        if delimiter == " ":
            return [re.split(r"\s+(?![\[(])", line.strip()) for line in lines]
        # Line by line where there are quotes, so that a stray one swallows nothing.
        return [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
            for line in lines
        ]

    def _find_header(self, column: str, time_column: str | None) -> None:
        """The first line that names both columns. NumPy and MATLAB write it as a comment."""
        top = [line.lstrip("#% ") for line in self._lines[:_HEADER_WITHIN]]
        candidates, titles_seen = [], []
        for delimiter in ("\t", ";", ",", "|", " "):
            for index, titles in enumerate(self._split(top, delimiter)):
                times = [
                    _matches(titles, name)
                    for name in ([time_column] if time_column else _TIME_NAMES)
                ]
                found = (next(filter(None, times), []), _matches(titles, column))
                if any(found) and len(titles) > 1:
                    titles_seen.append((found, titles))
                if all(found):
                    candidates.append((index, delimiter, titles, found))
            if candidates:
                break
        else:
            raise self._no_header(column, time_column, titles_seen)
        self._header, self._delimiter, self._titles, found = candidates[0]
        for places in found:
            if len(places) > 1:
                raise InputError(f"two columns are named '{self._titles[places[0]]}'. Rename one.")
        self._columns = [places[0] for places in found]

    @staticmethod
    def _no_header(column: str, time_column: str | None, seen: list) -> InputError:
        if not seen:
            return InputError(
                f"no line near the top names the columns '{time_column or 'time'}' and "
                f"'{column}'. Add a header, or set `column` and `time_column` to its names."
            )
        (_, has_column), titles = seen[0]
        names = [_clean(title) for title in titles if title.strip()]
        if has_column:
            return InputError(
                f"has no column '{time_column or 'time'}'. Set `time_column` to one of: "
                f"{', '.join(names)}."
            )
        return InputError(f"has no column '{column}'. {suggest(column, names)}")

    def _take_unit_row(self) -> None:
        """Oscilloscopes put the units in a row of their own."""
        if not self._rows or max(self._columns) >= len(row := self._rows[0][1]):
            return
        cells = [_clean(row[k]).strip("[]() ") for k in self._columns]
        if all(re.fullmatch(r"[^\W\d]*|%|-", cell) for cell in cells) and cells[0]:
            for k, cell in zip(self._columns, cells, strict=True):
                if self._units[k] and cell not in ("", "-", self._units[k]):
                    raise InputError(f"'{self._titles[k]}' has a second unit, {cell}. Keep one.")
                self._units[k] = self._units[k] or cell
            del self._rows[0]

    def numbers(self, unit: str, decimal: str | None) -> tuple[Array, Array]:
        width = max(k for k, title in enumerate(self._titles) if title.strip()) + 1
        cells: list[list[str]] = [[], []]
        for line, row in self._rows:
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"line {line} has {len(row)} cells, but the header has {width}. Complete or "
                    "remove it; with decimal commas, separate the cells by semicolons."
                )
            for own, k in zip(cells, self._columns, strict=True):
                own.append(cell := _clean(row[k]))
                if not _NUMBER.fullmatch(cell):
                    raise InputError(
                        f"line {line}: {cell!r} under '{self._titles[k].strip()}' is not a plain "
                        "number. Correct or remove that line."
                    )
        self._check_decimal_mark([*cells[0], *cells[1]], decimal)
        times, values = (
            self._scaled(own, k, wanted)
            for own, k, wanted in zip(cells, self._columns, ("s", unit), strict=True)
        )
        if len(back := np.flatnonzero(np.diff(times) < 0)):
            raise InputError(
                f"line {self._rows[back[0] + 1][0]}: time goes back. Sort the rows by time."
            )
        if len(thrice := np.flatnonzero(times[2:] == times[:-2])):
            raise InputError(
                f"line {self._rows[thrice[0]][0]}: three rows have the same time, and a jump "
                "needs only two. Save the times with more digits."
            )
        return times, values

    def _check_decimal_mark(self, cells: list[str], decimal: str | None) -> None:
        marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
        for mark, own in marked.items():
            other = marked[".,"[mark == "."]]
            if own and (other or decimal not in (None, mark)):
                raise InputError(
                    f"{own[0]} {f'and {other[0]} have different' if other else 'has the wrong'} "
                    "decimal marks. Save the numbers with one, and without thousands separators."
                )
            # A point between commas, or in a Unix-style table, is never a thousands separator.
            doubtful = (mark == "," or self._delimiter in ";\t") and not decimal
            if own and doubtful and all(map(_GROUPED.fullmatch, own)):
                raise InputError(
                    f'{own[0]} may have a thousands separator. If not, add decimal = "{mark}" to '
                    "the profile; if so, save the numbers without it."
                )

    def _scaled(self, cells: list[str], k: int, unit: str) -> Array:
        written = _UNIT_WORDS.get(self._units[k].casefold(), self._units[k]).strip("-")
        if (factor := self._factor(written, unit)) is None:
            raise InputError(
                f"'{self._titles[k].strip()}' is in {written}, but must be in {unit or 'no unit'}. "
                "Correct the header, or choose another column."
            )
        numbers = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
        if not np.isfinite(numbers).all():
            raise InputError(
                f"'{self._titles[k].strip()}' has a number that is too large. Correct it."
            )
        # Dividing by 1000 is exact where multiplying by 0.001 is not.
        return numbers * factor if factor >= 1 else numbers / round(1 / factor)

    @staticmethod
    def _factor(written: str, unit: str) -> float | None:
        """In any letter case, except where that leaves milli and mega in doubt."""
        if unit == "s":
            written = written.lower()  # nobody logs in megaseconds
            return {"min": 60.0, "h": 3600.0}.get(written) or scale_of(written, unit)
        if (factor := scale_of(written, unit)) or not written.lower().endswith(unit.lower()):
            return factor
        prefix = written[: len(written) - len(unit)]
        return None if prefix.lower() == "m" else scale_of(prefix.lower() + unit, unit)
