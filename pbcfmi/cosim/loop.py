"""The records on which the master's loop works. The loop itself is in loop.c.

Every signal lives in one array, `values`. A slave owns a stretch of it: inputs, then outputs.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from pbcfmi.core import native

FUNCTION, FMI = range(2)
"""How a slave is called."""
DISCARD, ENDED, DUE, NOT_FINITE = 2, 10, 11, 12
"""Statuses beside FMI's others. DUE asks for a step of no length, with the inputs of that time."""

SLAVE = np.dtype(
    [
        *[(name, np.int64) for name in ("kind", "sampled", "every", "countdown", "status")],
        ("rigid", np.int64),  # its steps must all have the same length, to the last bit
        *[(name, np.int64) for name in ("step", "setter", "getter", "instance")],  # addresses
        *[(name, np.int64) for name in ("set_references", "get_references")],
        *[(name, np.int64) for name in ("first", "inputs", "outputs")],  # in `values`
        ("checked", np.int64),  # so many of its outputs must be finite
        *[(name, np.int64) for name in ("first_link", "last_link")],
        # Its schedule: rows of `table`, each (time, is a ramp, values…, slopes…).
        *[(name, np.int64) for name in ("row", "row_applied", "first_target", "targets")],
        # The links of switched inputs. Each source is a level, then two instants that flip it.
        *[(name, np.int64) for name in ("first_gate", "last_gate")],
        ("time", np.float64),
    ]
)
RUN = np.dtype(
    [
        *[(name, np.float64) for name in ("start", "stop", "step")],
        *[(name, np.int64) for name in ("k", "steps", "jacobi", "log_every", "to_log", "rows")],
        ("sampled", np.int64),  # step k was broken off after its sample, and goes on from there
    ]
)


def bound(*arrays: np.ndarray) -> Callable[[int], int]:
    """Return `advance(until)` of loop.c, for the arrays of its `System`, in their order there.

    The caller keeps the arrays alive.
    """
    _, slaves, *_, logged, _ = arrays
    system = np.array([*(own.ctypes.data for own in arrays), len(slaves), len(logged)], np.int64)
    # The lock of the interpreter stays taken, which spares a Python slave asking for it.
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64)
    advance = prototype(("advance", _library()))
    return lambda until: advance(system.ctypes.data, until)


@cache
def _library() -> ctypes.CDLL:
    codes = {"FUNCTION": FUNCTION, "DISCARD": DISCARD, "ENDED": ENDED, "DUE": DUE}
    named = (f"{name} = {code}" for name, code in (codes | {"NOT_FINITE": NOT_FINITE}).items())
    lines = [f"enum {{ {', '.join(named)} }};"]
    for name, record in {"Slave": SLAVE, "Run": RUN}.items():
        kinds = {"f": "double", "i": "int64_t"}
        members = (f"{kinds[record[field].kind]} {field};" for field in record.names or ())
        lines.append(f"typedef struct {{ {' '.join(members)} }} {name};")
    source = native.template(__package__, "loop.c")
    return native.library(source.substitute(declarations="\n".join(lines)))
