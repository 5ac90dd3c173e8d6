"""A measured response from a file, beside the one that is predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, logger
from pbcfmi.core.units import show
from pbcfmi.loop.margins import Margins, margins_of
from pbcfmi.loop.responses import IMPEDANCE, LOOP_GAIN, Response
from pbcfmi.measurements.analysers import Sweep

_CLEAR = 0.3
"""The sign is clear if the mean cosine of the difference in phase is this far from 0."""


@dataclass(frozen=True)
class Against:
    points: Response
    """The file's values, within the frequencies of the line and with the line's sign."""
    line: Response
    is_inverted: bool

    @cached_property
    def margins(self) -> tuple[Margins, Margins] | None:
        """The predicted margins and the measured ones, or None unless it is a loop gain."""
        if self.line.title != LOOP_GAIN:
            return None
        return _margins(self.line), _margins(self.points)

    @property
    def distance(self) -> tuple[float, float]:
        """The median difference, in dB and in degrees, which a noisy end does not decide."""
        ratios = np.log(self.points.values / _between(self.line, self.points.frequency))
        in_db, in_degrees = 20 / np.log(10) * np.abs(ratios.real), np.degrees(np.abs(ratios.imag))
        return float(np.median(in_db)), float(np.median(in_degrees))


def line_for(sweep: Sweep, lines: Sequence[Response]) -> Response:
    """Return the impedance for a file that says that it is one, and else the first line."""
    if not sweep.is_an_impedance or lines[0].title != LOOP_GAIN:
        return lines[0]
    if not (impedances := [line for line in lines if line.title == IMPEDANCE]):
        raise InputError(
            "--against: it is an impedance, and none is predicted. Name --from and --to."
        )
    return impedances[0]


def beside(sweep: Sweep, line: Response) -> Against:
    """Analysers differ in the sign of a loop, so the one that is nearer to the line is taken."""
    low, high = line.frequency[[0, -1]]
    inside = (low <= sweep.frequency) & (sweep.frequency <= high)
    if inside.sum() < 3:
        raise InputError(
            f"--against: it has no frequencies from {show(low, 'Hz')} to {show(high, 'Hz')}, where "
            "the sampled loop has a response. Check the unit in its header."
        )
    frequency, values = sweep.frequency[inside], sweep.values[inside]
    cosine = np.cos(np.angle(values / _between(line, frequency))).mean()
    if abs(cosine) < _CLEAR:
        logger.warning(
            "the file's phase is far from the predicted one with either sign, so its sign and its "
            "phase margin are in doubt. Check where the signal was injected, and name that in --at."
        )
    points = replace(line, frequency=frequency, values=values * (-1 if cosine < 0 else 1))
    return Against(points, line, bool(cosine < 0))


def _between(response: Response, frequency: Array) -> Array:
    """Interpolate as on a Bode plot, by straight lines in the magnitude and in the phase."""
    logarithm = np.log(np.abs(response.values) + 1e-300) + 1j * np.unwrap(np.angle(response.values))
    return np.exp(np.interp(np.log(frequency), np.log(response.frequency), logarithm))


def _margins(response: Response) -> Margins:
    def gain(omega: Array) -> Array:
        return _between(response, omega / (2 * np.pi))[..., None, None]

    return margins_of(gain, 2 * np.pi * response.frequency)
