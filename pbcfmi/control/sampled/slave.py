"""A law's parts as one slave of the master."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.control.sampled.diagram import Diagram
from pbcfmi.control.sampled.record import RECORD
from pbcfmi.core.jit import caller, doubles, kernel
from pbcfmi.core.timing import Array, Clock
from pbcfmi.cosim.slave import KernelSlave, Slave

_FAILURE = (
    "its implicit equation did not converge, as happens far from the reference when the loop "
    "diverges. See what `pbcfmi check` says, or lower the step"
)
_call = caller(types.int32, (types.int64, types.float64))


@kernel
def run_parts(t: float, h: float, io: Any, memory: Any) -> int:
    records = numba.carray(memory, 1, RECORD)
    c, address = records[0], np.int64(records.ctypes.data)
    first = c.aimed  # a reference that has not moved needs no new aim, which is the first part
    for k in range(c.n_inputs):
        if k >= c.n and doubles(address)[c.ports[k]] != io[k]:
            first = 0
        doubles(address)[c.ports[k]] = io[k]
    c.aimed = 1 - c.tracks
    for k in range(first, c.n_parts):
        status = _call(c.parts[k], (address, h))
        if status:
            return status
    for k in range(c.n_inputs, c.n_inputs + c.n_outputs):
        io[k] = doubles(address)[c.ports[k]]
    return 0


def flat(fields: Mapping[str, Array]) -> Array:
    return np.concatenate([np.ravel(value) for value in fields.values()])


def law_slave(diagram: Diagram, changing: Array) -> Slave:
    """Its inputs are the station's states, then the entries of `flat(design)` that change."""
    memory, first, parts = np.zeros(1, RECORD), diagram.first, diagram.parts()
    for name, value in diagram.fields.items():
        memory[name][tuple(map(slice, (1, *np.shape(value))))] = value

    design, given = diagram.design(first), diagram.outputs()
    designed = np.concatenate([_places(name, np.shape(value)) for name, value in design.items()])
    inputs, outputs = [*first.states, *(f"design[{k}]" for k in changing)], list(given)
    ports = [_places("z", first.z.shape), designed[changing]]
    ports += [_places(name, ())[k : k + 1] for name, k in given.values()]
    memory["ports"][0, : len(inputs) + len(outputs)] = np.concatenate(ports)
    memory["n_inputs"], memory["n_outputs"] = len(inputs), len(outputs)

    class Assembled(KernelSlave):
        def open(
            self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
        ) -> dict[str, int]:
            addresses = [part.load().address for part in parts]
            memory["n_parts"], memory["parts"][0, : len(addresses)] = len(addresses), addresses
            return super().open(stack, clock, inputs, outputs, io)

    return Assembled(run_parts, memory, inputs, outputs, _FAILURE)


def _places(name: str, shape: tuple[int, ...]) -> Array:
    """Of a field's leading entries, counted in doubles from the record's start."""
    kind, offset = RECORD.fields[name][:2]  # type: ignore[index]
    every = offset // 8 + np.arange(kind.itemsize // 8).reshape(kind.shape)
    return every[tuple(map(slice, shape))].ravel()
