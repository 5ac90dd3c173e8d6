"""The [spec] table: what the design must do."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.settings import Settings, check_sign, flatten, valid_part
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
class Requirement:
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


class SpecTable(Settings):
    deviation: dict[str, Any] = {}
    error: dict[str, Any] = {}
    settling: dict[str, Any] = {}
    peak: dict[str, Any] = {}
    phase_margin: Any = None
    gain_margin: Any = None


def read_spec(
    table: Mapping[str, Any] | None, units: Mapping[str, str], setpoints: Mapping[str, str]
) -> list[Requirement]:
    """`units` has those of all signals, and `setpoints` those of the signals that have one."""
    if table is None:
        return []
    (valid, mistakes), requirements = valid_part(SpecTable, table, "spec."), list[Requirement]()
    for kind in (kind for kind in SpecTable.model_fields if valid.get(kind) is not None):
        with mistakes, about("spec", "."):
            if kind in MARGIN_UNITS:
                requirements.append(_margin(kind, valid[kind]))
            elif kind == SETTLING:
                requirements += _settling(valid[kind], setpoints)
            else:
                sizes = _sizes(kind, valid[kind], units if kind == PEAK else setpoints)
                requirements += [Requirement(kind, name, size) for name, size in sizes]
    mistakes.report()
    if not requirements:
        raise InputError(
            "spec: requires nothing. Add a line such as phase_margin = 45, or remove it."
        )
    return requirements


def _named(kind: str, key: str, known: Mapping[str, str]) -> list[str]:
    """An array's name stands for all of its elements."""
    if names := [name for name in known if key in (name, name.partition("[")[0])]:
        return names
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


def _settling(table: Mapping[str, Any], units: Mapping[str, str]) -> Iterator[Requirement]:
    parts: dict[str, dict[str, Any]] = {}
    for key, value in flatten(table).items():
        signal, _, part = key.rpartition(".")
        parts.setdefault(signal or key, {})[part] = value
    for key, given in parts.items():
        if given.keys() != {"band", "time"}:
            raise InputError(
                f'settling.{key}: needs a band and a time, as in {{ band = "1 %", time = "2 ms" }}.'
            )
        for name in _named(SETTLING, key, units):
            with about(f"settling.{key}.time"):
                time = _size(given["time"], "s", may_be_relative=False)
            with about(f"settling.{key}.band"):
                yield Requirement(SETTLING, name, time, _size(given["band"], units[name]))


def _margin(kind: str, value: Any) -> Requirement:
    if isinstance(value, str):
        value = re.sub(
            r"(?i)\s*(°|deg|degrees)$" if kind == PHASE_MARGIN else r"(?i)\s*dB$", "", value
        )
    with about(kind):
        return Requirement(kind, "", _size(value, "", may_be_relative=False))
