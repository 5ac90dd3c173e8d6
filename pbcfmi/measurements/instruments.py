"""The layouts of instruments that are no plain table, each turned into one."""

import itertools
import re
from dataclasses import dataclass, field, replace

from pbcfmi.core.errors import InputError
from pbcfmi.measurements.rows import Row


@dataclass(frozen=True)
class Table:
    titles: list[str]
    rows: list[Row]
    units: dict[int, str] = field(default_factory=dict)
    """By column, where they are not in the titles."""
    time: int | None = None
    """The time's column, where the layout says."""
    origin: float = 0.0
    increment: float = 1.0
    """Time is origin + increment times what its column holds."""
    aliases: dict[str, int] = field(default_factory=dict)


def recognised(rows: list[Row]) -> Table | None:
    layouts = (_rigol_sequence, _rigol_untimed, _tektronix, _siglent)
    return next(filter(None, (layout(rows) for layout in layouts if rows[1:])), None)


def with_stated_units(table: Table, above: list[Row], time: int) -> Table:
    """Add the units from Tektronix's rows `Horizontal Units,s` and `Vertical Units,V,A`."""
    units = {}
    for row in above:
        if row.cell(0).casefold() == "horizontal units":
            units[time] = row.cell(1)
        elif row.cell(0).casefold() == "vertical units":
            units |= {k: cell for k, cell in enumerate(row.cells) if "units" not in cell.casefold()}
    return replace(table, units=units | table.units)


def _rigol_sequence(rows: list[Row]) -> Table | None:
    """`X,CH1,Start,Increment` over `Sequence,Volt,0,1e-3`, and then numbered samples."""
    for k, (head, below) in enumerate(itertools.pairwise(rows[:20])):
        titles = [cell.casefold() for cell in head.cells]
        if (
            "start" in titles
            and head.cell((end := titles.index("start")) + 1).casefold() == "increment"
        ):
            if below.cell(0).casefold() != "sequence":
                return None
            origin, increment = (_number(below.cell(i), below) for i in (end, end + 1))
            units = dict(enumerate(below.cells[:end])) | {0: "s"}
            return Table(head.cells[:end], rows[k + 2 :], units, 0, origin, increment)
    return None


def _rigol_untimed(rows: list[Row]) -> Table | None:
    """`CH1(V),t0 = -1e-3,tInc = 1e-6`, over samples alone."""
    head = rows[0]
    settings = dict(re.findall(r"(t0|tInc)\s*=\s*(\S+?)s?(?:,? |,?$)", " ".join(head.cells)))
    if len(settings) < 2 or "=" in head.cell(0):
        return None
    titles = [cell for cell in head.cells if cell and "=" not in cell]
    cut = [
        Row(r.line, [*map(r.cell, range(len(titles))), str(k), *r.cells[len(titles) :]])
        for k, r in enumerate(rows[1:])
    ]
    origin, increment = (_number(settings[key], head) for key in ("t0", "tInc"))
    return Table([*titles, "time"], cut, {}, len(titles), origin, increment)


def _tektronix(rows: list[Row]) -> Table | None:
    """Settings in the first three columns, and beside them time and value with no header."""
    rows = list(itertools.dropwhile(lambda row: row.cell(0).casefold() != "record length", rows))
    if not (top := rows[:30]):
        return None
    starts = [k for k, cell in enumerate(top[0].cells) if cell.casefold() == "record length"]
    if not Row(0, top[0].cells[3:5]).is_numeric:
        return None
    titles, units = [""] * (starts[-1] + 5), {}
    for start in starts:  # channels may stand side by side
        settings = {row.cell(start).casefold(): row.cell(start + 1) for row in top}
        titles[start + 3 : start + 5] = [f"time {start + 4}", settings.get("source") or "value"]
        units[start + 3] = settings.get("horizontal units", "")
        units[start + 4] = settings.get("vertical units", "")
        if any(row.cell(start + 3) != row.cell(starts[0] + 3) for row in rows):
            raise InputError("its channels have different times. Save each in a file of its own.")
    titles[starts[0] + 3] = "time"
    samples = [Row(row.line, row.cells[: len(titles)]) for row in rows if row.cell(starts[0] + 3)]
    return Table(titles, samples, units, starts[0] + 3)


def _siglent(rows: list[Row]) -> Table | None:
    """`Source,CH1,CH2` among the settings, and later `Second,Volt,Volt` or `Second,Value`."""
    settings: dict[str, list[str]] = {}
    for k, row in enumerate(rows[:40]):
        if row.cell(0).casefold() == "second" and "source" in settings:
            channels = [cell for cell in settings["source"] if cell]
            stated = [cell.rpartition(":")[2] for cell in settings.get("vertical units", [])]
            units = {
                i: Row(0, stated).cell(i - 1) if row.cell(i).casefold() == "value" else row.cell(i)
                for i in range(1, len(channels) + 1)
            }
            aliases = {row.cell(1): 1} if len(channels) == 1 else {}
            return Table([row.cell(0), *channels], rows[k + 1 :], units, 0, aliases=aliases)
        settings[row.cell(0).casefold()] = row.cells[1:]
    return None


def _number(cell: str, row: Row) -> float:
    try:
        if abs(number := float(cell.replace(",", "."))) < float("inf"):
            return number
    except ValueError:
        pass
    raise InputError(
        f"line {row.line}: {cell!r} must give the start or the increment of time. Correct it."
    )
