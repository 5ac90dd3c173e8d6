"""The [spec] table: what the design must do."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.settings import Settings, check_sign
from pbcfmi.core.units import to_si

DEVIATION, ERROR, SETTLING, PEAK = "deviation", "error", "settling", "peak"
PHASE_MARGIN, GAIN_MARGIN = "phase_margin", "gain_margin"
MARGIN_UNITS = {PHASE_MARGIN: "°", GAIN_MARGIN: "dB"}


class Size(NamedTuple):
    """A distance in a signal's unit, or as a fraction of its set-point."""

    number: float
    is_relative: bool = False

    def at(self, setpoint: Any) -> Any:
        return self.number * abs(setpoint) if self.is_relative else self.number


@dataclass(frozen=True)
class Demand:
    kind: str
    signal: str
    """It is empty for a margin."""
    limit: Size
    """The most that the figure may be, or for a margin the least."""
    band: Size | None = None
    """For a settling time, how near to its set-point the signal must stay."""

    @property
    def name(self) -> str:
        return f"{self.kind}.{self.signal}" if self.signal else self.kind


class _Table(Settings):
    deviation: dict[str, Any] = {}
    error: dict[str, Any] = {}
    settling: dict[str, Any] = {}
    peak: dict[str, Any] = {}
    phase_margin: Any = None
    gain_margin: Any = None


def read_spec(
    table: Mapping[str, Any] | None, units: Mapping[str, str], setpoints: Mapping[str, str]
) -> list[Demand]:
    """`units` has those of all signals, and `setpoints` those of the signals that have one."""
    if table is None:
        return []
    given = _Table.read(table, "spec.")
    with about("spec", "."):
        demands = [
            *(Demand(DEVIATION, *own) for own in _sizes(DEVIATION, given.deviation, setpoints)),
            *(Demand(ERROR, *own) for own in _sizes(ERROR, given.error, setpoints)),
            *_settling(given.settling, setpoints),
            *(Demand(PEAK, *own) for own in _sizes(PEAK, given.peak, units)),
            *(_margin(kind, x) for kind in MARGIN_UNITS if (x := getattr(given, kind)) is not None),
        ]
    if not demands:
        raise InputError(
            "spec: demands nothing. Add a line such as phase_margin = 45, or remove it."
        )
    return demands


def _named(kind: str, key: str, known: Mapping[str, str]) -> list[str]:
    """An array's name stands for all of its elements."""
    if found := [name for name in known if key in (name, name.partition("[")[0])]:
        return found
    what = "signal" if kind == PEAK else "signal with a set-point"
    raise UnknownKeyError(
        f"{kind}.{key}: unknown key, since it is no {what}. {suggest(key, known)}"
    )


def _sizes(
    kind: str, table: Mapping[str, Any], units: Mapping[str, str]
) -> Iterator[tuple[str, Size]]:
    for key, value in flatten(table).items():
        for name in _named(kind, key, units):
            with about(f"{kind}.{key}"):
                yield name, _size(value, units[name], may_be_relative=kind != PEAK)


def _size(value: Any, unit: str, may_be_relative: bool = True) -> Size:
    is_relative = may_be_relative and str(value).strip().endswith("%")
    return Size(check_sign(to_si(value, "" if is_relative else unit), positive=True), is_relative)


def _settling(table: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[Demand]:
    parts: dict[str, dict[str, Any]] = {}
    for key, value in flatten(table).items():
        signal, _, part = key.rpartition(".")
        parts.setdefault(signal or key, {})[part] = value
    for key, own in parts.items():
        if own.keys() != {"band", "time"}:
            raise InputError(
                f'settling.{key}: needs a band and a time, as in {{ band = "1 %", time = "2 ms" }}.'
            )
        for name in _named(SETTLING, key, units):
            with about(f"settling.{key}.time"):
                time = _size(own["time"], "s", may_be_relative=False)
            with about(f"settling.{key}.band"):
                yield Demand(SETTLING, name, time, _size(own["band"], units[name]))


def _margin(kind: str, value: Any) -> Demand:
    if isinstance(value, str):
        value = re.sub(
            r"(?i)\s*(°|deg|degrees)$" if kind == PHASE_MARGIN else r"(?i)\s*dB$", "", value
        )
    with about(kind):
        return Demand(kind, "", _size(value, "", may_be_relative=False))
