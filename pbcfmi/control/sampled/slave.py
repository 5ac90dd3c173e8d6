"""A law's parts as one slave of the master."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.compiled.jit import caller, doubles, kernel
from pbcfmi.control.law import Belief, Law
from pbcfmi.control.sampled.record import RECORD
from pbcfmi.control.sampled.ripple import remove_ripple, ripple_fields
from pbcfmi.cosim.slave import KernelSlave, Slave
from pbcfmi.plants.model import named_after
from pbcfmi.timing import Array, Clock

_FAILURE = (
    "its implicit equation did not converge, as happens far from the reference when the loop "
    "diverges. See what `pbcfmi check` says, or lower the step"
)
_call = caller(types.int32, (types.int64, types.float64))


@kernel
def run_parts(t: float, h: float, io: Any, memory: Any) -> int:
    records = numba.carray(memory, 1, RECORD)
    c, address = records[0], np.int64(records.ctypes.data)
    for k in range(c.n_inputs):
        doubles(address)[c.ports[k]] = io[k]
    for k in range(c.n_parts):
        status = _call(c.parts[k], (address, h))
        if status:
            return status
    for k in range(c.n_inputs, c.n_inputs + c.n_outputs):
        io[k] = doubles(address)[c.ports[k]]
    return 0


def flat(fields: Mapping[str, Array]) -> Array:
    return np.concatenate([np.ravel(value) for value in fields.values()])


def law_slave(
    law: Law, belief: Belief, delay: int, changing: Array, shifts: Array | None = None
) -> Slave:
    """Its inputs are the station's states, then the entries of `flat(law.design)` that change.

    `shifts` are those of the carriers, where there are several.
    """
    memory, design = np.zeros(1, RECORD), law.design(belief)
    parts, fields = law.parts(), law.fields(belief, delay)
    if shifts is not None:
        parts, fields = [remove_ripple, *parts], fields | ripple_fields(belief, shifts)
    for name, value in (fields | design).items():
        memory[name][tuple(map(slice, (1, *np.shape(value))))] = value

    designed = np.concatenate([_places(name, np.shape(value)) for name, value in design.items()])
    inputs = [*belief.states, *(f"design[{k}]" for k in changing)]
    outputs = [
        *belief.controls,
        *(named_after(u, log) for log in law.logs for u in belief.controls),
    ]
    ports = [_places("z", belief.z.shape), designed[changing]]
    ports += [_places(name, belief.u.shape) for name in ("u", *law.logs.values())]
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
