"""The records on which the master's compiled loop works. That loop is in stepping.c."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from pbcfmi.codegen import native

FUNCTION, FMI = range(2)
"""How a slave is called."""
DISCARD, ENDED, DUE, NOT_FINITE = 2, 10, 11, 12
"""Statuses beside FMI's others. DUE asks for a step of no length, with the inputs of that time."""

SOURCE = native.template(__package__, "stepping.c")
SLAVE, RUN = (np.dtype(native.struct(SOURCE, name)) for name in ("Slave", "Run"))


def bound(*arrays: np.ndarray) -> Callable[[int], int]:
    """Return `advance(until)` of stepping.c, for the arrays of its `System`, in their order there.

    The caller keeps the arrays alive.
    """
    _, slaves, *_, logged, _ = arrays
    system = np.array(
        [*(array.ctypes.data for array in arrays), len(slaves), len(logged)], np.int64
    )
    # The lock of the interpreter stays taken, which spares a Python slave asking for it.
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64)
    advance = prototype(("advance", _library()))
    return lambda until: advance(system.ctypes.data, until)


@cache
def _library() -> ctypes.CDLL:
    return native.library(SOURCE.substitute(constants=constants()))


def constants(**more: int) -> str:
    """Return those of this module as C, with some more."""
    values = {"FUNCTION": FUNCTION, "DISCARD": DISCARD, "ENDED": ENDED, "DUE": DUE}
    values |= {"NOT_FINITE": NOT_FINITE, **more}
    return f"enum {{ {', '.join(f'{name} = {value}' for name, value in values.items())} }};"
