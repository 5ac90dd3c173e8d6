"""Lines of text as rows of cells."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

DELIMITERS = ("\t", ";", ",", "|", " ")
_TALLEST_CELL = 20
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?|\d+[-./]\d+[-./]\d+,?[T ].*", re.A)
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?", re.A)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_numeric(self) -> bool:
        filled = [cell for cell in self.cells if cell]
        return len(filled) > 1 and all(map(_NUMERIC.fullmatch, filled))

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's #N/A or #DIV/0! is a broken number, not a comment."""
        first = self.cells[0]
        is_error = self.cells[1:] and re.fullmatch(r"#{2,}|#\S+", first) and first == first.upper()
        return first.startswith("#") and not is_error

    def cell(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    cell = cell.strip()
    return re.sub("[ '’]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Split the lines into rows, and leave out the empty ones."""
    k = 0
    while k < len(lines):
        if delimiter == " ":
            cells, height = re.split(r"\s+(?![\[(]|\d\d?:\d\d|[AP]M\b)", lines[k].strip()), 1
        elif '"' in lines[k]:
            cells, height = _quoted(lines[k : k + _TALLEST_CELL], delimiter)
        else:
            cells, height = lines[k].split(delimiter), 1
        if any(cleaned := [clean(cell) for cell in cells]):
            yield Row(k + 1, cleaned)
        k += height


def _quoted(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """A quote spans lines only if it closes properly, so that a stray one swallows nothing."""
    reader = csv.reader(
        (f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        return [cell.replace("\n", " ") for cell in next(reader)], reader.line_num
    except csv.Error:
        return next(csv.reader(lines[:1], delimiter=delimiter, skipinitialspace=True)), 1
