"""Numbers and units, from the text of a column."""

import re
from collections.abc import Sequence

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array
from pbcfmi.core.units import scale_of
from pbcfmi.scenario.measured.sheet import Column

_OTHER = {".": ",", ",": "."}
_PLAIN = {m: re.compile(rf"[-+]?(\d+[{m}]?\d*|[{m}]\d+)([eE][-+]?\d+)?", re.A) for m in ".,"}
_GROUPED = {
    m: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[m]}]\d{{3}})+([{m}]\d+)?", re.A) for m in ".,"
}
"""By their decimal mark: numbers with thousands separators."""
_UNIT_WORDS = {"second": "s", "seconds": "s", "sec": "s", "volt": "V", "volts": "V"}
_UNIT_WORDS |= {"ampere": "A", "amps": "A"}


def decimal_mark(columns: Sequence[Column], stated: str | None) -> str:
    """The one mark with which every cell is a number."""
    fitting = set(stated or ".,")
    witness, doubtful = "", ""
    for column in columns:
        for line, cell in zip(column.lines, column.cells, strict=True):
            if len(fitting) == 1 and _PLAIN[next(iter(fitting))].fullmatch(cell):
                continue
            own = {m for m in ".," if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell)}
            if not own:
                raise InputError(
                    f"line {line}: {cell!r} under '{column.title}' is not a plain number. "
                    "Correct or remove that line."
                )
            if not own & fitting:
                raise InputError(
                    f"{cell} {f'and {witness} have different' if witness else 'has the wrong'} "
                    "decimal marks. Save the numbers with one."
                )
            if own < fitting:
                fitting, witness = own, cell
            elif len(own) == 2 and not cell.lstrip("+-").isdigit() and re.search("[.,]", cell):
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
    found = np.array(plain, dtype=float)
    if not np.isfinite(found).all():
        raise InputError(f"'{column.title}' has a number that is too large. Correct it.")
    return found


def factor(written: str, unit: str) -> float | None:
    """In any letter case, except where that leaves milli and mega in doubt."""
    written = _UNIT_WORDS.get(written.casefold(), written).strip("-")
    if unit == "s":
        written = written.lower()  # nobody logs in megaseconds
        return {"min": 60.0, "h": 3600.0}.get(written) or scale_of(written, unit)
    if (found := scale_of(written, unit)) or not written.lower().endswith(unit.lower()):
        return found
    prefix = written[: len(written) - len(unit)]
    return None if prefix.lower() == "m" else scale_of(prefix.lower() + unit, unit)
