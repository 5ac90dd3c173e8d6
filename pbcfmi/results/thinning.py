"""Fewer points for a plot, with every peak kept."""

import numpy as np

from pbcfmi.core.timing import Array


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
