"""A scenario that is being written, with a comment on each line that is a guess."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from pbcfmi.core.arrays import Array
from pbcfmi.core.units import show

GUESS, MISSING = "GUESS", "MISSING"
_HEAVIER = 1.25
"""The load step raises the power by this factor."""
_STEPS = 200, 50_000
"""The least and the most in a run."""
_HEADINGS = {
    "": "",
    **{table: f"\n[{table}]" for table in ("plant", "setpoint", "controller", "spec")},
    "event": "\n[[event]]",
}


class Entry(NamedTuple):
    table: str
    key: tuple[str, ...]
    value: Any
    mark: str
    """`GUESS`, `MISSING`, or nothing for a fact."""
    comment: str

    @property
    def dotted_key(self) -> str:
        return ".".join(filter(None, (self.table, *self.key)))


@dataclass
class Draft:
    entries: list[Entry] = field(default_factory=list)
    sensors: list[str] = field(default_factory=list)
    """Those that a board would most likely have."""
    length: float = 0.0
    """That of the run, in s."""

    def state(
        self, key: str | Sequence[str], value: Any, comment: str = "", mark: str = ""
    ) -> None:
        """`key` is dotted. As a list, its steps may have dots of their own."""
        *table, last = key.split(".") if isinstance(key, str) else key
        self.entries.append(Entry("".join(table[:1]), (*table[1:], last), value, mark, comment))

    def guess(self, key: str | Sequence[str], value: Any, reason: str) -> None:
        self.state(key, value, reason, GUESS)

    def lack(self, key: str | Sequence[str], reason: str) -> None:
        self.state(key, "?", reason, MISSING)

    def marked(self, mark: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.mark == mark]

    def add_a_run(self, poles: Array, step: float) -> None:
        """Let it last some periods of the plant's slowest resonance."""
        ringing = np.abs(poles[np.abs(poles.imag) > 0.1 * np.abs(poles)])
        slowest = ringing.min() if len(ringing) else np.median(np.abs(poles))
        self.length = rounded_up(np.clip(15 * 2 * math.pi / slowest, *np.multiply(step, _STEPS)))
        self.guess("stop_time", show(self.length, "s"), "It leaves the plant time to settle.")

    def add_a_load_step(self, name: str, value: float, unit: str) -> None:
        heavier = value / _HEAVIER if unit.endswith("Ohm") else value * _HEAVIER
        reason = f"The load steps up by a quarter, from {show(value, unit, 3)}."
        self.guess("event.time", show(self.length / 5, "s"), reason)
        self.state(["event", "plant", name], quantity(heavier, unit))

    @property
    def text(self) -> str:
        lines = [f"# Correct each {GUESS}. Then give this file to `pbcfmi check` and `pbcfmi run`."]
        for table, heading in _HEADINGS.items():
            if entries := [entry for entry in self.entries if entry.table == table]:
                lines += [heading, *(line for entry in entries for line in _lines(entry))]
        return "\n".join([*lines, ""])


def quantity(value: float, unit: str) -> str | float:
    return show(value, unit, 3) if unit not in ("", "1") else float(f"{value:.3g}")


def rounded_up(x: float) -> float:
    """Return the next of 1, 2, 5, 10, 20, …"""
    decade = 10.0 ** math.floor(math.log10(x))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= 0.999 * x)


def _lines(entry: Entry) -> Iterator[str]:
    comment = f"{entry.mark}: {entry.comment}" if entry.mark else entry.comment
    printable = "".join(letter if letter.isprintable() else " " for letter in comment)
    yield from (f"# {line}" for line in textwrap.wrap(printable, 98))
    yield f"{_key(entry.key)} = {_value(entry.value)}"


def _key(steps: Sequence[str]) -> str:
    return ".".join(
        step if re.fullmatch(r"[\w-]+", step, re.ASCII) else _value(step) for step in steps
    )


def _value(value: Any) -> str:
    """Return it as TOML on one line, which tomli_w does only for a single value."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key([key])} = {_value(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()
