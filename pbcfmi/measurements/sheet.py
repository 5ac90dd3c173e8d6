"""Finding the header of a table, and two of its columns."""

import itertools
import re
from dataclasses import dataclass, replace

from pbcfmi.core.errors import InputError, suggest
from pbcfmi.measurements import instruments
from pbcfmi.measurements.instruments import Table
from pbcfmi.measurements.rows import DELIMITERS, Row, clean, split

Name = str | int
"""A column's title, or its place from 1."""

_TIME_NAMES = ["time", "t", "zeit", "temps", "tiempo", "tempo", "seconds", "second", "x-axis"]
_TIME_NAMES += ["timestamp", "datetime", "tout"]
_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\)|/\s*(\S+)|\sin\s+(\S+))")
_SPICE = re.compile(r"-?(V|I[a-z]?)\((?![pnuµμmkM]?[VA]\)$)[^()]+\)")
_SUFFIX = re.compile(r"(?i)(.+?)[_ .-]+([nuµμmk]?(?:[sVAW]|sec|Ohm|Ω|var|Hz)|seconds|min|h)")
_HEADER_WITHIN = 200


class MissingColumnError(InputError):
    """The table can be read, but has no column of that name."""


@dataclass(frozen=True)
class Column:
    title: str
    unit: str
    cells: list[str]
    lines: list[int]
    delimiter: str
    origin: float = 0.0
    increment: float = 1.0


def read_columns(lines: list[str], column: Name, time_column: Name | None) -> tuple[Column, Column]:
    """Return the column of the time, and that of the value."""
    delimiter, table = _find_table(lines, column, time_column)
    places = [_place(table, time_column, is_time=True), _place(table, column)]
    if places[0] == places[1]:
        raise InputError(f"column {places[0] + 1} is the time. Count the columns from 1.")
    if table.rows:
        above = list(split(lines[: min(table.rows[0].line - 1, _HEADER_WITHIN)], delimiter))
        table = instruments.with_stated_units(table, above, places[0])
    table = _without_notes(table, places)
    width = max(k for k, title in enumerate(table.titles) if title) + 1
    for line, cells in table.rows:
        if cells[0].startswith("Step Information"):
            raise InputError(f"line {line}: it holds several runs. Export one step alone.")
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {width}. Complete or "
                "remove it; with decimal commas, separate the cells by semicolons."
            )
    numbers = [row.line for row in table.rows]
    time, value = (
        Column(
            table.titles[k],
            table.units[k],
            [row.cells[k] for row in table.rows],
            numbers,
            delimiter,
        )
        for k in places
    )
    if all(cell.endswith(" sec") for cell in time.cells):  # from a MATLAB timetable
        time = replace(time, cells=[cell.removesuffix(" sec") for cell in time.cells], unit="s")
    return replace(time, origin=table.origin, increment=table.increment), value


def _split_unit(title: str) -> tuple[str, str]:
    """ "Time [ms]" gives ("time", "ms"), and SPICE's "V(out)" gives ("v(out)", "V")."""
    if probe := _SPICE.fullmatch(title):
        return title.casefold(), "V" if probe[1] == "V" else "A"
    match = _UNIT.fullmatch(title)
    # Neither V(a)*I(R1) nor a path such as Buck/Inductor ends in a unit.
    if not match or _SPICE.search(title) or re.search(r"\S/[A-Za-z]{7,}$", title):
        return title.casefold(), ""
    return match[1].casefold(), "".join(filter(None, match.groups()[1:])).strip()


def split_suffix(title: str) -> tuple[str, str]:
    """Split off what may be a unit: "load_mA" gives ("load", "mA"), and "x" gives ("x", "")."""
    match = _SUFFIX.fullmatch(title)
    return (match[1], match[2]) if match else (title, "")


def _matches(titles: list[str], name: str) -> list[int]:
    """Find the columns of that name: spelled exactly, else in any case, else without a unit."""
    name = clean(name)
    for spell in (str, str.casefold):
        if places := [k for k, title in enumerate(titles) if spell(title) == spell(name)]:
            return places
    for parts in (_split_unit, split_suffix):
        stems = [parts(title)[0].casefold() for title in titles]
        if places := [k for k, stem in enumerate(stems) if stem == name.casefold()]:
            return places
    return []


def _time_matches(titles: list[str], name: str | None) -> list[int]:
    matches = [_matches(titles, n) for n in ([name] if name else _TIME_NAMES)]
    # Beside a plain "t", a "time_s" or a "t_min" may be something else.
    plain = [places for places in matches if places and not split_suffix(titles[places[0]])[1]]
    return next(filter(None, [*plain, *matches]), [])


def _find_table(lines: list[str], column: Name, time_column: Name | None) -> tuple[str, Table]:
    tops = {d: list(split(lines[:_HEADER_WITHIN], d)) for d in DELIMITERS}
    for delimiter in DELIMITERS[:3]:
        if instruments.recognised(tops[delimiter]) and (
            table := instruments.recognised(list(split(lines, delimiter)))
        ):
            return delimiter, table
    # NumPy and MATLAB write the header as a comment.
    bare = [line.lstrip("#% ") for line in lines[:_HEADER_WITHIN]]
    headers = [(d, row) for d in DELIMITERS for row in split(bare, d) if row.cells[1:]]
    named = [
        (
            not isinstance(time_column, int) and bool(_time_matches(row.cells, time_column)),
            isinstance(column, str) and bool(_matches(row.cells, column)),
        )
        for _, row in headers
    ]
    wanted = (not isinstance(time_column, int), isinstance(column, str))
    candidates = [
        header
        for header, names in zip(headers, named, strict=True)
        if any(names) and names == wanted
    ]
    if not candidates and isinstance(column, int) and not isinstance(time_column, str):
        return _by_numbers(lines, tops)
    # A line that names only one of the two gives the better error.
    partly_named = [h for h, names in zip(headers, named, strict=True) if any(names)]
    if candidates or partly_named:
        delimiter, header = (candidates or partly_named)[0]
        rows = [row for row in split(lines, delimiter) if row.line > header.line]
        return delimiter, Table(header.cells, rows)
    raise InputError(
        f"no line near the top names the columns '{time_column or 'time'}' and '{column}'. Add a "
        "header, or set `column` and `time_column` to its names, or to their numbers from 1."
    )


def _by_numbers(lines: list[str], tops: dict[str, list[Row]]) -> tuple[str, Table]:
    """Take the table from its first row of numbers. The line above may be its header."""
    for delimiter, top in tops.items():
        if numeric := [(k, row) for k, row in enumerate(top) if row.is_numeric]:
            k, first = numeric[0]
            width = max(i for i, cell in enumerate(first.cells) if cell) + 1
            above = [
                row
                for row in top[max(k - 2, 0) : k]
                if row.cell(width - 1) and not any(row.cells[width:])
            ]
            for row in above:
                if Row(0, [row.cell(0), "0"]).is_numeric:
                    raise InputError(
                        f"line {row.line} is neither a header nor numbers. Correct or remove it."
                    )
            titles = above[-1].cells[:width] if above else [f"column {i + 1}" for i in range(width)]
            # A lone row of units may stand in place of the titles.
            units = {
                i: t
                for i, t in enumerate(titles)
                if re.fullmatch(r"[numk]?[sVA]|(?i:second|volt|ampere)", t)
            }
            rows = [row for row in split(lines, delimiter) if row.line >= first.line]
            return delimiter, Table([title.lstrip("#% ") for title in titles], rows, units, time=0)
    raise InputError(
        "has no row of two or more numbers near the top. Check that it is the right file."
    )


def _place(table: Table, name: Name | None, is_time: bool = False) -> int:
    titles = table.titles
    if isinstance(name, int):
        if not (0 < name <= len(titles) and titles[name - 1]):
            raise InputError(f"has no column {name}. Count its {len(titles)} columns from 1.")
        if str(name) in titles and titles[name - 1] != str(name):
            raise InputError(
                f"column {name} is '{titles[name - 1]}', but another is titled {name}. Give the "
                f'title in quotes, as in "{name}".'
            )
        return name - 1
    if name is None and table.time is not None:
        return table.time
    places = _time_matches(titles, name) if is_time else _matches(titles, name or "")
    if len(places) > 1:
        raise InputError(f"two columns are named '{titles[places[0]]}'. Rename one.")
    if places or name in table.aliases:
        return places[0] if places else table.aliases[name or ""]
    names = [title for title in titles if title]
    if is_time and not name and table.rows and table.rows[0].cell(0).casefold() == "second":
        return 0
    if is_time:
        raise InputError(
            f"has no column '{name or 'time'}'. Set `time_column` to one of: {', '.join(names)}."
        )
    raise MissingColumnError(f"has no column '{name}'. {suggest(name or '', names)}")


def _without_notes(table: Table, places: list[int]) -> Table:
    """Keep only the rows of data, and find the unit of each place."""
    units = {k: table.units.get(k) or _split_unit(table.titles[k])[1] for k in places}
    rows = [row for row in table.rows if not row.is_comment]

    def take(k: int, unit: str) -> None:
        if units[k] and unit not in ("", "-", units[k]):
            raise InputError(f"'{table.titles[k]}' has a second unit, {unit}. Keep one.")
        units[k] = units[k] or unit

    # Simulink has rows such as `Type: double` and `Unit: V`; oscilloscopes have a row of units.
    while rows and all(re.match(r"$|[A-Za-z]+: ", cell) for cell in rows[0].cells):
        notes = rows.pop(0)
        for k in (k for k in places if notes.cell(k).startswith("Unit: ")):
            take(k, notes.cell(k).removeprefix("Unit: "))
    stated = [rows[0].cell(k).strip("[]() ") for k in places] if rows else [""]
    if stated[0] and all(re.fullmatch(r"[^\W\d]*|%|-", cell) for cell in stated):
        for k, unit in zip(places, stated, strict=True):
            take(k, unit)
        del rows[0]
    if table.titles[places[0]] == "x-axis":  # Keysight leaves a channel empty beyond its record
        for _ in range(2):
            rows = list(itertools.dropwhile(lambda row: not row.cell(places[1]), rows))[::-1]
    if not rows:
        raise InputError("has a header but no rows. Add at least one.")
    return replace(table, rows=rows, units=units)
