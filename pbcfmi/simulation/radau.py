"""A compiled solver for stiff equations whose numbers follow a schedule.

SciPy's solvers would call back into Python for each evaluation, and LSODA would have to rebuild
its history at every row of a profile.
"""

import ctypes
import weakref
from functools import cache

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.timing import Curve
from pbcfmi.fmi.slave import address

_SOURCE = native.template(__package__, "radau.c")


class SolverError(ArithmeticError):
    def __init__(self, time: float) -> None:
        super().__init__(f"no step is short enough after t = {time:g} s")
        self.time = time


class Radau:
    """Solves dx/dt = rates(p, x), where `rates` is the address of a C function as in radau.c.

    An error counts relative to its state, or to that state's `scale` where the state is smaller.
    """

    def __init__(
        self, rates: int, outputs: int, p: Vector, scale: Vector, tolerance: float
    ) -> None:
        self._kept, self._outputs, code = (p, scale), outputs, library()
        given = (
            _method().ctypes.data,
            rates,
            len(scale),
            outputs,
            p.ctypes.data,
            scale.ctypes.data,
        )
        self.address = code.radau_new(*given, tolerance)
        if not self.address:
            raise MemoryError
        weakref.finalize(self, code.radau_free, self.address)
        self.across = address(code.radau_across)
        """The address of the C function that advances a state by a length of time."""

    def follow(
        self, start: Vector, curve: Curve, places: Array, times: Vector, logged: int
    ) -> Matrix:
        """Return a row for each time, with the first `logged` states and then the outputs.

        The entries of p at `places` follow the curve.
        """
        log = np.empty((len(times), logged + self._outputs))
        given = (curve.times, curve.values, curve.slopes, times, start)
        arrays = [*(np.ascontiguousarray(x, float) for x in given), places.astype(np.int64), log]
        sizes = (len(curve.times), len(places), len(times), logged, self._outputs)
        course = native.struct(_SOURCE, "Course")(*sizes, *(array.ctypes.data for array in arrays))
        # Coming back to Python now and then lets Ctrl-C through.
        budget = 1 + 1_000_000 // (20 + len(start) ** 2)
        while course.row < len(times):
            if not library().radau_follow(self.address, ctypes.byref(course), budget):
                raise SolverError(float(curve.times[course.knot]))
        return log


@cache
def library() -> ctypes.CDLL:
    code, pointer, whole = native.library(_SOURCE.template), ctypes.c_void_p, ctypes.c_int
    code.radau_new.argtypes = [pointer, pointer, whole, whole, pointer, pointer, ctypes.c_double]
    code.radau_new.restype = pointer
    code.radau_free.argtypes = [pointer]
    code.radau_follow.argtypes = [pointer, pointer, whole]
    return code


@cache
def _method() -> Array:
    """Return the coefficients, laid out as `Method` in radau.c."""
    root = np.sqrt(6)
    c, powers = np.array([(4 - root) / 10, (4 + root) / 10, 1]), np.arange(3)
    # Collocation integrates each power of the time exactly, up to each node.
    A = c[:, None] ** (powers + 1) / (powers + 1) @ np.linalg.inv(c[:, None] ** powers)
    mu, T = np.linalg.eig(np.linalg.inv(A))
    real, upper = np.argsort(mu.imag)[1:]
    T = np.column_stack([T[:, real].real, T[:, upper], T[:, upper].conj()])
    parts = [mu[real].real, mu[upper], *T[:, :2].ravel(), *np.linalg.inv(T)[:2].ravel()]
    error = np.array([-13 - 7 * root, -13 + 7 * root, -1]) / 3  # of the embedded method of order 3
    return np.concatenate([np.array(parts, dtype=complex).view(float), c, error])
