"""What the master needs of a slave, and the two kinds that are written in Python."""

import ctypes
import struct
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Clock
from pbcfmi.core.units import BaseUnit
from pbcfmi.fmi import stepping
from pbcfmi.fmi.messages import Printed

FAILED = 3  # as in FMI

STEP = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_double, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p
)
"""How the loop calls a function: with t, h, and the addresses of its signals and its memory."""
# A C callee may ignore the last arguments, and Python is spared converting them.
_PLAIN_STEP = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_double, ctypes.c_double)


class Slave:
    inputs: Mapping[str, str]
    """Name to unit; "" where it is not stated."""
    outputs: Mapping[str, str]
    sampled = True
    """Whether a step from t gives the outputs at t, as a controller's does, or at t + h."""
    takes_subset = False
    """Whether inputs may be left open, and outputs unread."""
    optional: Collection[str] = ()
    """Otherwise, the inputs that may be left open."""
    interface = ""
    """For an FMU."""
    stays_finite = True
    """Whether an output that is not finite is a fault, which ends the run."""
    takes_any_step = True
    internal_step = 0.0
    """If it has a fixed one."""
    base_units: Mapping[str, BaseUnit] = {}
    """Its own definitions of its units."""
    prints = False
    """Whether its C code writes messages to the standard output. They go to `hear` instead."""
    stops = 0
    """If it is a modulator, it may ask for so many rows of the log within a step."""
    sets_the_step = False
    """Whether it is a modulator that decides when each step ends."""
    error: BaseException | None = None
    _callbacks: list[Any]

    def needs(self, output: str) -> Collection[str] | None:
        """Return the inputs on which an output depends at once, or None if it does not say."""
        return self.inputs if self.sampled else ()

    def check_input(self, name: str, values: Array, ramps: bool) -> None:
        """Refuse a schedule that the input cannot take."""

    def kind_of(self, name: str) -> str | None:
        """Say what a name is, for messages. Return None if there is no such name."""
        return "input" if name in self.inputs else "output" if name in self.outputs else None

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        """Get ready for a run. Returns the fields of `stepping.SLAVE` by which it is called."""
        raise NotImplementedError

    def initialise(self, inputs: Mapping[str, float]) -> None:
        """Take the first inputs that are known so far, and give the first outputs."""

    def begin(self) -> int:
        """Leave initialisation. Returns a status, as a step does."""
        return 0

    def hear(self, messages: Sequence[Printed]) -> None:
        """Take what was printed during the last steps."""

    def check_steps(self) -> None:
        """Raise a `RunError` if the last steps went wrong in a way that no status has shown."""

    def ended_at(self, status: int, reached: float) -> float | None:
        """If the status means that it asks to end the run: when."""
        return None

    def explain(self, status: int) -> str:
        """Say why a step has failed."""
        if self.error is None:
            return f"it returned the status {status}"
        place = traceback.extract_tb(self.error.__traceback__)[-1]
        return f"{type(self.error).__name__}: {self.error} ({place.filename}:{place.lineno})"

    def _callback(self, function: Callable[..., None], prototype: Any) -> int:
        """Return an address by which C calls Python. No exception may pass through it."""

        def guarded(*arguments: float) -> int:
            try:
                function(*arguments)
            except BaseException as error:
                self.error = error
                return FAILED
            return 0

        self._callbacks.append(prototype(guarded))
        return address(self._callbacks[-1])


class CompiledSlave(Slave):
    """A C function `step(t, h, io, memory)`. Each run starts with a copy of the memory."""

    def __init__(
        self,
        step: Any,
        memory: Array,
        inputs: Sequence[str],
        outputs: Sequence[str],
        failure: str = "",
    ) -> None:
        self.inputs, self.outputs = dict.fromkeys(inputs, ""), dict.fromkeys(outputs, "")
        self._step, self._memory, self._failure = step, memory, failure

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        self._running, self._io = self._memory.copy(), io
        step, instance = address(self._step), self._running.ctypes.data
        return {"kind": stepping.FUNCTION, "step": step, "instance": instance}

    def explain(self, status: int) -> str:
        return super().explain(status) if self.error else self._failure


class PythonSlave(Slave):
    """Any object with `inputs`, `outputs` and `step(t, h, *inputs)`.

    Inputs that it lists as `optional` are None if they are left open.
    """

    def __init__(self, target: Any) -> None:
        name = type(target).__name__
        for attribute in ("inputs", "outputs"):
            names = getattr(target, attribute, None)
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
                raise InputError(f"{name}.{attribute} must be a list of names. Add or correct it.")
        if not callable(getattr(target, "step", None)):
            raise InputError(f"{name} has no method step(t, h, *inputs). Add it.")
        units = getattr(target, "units", {})
        self.inputs = {n: units.get(n, "") for n in target.inputs}
        self.outputs = {n: units.get(n, "") for n in target.outputs}
        # A slave with a state of its own says where that starts.
        self.sampled = not hasattr(target, "start")
        # A slave may have an attribute of this name for a purpose of its own.
        if isinstance(optional := getattr(target, "optional", None), list | tuple):
            self.optional = [n for n in self.inputs if n in optional]
        self._target = target

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        step, given, taken = self._target.step, io[: len(inputs)].data, io[len(inputs) :].data
        pack = struct.Struct(f"{len(outputs)}d").pack_into
        if len(inputs) < len(self.inputs):

            def step(t: float, h: float, *values: float) -> Any:
                named = dict(zip(inputs, values, strict=True))
                return self._target.step(t, h, *map(named.get, self.inputs))

        def store(result: Any) -> None:
            try:
                pack(taken, 0, *np.ravel(() if result is None else result))
            except struct.error:
                raise TypeError(
                    f"it gave {result!r}, not one number for each of {outputs}"
                ) from None

        def call(t: float, h: float) -> None:
            result = step(t, h, *given)
            try:
                pack(taken, 0, *result) if type(result) is tuple else pack(taken, 0, result)
            except (struct.error, TypeError):
                store(result)

        if not self.sampled:
            try:
                store(self._target.start)
            except TypeError as error:
                raise InputError(f"{type(self._target).__name__}.start: {error}.") from None
        self.error, self._callbacks = None, []
        return {"kind": stepping.FUNCTION, "step": self._callback(call, _PLAIN_STEP)}


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
