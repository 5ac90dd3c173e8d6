"""Sums of many small steps, which single precision would otherwise lose."""

from pbcfmi.core.timing import Vector


def compensated_sum(total: Vector, increment: Vector, lost: Vector) -> tuple[Vector, Vector]:
    """Add by Kahan's method. Return the sum, and what rounding has lost of it, for the next time.

    A ramp of 1 V/s adds 10 µV in a step of 10 µs, while the floats near 700 V are 61 µV apart.
    """
    addend = increment + lost
    rounded = total + addend
    return rounded, addend - (rounded - total)
