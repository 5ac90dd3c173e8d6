"""A controller as a slave of the master: compiled, or in Python for a debugger."""

import ctypes
from contextlib import ExitStack
from functools import lru_cache

import numpy as np

from pbcfmi.control.controller import Controller, outputs, traced_step
from pbcfmi.control.diagram import Diagram
from pbcfmi.core import native
from pbcfmi.core.timing import Array, Clock, Vector
from pbcfmi.core.tracing.graph import Node, ancestry
from pbcfmi.core.tracing.printing import assignments, helpers, statements
from pbcfmi.core.tracing.trees import Template, flat
from pbcfmi.cosim import loop
from pbcfmi.cosim.slave import FAILED, PythonSlave, Slave, address

_FAILURE = (
    "its implicit equation did not converge, as happens far from the reference when the loop "
    "diverges. See what `pbcfmi check` says, or lower the step"
)


def controller_slave(diagram: Diagram, scheduled: Array, compiled: bool = True) -> Slave:
    """Return a slave whose inputs are the readings, and then the `scheduled` numbers.

    Those are places in `flat(controller)`, and change with set-points and estimates.
    """
    template = Template(diagram.controller(diagram.first), scheduled)
    inputs = [*diagram.sensors.names, *(f"design[{k}]" for k in scheduled)]
    return (_Compiled if compiled else _Uncompiled)(template, inputs, diagram.output_names())


class _Compiled(Slave):
    def __init__(
        self, template: Template[Controller], inputs: list[str], outputs: list[str]
    ) -> None:
        self.inputs, self.outputs = dict.fromkeys(inputs, ""), dict.fromkeys(outputs, "")
        self._template = template

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        template, library = self._template, _library(self._template)
        prepared = np.zeros(ctypes.c_int.in_dll(library, "PREPARED").value + 1)
        places = np.append(len(template.changing), template.changing).astype(np.int64)
        # This is the layout of `Memory` in slave.c.
        parts = [[np.nan], template.values, [0.0], prepared, flat(template.tree.start())]
        self._memory = np.concatenate([*parts, places.view(np.float64)])
        step, instance = address(library.step), self._memory.ctypes.data
        return {"kind": loop.FUNCTION, "step": step, "instance": instance}

    def explain(self, status: int) -> str:
        return super().explain(status) if self.error else _FAILURE


class _Uncompiled(PythonSlave):
    def __init__(
        self, template: Template[Controller], inputs: list[str], outputs: list[str]
    ) -> None:
        self._stepped = _InPython(template, inputs, outputs)
        super().__init__(self._stepped)

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        self._stepped.restart()
        return super().open(stack, clock, inputs, outputs, io)


class _InPython:
    def __init__(
        self, template: Template[Controller], inputs: list[str], outputs: list[str]
    ) -> None:
        self.inputs, self.outputs, self._template = inputs, outputs, template
        self.restart()

    def restart(self) -> None:
        self._values, self._controller = self._template.values.copy(), self._template.tree
        self._state = self._controller.start()

    def step(self, t: float, h: float, *inputs: float) -> Vector:
        readings, scheduled = np.split(np.array(inputs), [self._controller.sensors])
        if (self._values[self._template.changing] != scheduled).any():
            self._values[self._template.changing] = scheduled
            self._controller = self._template.with_values(self._values)
        with np.errstate(all="ignore"):  # np.where computes the branch that it does not take, too
            self._state, sample = self._controller.step(self._state, readings, h)
        if sample.has_failed:
            raise ArithmeticError(_FAILURE)
        return outputs(sample)


@lru_cache(maxsize=32)
def _library(template: Template[Controller]) -> ctypes.CDLL:
    step, start = traced_step(template), template.tree.start()
    sizes = {"given": len(template.values), "states": len(flat(start))}
    measured = template.tree.sensors
    texts = [f"given[{k}]" for k in range(sizes["given"])] + ["h"]
    constants = {x.serial for x in step.inputs[: len(texts)]}
    texts += [f"state[{k}]" for k in range(sizes["states"])] + [f"io[{k}]" for k in range(measured)]
    known = {x.serial: text for x, text in zip(step.inputs, texts, strict=True)}

    prepared = _worth_preparing(step.outputs, constants)
    kept = {x.serial: f"prepared[{k}]" for k, x in enumerate(prepared)}
    results, following, has_failed = step.shaped(np.array(step.outputs, dtype=object))
    wanted = [*assignments("result", results), *assignments("next", following)]
    code = {
        "prepare": statements(list(zip(kept.values(), prepared, strict=True)), given=known),
        "step": statements([*wanted, ("has_failed", has_failed)], given=known | kept),
    }
    words = {"helpers": helpers("".join(code.values())), "measured": measured, "failed": FAILED}
    source = native.template(__package__, "slave.c")
    return native.library(source.substitute(**code, **sizes, **words, prepared=len(prepared)))


def _worth_preparing(results: list[Node], constants: set[int]) -> list[Node]:
    """Return the nodes that follow from the constants alone, and that the rest of a step reads."""
    constant, read = set(constants), list(results)
    for x in ancestry(results):
        operands = [a for a in x.operands if isinstance(a, Node)]
        if operands and all(a.serial in constant for a in operands):
            constant.add(x.serial)
        else:
            read += operands
    derived = constant - constants
    return list({x.serial: x for x in read if isinstance(x, Node) and x.serial in derived}.values())
