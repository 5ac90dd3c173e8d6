"""Time: the sample grid, curves, and named values over a run."""

from pbcfmi.core.timing.clock import SAME_INSTANT, Array, Clock, Matrix, Values, Vector
from pbcfmi.core.timing.curve import Curve

__all__ = ["SAME_INSTANT", "Array", "Clock", "Curve", "Matrix", "Values", "Vector"]
