"""A controller as a slave of the master: compiled, or in Python for a debugger."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from pbcfmi.codegen import native, symbols
from pbcfmi.codegen.economies import worth_preparing
from pbcfmi.codegen.printing import BOOL, Assignment, assignments, helpers, statements
from pbcfmi.codegen.trees import Template, filled, flat
from pbcfmi.control.controller import Controller, ControllerState, outputs, traced_step
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Array, Vector
from pbcfmi.core.timing import Clock
from pbcfmi.fmi.slave import FAILED, CompiledSlave, PythonSlave, Slave

ENABLE = "controller.enable"
"""The input that enables a supervised controller while it is not 0."""
_FAILURE = (
    "its implicit equation did not converge, as happens far from the reference when the loop "
    "diverges. See what `pbcfmi check` says, or lower the step"
)


def controller_slave(
    structure: Structure,
    scheduled: Array,
    compiled: bool = True,
    state: ControllerState | None = None,
) -> Slave:
    """Return a slave whose inputs are the measurements, the `scheduled` numbers, and `ENABLE`.

    Those numbers are places in `flat(controller)`, and change with set-points and estimates.
    It goes on from `state`, if that is given.
    """
    template = Template(structure.controller(structure.first), scheduled)
    inputs = [*structure.measurements, *map(structure.number_names().__getitem__, scheduled)]
    inputs += [ENABLE] if structure.supervision else []
    kind = _compiled if compiled else _InPython
    return kind(template, inputs, structure.output_names(), state or template.tree.start())


def _compiled(
    template: Template[Controller], inputs: list[str], outputs: list[str], state: ControllerState
) -> Slave:
    library = _library(template)
    prepared = np.zeros(ctypes.c_int.in_dll(library, "PREPARED").value + 1)
    places = np.append(len(template.changing), template.changing).astype(np.int64)
    # This is the layout of `Memory` in slave.c.
    parts = [[np.nan, 1.0], template.values, [0.0], prepared, flat(state)]
    memory = np.concatenate([*parts, places.view(np.float64)])
    return CompiledSlave(library.step, memory, inputs, outputs, _FAILURE)


class _InPython(PythonSlave):
    def __init__(
        self,
        template: Template[Controller],
        inputs: list[str],
        outputs: list[str],
        state: ControllerState,
    ) -> None:
        super().__init__(SimpleNamespace(inputs=inputs, outputs=outputs, step=self.step))
        self._template, self._first_state = template, state

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        self._values, self._controller = self._template.values.copy(), self._template.tree
        self._state, self._is_enabled = self._first_state, True
        return super().open(stack, clock, inputs, outputs, io)

    def step(self, t: float, h: float, *inputs: float) -> Vector:
        count = self._controller.sensors + self._controller.monitors
        ends = [count, count + len(self._template.changing)]
        measurements, scheduled, enable = np.split(np.array(inputs), ends)
        if (self._values[self._template.changing] != scheduled).any():
            self._values[self._template.changing] = scheduled
            self._controller = self._template.with_values(self._values)
        if enable.all() != self._is_enabled:
            self._is_enabled = bool(enable.all())
            self._state = self._controller.commanded(self._state, enable.all())
        with np.errstate(all="ignore"):  # np.where computes the branch that it does not take, too
            self._state, sample = self._controller.take(self._state, measurements, h)
        if sample.has_failed:
            raise ArithmeticError(_FAILURE)
        return outputs(sample, len(self.outputs))


@lru_cache(maxsize=32)
def _library(template: Template[Controller]) -> ctypes.CDLL:
    step, tree = traced_step(template), template.tree
    sizes = {"given": len(template.values), "states": len(flat(tree.start()))}
    measured = tree.sensors + tree.monitors
    texts = [f"given[{k}]" for k in range(sizes["given"])] + ["h"]
    constants = {x.serial for x in step.inputs[: len(texts)]}
    texts += [f"state[{k}]" for k in range(sizes["states"])] + [f"io[{k}]" for k in range(measured)]
    known = {x.serial: text for x, text in zip(step.inputs, texts, strict=True)}

    prepared = worth_preparing(step.outputs, constants)
    kept = [Assignment(f"prepared[{k}]", x) for k, x in enumerate(prepared)]
    results, following, has_failed = step.shaped(np.array(step.outputs, dtype=object))
    wanted = [*assignments("result", results), *assignments("next", following)]
    wanted.append(Assignment("has_failed", has_failed, BOOL))
    code = {
        "prepare": statements(kept, known),
        "step": statements(wanted, known | {x.serial: target for target, x, _ in kept}),
        **_rarely_run(template, len(results)),
    }
    words = {"helpers": helpers("".join(code.values())), "measured": measured, "failed": FAILED}
    words |= {"prepared": len(prepared), "is_supervised": int(tree.supervisor is not None)}
    source = native.template(__package__, "slave.c")
    return native.library(source.substitute(**code, **sizes, **words))


def _rarely_run(template: Template[Controller], results: int) -> dict[str, str]:
    """Return the C of all that `Controller.take` and `Controller.commanded` do beside a step."""
    controller = template.with_values(symbols("given", len(template.values)))
    start = template.tree.start()
    state, h = filled(start, symbols("state", len(flat(start)))), symbols("h")
    measurements = symbols("io", controller.sensors + controller.monitors)

    def following(next_state: Any) -> list[Assignment]:
        return assignments("next", flat(next_state))

    def standing_by() -> list[Assignment]:
        waiting, sample = controller.standing_by(state, measurements, h)
        return following(waiting) + assignments("result", outputs(sample, results))

    def if_supervised(wanted: Callable[[], list[Assignment]]) -> str:
        return statements(wanted()) if controller.supervisor else ""

    is_enabled = symbols("is_enabled", kind="flag")
    return {
        "admit": statements([Assignment("admits", controller.admits(state, measurements), BOOL)]),
        "restart": statements(following(controller.restarted(state, measurements, h))),
        "stand_by": if_supervised(standing_by),
        "command": if_supervised(lambda: following(controller.commanded(state, is_enabled))),
    }
