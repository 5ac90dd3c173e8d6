"""The co-simulation against the reference."""

from typing import Any

import numpy as np

from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log

# A held control lags or leads the continuous one by up to a step wherever that jumps.
CONTROL_ALLOWANCE = 50
_LEAST_RANGE = 1e-3


def compare(layout: Layout, signals: Log, reference: Log, tolerance: float) -> list[dict[str, Any]]:
    """For each signal: its errors, and whether the RMS one is within a share of its range."""
    names = [*layout.measured, *layout.controls]
    extremes = {name: (reference[name].min(), reference[name].max()) for name in names}
    rows = []
    for name in names:
        # A signal that barely moves is judged by the size of the others in its unit.
        size = max(np.abs(extremes[other]).max() for other in layout.like(name, names))
        span = float(max(np.ptp(extremes[name]), _LEAST_RANGE * size, np.finfo(float).tiny))
        error = np.abs(layout.error(signals, reference, name)[1])
        largest = float(error.max())
        rms = largest * float(np.sqrt(np.mean((error / (largest or 1.0)) ** 2)))
        limit = tolerance * (CONTROL_ALLOWANCE if name in layout.controls else 1)
        rows.append(
            {
                "signal": name,
                "range": span,
                "max_error": largest,
                "rms_error": rms,
                "max_share": largest / span,
                "rms_share": rms / span,
                "limit": limit,
                "passed": rms / span <= limit,
            }
        )
    return rows
