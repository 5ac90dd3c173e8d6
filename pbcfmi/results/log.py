"""Columns of numbers that spill to disk, so that a long run needs little memory."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pbcfmi.core.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_IN_MEMORY = 16_000_000


class Log:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        # Blocks lie column by column, so that one column reads quickly.
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lengths: list[int] = []
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return sum(self._lengths)

    def append(self, columns: Array) -> None:
        """Add rows, given as one array for each name."""
        if columns.shape[1]:
            self._file.seek(8 * len(self) * len(self.names))
            self._file.write(columns.astype(float).tobytes())
            self._lengths.append(columns.shape[1])

    def __getitem__(self, name: str) -> Array:
        column, first = np.empty(len(self)), 0
        for length in self._lengths:
            self._file.seek(8 * (first * len(self.names) + self.names.index(name) * length))
            column[first : first + length] = np.frombuffer(self._file.read(8 * length))
            first += length
        return column

    def blocks(self) -> Iterator[Array]:
        """Rows, a few at a time."""
        offset, rows = 0, max(1, 40_000 // len(self.names))
        for length in self._lengths:
            self._file.seek(offset)
            offset += (size := 8 * length * len(self.names))
            block = np.frombuffer(self._file.read(size)).reshape(-1, length).T
            yield from (block[first : first + rows] for first in range(0, length, rows))

    def frame(self) -> "pd.DataFrame":
        import pandas as pd  # the command line does without, and starts sooner

        return pd.DataFrame({name: self[name] for name in self.names})


def thin(times: Array, values: Array, buckets: int) -> tuple[Array, Array]:
    """The ends, and the lowest and highest point of each of `buckets` stretches."""
    if len(values) <= 2 * buckets:
        return times, values
    size = -(-len(values) // buckets)
    rows = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    firsts = size * np.arange(len(rows))
    kept = np.concatenate(
        [[0, len(values) - 1], firsts + rows.argmin(axis=1), firsts + rows.argmax(axis=1)]
    )
    kept = np.unique(np.minimum(kept, len(values) - 1))
    return times[kept], values[kept]
