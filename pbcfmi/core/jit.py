"""Compiling with Numba: on first use, cached on disk where that is possible."""

import functools
import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf, which the master reports, and no exception.
_OPTIONS = {"error_model": "numpy"}


def inline(function: F) -> F:
    """A helper that is compiled into each of its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: F) -> F:
    """A large one that is called from several places, where copies would take long to compile."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def callback(signature: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Decorate a function into a loader that returns its compiled form, which has a C address."""
    return lambda function: _loader(function, signature)


kernel = callback(
    types.int32(types.float64, types.float64, types.CPointer(types.float64), types.voidptr)
)
"""For a slave's `step(t, h, io, memory) -> status`."""


def _loader(function: Callable[..., Any], signature: Any) -> Callable[[], Any]:
    @functools.cache
    def load() -> Any:
        # Numba watches only the function's own file, but its name is part of the cache's key.
        sources = b"".join(path.read_bytes() for path in sorted(_files(function.__module__)))
        names = vars(sys.modules[function.__module__]).values()
        sources += repr([it for it in names if isinstance(it, np.dtype)]).encode()
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        try:
            try:
                return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
            except Exception:  # a damaged entry fails in many ways; recompile() drops it
                numba.njit(cache=True)(function).recompile()
                return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except (OSError, RuntimeError):  # nowhere to keep a cache
            return numba.cfunc(signature, **_OPTIONS)(function)

    load.__module__, load.__name__ = function.__module__, function.__name__
    return load


def _files(module: str) -> set[Path]:
    """Of a module, and of those whose compiled helpers it uses."""
    names = vars(sys.modules[module])
    used = {it.py_func.__module__ for it in names.values() if isinstance(it, Dispatcher)}
    return {Path(names["__file__"])}.union(*map(_files, used - {module}))


def caller(result: Any, arguments: Sequence[Any]) -> Any:
    """`call(address, (arguments…))` for compiled code; pointers go as 64-bit integers.

    An address is an ordinary integer, so the caller's machine code can be cached.
    """

    @intrinsic
    def call(context: Any, address: Any, values: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, given: Any) -> Any:
            kinds = [target.get_value_type(kind) for kind in arguments]
            pointer = ir.FunctionType(target.get_value_type(result), kinds).as_pointer()
            passed = [
                target.cast(builder, builder.extract_value(given[1], i), values[i], kind)
                for i, kind in enumerate(arguments)
            ]
            return builder.call(builder.inttoptr(given[0], pointer), passed)

        return result(types.int64, values), generate

    return call


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def at(context: Any, address: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, given: Any) -> Any:
            return builder.inttoptr(given[0], target.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), generate

    return at


doubles, integers = _pointer_to(types.float64), _pointer_to(types.int32)
"""For compiled code: the C array at an address."""
