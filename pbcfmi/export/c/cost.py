"""What a step costs on an ordinary microcontroller, estimated from its operations."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, Self

from pbcfmi.codegen.graph import Node
from pbcfmi.codegen.operations import COMPARISON, LOGICAL, OPERATIONS
from pbcfmi.core.units import show
from pbcfmi.export.c.routines import Routines

CLOCK = 170e6
"""That of the Cortex-M4F for which it is estimated, in Hz."""
_MOST_LOAD = 0.7
"""The share of the step beyond which too little is left for the ADC, the timer and all else."""

# Instructions for each kind of operation, fitted to counts of what GCC makes at -O2.
_INSTRUCTIONS = {
    "arithmetic": 0.9,
    "divide": 1.0,
    "load": 1.2,
    "store": 1.2,
    "comparison": 3.0,
    "choice": 2.0,
    "exponential": 24.0,
    "power": 17.0,
    "call": 60.0,
    "check": 5.0,
}
_FRAME = 20
_ITERATIONS = 3  # of Newton's method in a hard transient
_CYCLES, _CYCLES_OF_A_DIVISION = 1.3, 14  # loads and taken branches take two cycles or more


@dataclass(frozen=True, order=True)
class Cost:
    cycles: float
    instructions: float
    step: float = field(compare=False)
    is_single: bool = field(compare=False)

    @classmethod
    def of(cls, code: Routines) -> Self:
        c, counts = code.c, operations(code)
        instructions = _FRAME + sum(_INSTRUCTIONS[kind] * count for kind, count in counts.items())
        cycles = _CYCLES * instructions + (_CYCLES_OF_A_DIVISION - 1) * counts["divide"]
        return cls(cycles, instructions, c.step, bool(c.precision.suffix))

    @property
    def load(self) -> float:
        """The share of the step that it takes."""
        return self.cycles / CLOCK / self.step

    def __str__(self) -> str:
        subject = "A step" if self.is_single else "In float32, a step"
        duration = show(self.cycles / CLOCK, "s", 2)
        text = (
            f"{subject} takes about {round(self.instructions, -1):.0f} instructions. On a "
            f"Cortex-M4F at {show(CLOCK, 'Hz')}, that is about {duration}, "
            f"or {100 * self.load:.0f} % of the step of {show(self.step, 's')}."
        )
        return text if self.is_single else f"{text} That core has no hardware for doubles."

    @property
    def fits(self) -> bool:
        return self.load <= _MOST_LOAD

    def warning(self, cheaper: Iterable[tuple[str, "Cost"]]) -> str:
        """Say that it does not fit, and name the first of the `cheaper` settings that does."""
        remedy, least = "", self
        for change, cost in cheaper:
            if cost.fits:
                remedy = f"To make it fit, {change}: it then needs {100 * cost.load:.0f} %."
                break
            least = min(least, cost)
        longer = show(least.cycles / CLOCK / _MOST_LOAD, "s", 2)
        return (
            f"an ordinary microcontroller could not keep up: a Cortex-M4F at {show(CLOCK, 'Hz')} "
            f"would need about {100 * self.load:.0f} % of the step. "
        ) + (remedy or f"No setting makes it fit, and the shortest needs a step of {longer}.")


def operations(code: Routines) -> Counter[str]:
    """Count the operations of each kind in a step that regulates."""
    c, regulate = code.c, code.by_name["regulate"]
    results = [*code.by_name["admits"].results, *regulate.results]
    counts = _counted(results, code.known_ahead, c.structure.delay)
    counts["store"] += len(regulate.stores) + len(regulate.outputs)
    counts["store"] += 2 * code.history * len(c.structure.first.controls)
    if not c.has_constant_settings:
        counts["check"] += 2 + sum(value.size for value, _ in c.settings.values())
    return counts


def _counted(results: Iterable[Any], known: Collection[int], delay: int) -> Counter[str]:
    """`known` are the serials of the values that only have to be loaded."""
    counts, seen, pending = Counter[str](), set[int](), list(results)
    while pending:
        if not isinstance(x := pending.pop(), Node) or x.serial in seen:
            continue
        seen.add(x.serial)
        if x.serial in known or not x.operands or x.operation == "lookup":
            counts["load"] += 1
            continue
        pending += x.operands
        if x.operation == "loop":
            most, outside = x.operands[0], {symbol.serial for symbol in x.detail.captured}
            turns = delay if isinstance(most, Node) else min(int(most), _ITERATIONS)
            body = _counted(x.detail.outputs, outside, delay)
            counts.update({kind: turns * count for kind, count in body.items() if kind != "load"})
        elif x.operation == "solve":
            n, columns = x.detail, len(x.operands) // x.detail - x.detail
            counts.update({"arithmetic": n**3 + 4 * n * n * columns + 15 * n * n, "divide": n})
        else:
            counts.update(_kinds(x.operation))
    return counts


def _kinds(operation: str) -> list[str]:
    if operation in ("pick", "negative", *LOGICAL):
        return []
    if operation in ("minimum", "maximum"):
        return ["comparison", "choice"]
    if operation == "isfinite" or OPERATIONS[operation].binding == COMPARISON:
        return ["comparison"]
    if operation in ("add", "subtract", "multiply", "absolute", "copysign"):
        return ["arithmetic"]
    special = {"where": "choice", "divide": "divide", "sqrt": "divide", "exp": "exponential"}
    special["exp2"] = "power"
    return [special.get(operation, "call")]
