"""An FMU's variables as scalars, and the values that each can take."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError, suggest

_WHOLE = {f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)}
_EXACT_UP_TO = 2**53  # past this, a double no longer tells one integer from the next


@dataclass(frozen=True)
class Variable:
    """A scalar, or element `index` of an FMI 3.0 array of `size` elements."""

    name: str
    reference: int
    type: str
    causality: str
    unit: str
    settable: bool
    start: str | None
    low: float
    high: float
    index: int = 0
    size: int = 1
    items: Mapping[str, int] = field(default_factory=dict)
    """Of an enumeration."""
    declared_type: str = ""

    @property
    def is_number(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_real(self) -> bool:
        return self.type in ("Real", "Float32", "Float64")

    @property
    def is_double(self) -> bool:
        return self.type in ("Real", "Float64") and self.size == 1

    @property
    def start_number(self) -> float:
        """0 if it has none."""
        return float({"true": "1", "false": "0"}.get(text := str(self.start or 0).lower(), text))

    def fitted(self, value: Any) -> Any:
        """Return the value in this variable's type. What C would round or wrap is refused."""
        if self.type == "Enumeration" and isinstance(value, str):
            if value not in self.items:
                raise InputError(f"{self.name} has no item '{value}'. {suggest(value, self.items)}")
            return self.items[value]
        is_number = isinstance(value, numbers.Real | np.bool_)
        if self.type == "String" and isinstance(value, str):
            return value
        if self.type == "Binary" and isinstance(value, bytes):
            return value
        if not (self.is_number and is_number):
            raise InputError(
                f"{self.name} is of type {self.type}, and {value!r} is not. Change it."
            )
        if wanted := self._wanted(value):
            raise InputError(
                f"{self.name} is of type {self.type}, and cannot be {value!r}. Give it {wanted}."
            )
        return float(value) if self.is_real else int(value)

    def _wanted(self, value: Any) -> str | None:
        """Return what would fit, if the number does not."""
        if self.is_real:
            largest = float(np.finfo(np.float32 if self.type == "Float32" else float).max)
            return None if abs(value) <= largest else f"a finite value within ±{largest:.3g}"
        if self.type == "Boolean":
            return None if value in (0, 1) else "true, false, 1 or 0"
        if self.items:
            listed = ", ".join(f"{number} ({name})" for name, number in self.items.items())
            return None if value in self.items.values() else f"one of {listed}"
        room = np.iinfo(self.type.lower() if self.type in _WHOLE else "int32")
        low, high = int(room.min), int(room.max)
        if not isinstance(value, numbers.Integral):
            low, high = max(low, 1 - _EXACT_UP_TO), min(high, _EXACT_UP_TO - 1)
        fits = low <= value <= high and value == int(value)
        return None if fits else f"a whole number from {low} to {high}"


def scalars(v: Any, structure: Mapping[int, int]) -> list[Variable]:
    """Split one of FMPy's variables. `structure` has the sizes that were set, by reference."""

    def declared(key: str) -> Any:
        value = getattr(v, key)
        return getattr(v.declaredType, key, None) if value is None else value

    settable = v.causality in ("input", "parameter", "structuralParameter") or (
        v.initial in ("exact", "approx") and v.variability != "constant"
    )
    shape = [
        structure.get(dimension.valueReference, size)
        for dimension, size in zip(v.dimensions, v.shape or (), strict=True)
    ]
    names = [element_name(v.name, index) for index in np.ndindex(*shape)]
    starts = str(v.start).split() if shape and v.start else [v.start]
    return [
        Variable(
            name=name,
            reference=v.valueReference,
            type=v.type,
            causality=v.causality,
            unit=declared("unit") or "",
            settable=settable,
            start=starts[k % len(starts)],
            low=float(declared("min") or -math.inf),
            high=float(declared("max") or math.inf),
            index=k,
            size=len(names),
            items={item.name: int(item.value) for item in getattr(v.declaredType, "items", ())},
            declared_type=getattr(v.declaredType, "name", ""),
        )
        for k, name in enumerate(names)
    ]


def element_name(array: str, index: tuple[int, ...]) -> str:
    """Name an element by an index that counts from 0."""
    return f"{array}[{','.join(str(i + 1) for i in index)}]" if index else array


def by_element(values: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out each list: {"A": [[1, 2]]} gives {"A[1,1]": 1, "A[1,2]": 2}."""
    return {
        element_name(name, index): element
        for name, value in values.items()
        for index, element in np.ndenumerate(np.array(value, dtype=object))
    }
