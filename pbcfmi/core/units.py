"""Quantities as engineers type them ("1.12 mH", "50 µs", "-360 Mvar"), and as they read them."""

import contextlib
import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from quantiphy import QuantiPhyError, Quantity

from pbcfmi.core.errors import InputError

_SPELLINGS = {
    "Ohm": {"Ohm", "Ohms", "ohm", "ohms", "Ω"},
    "var": {"var", "VAr", "VAR", "Var"},
    "s": {"s", "sec"},
}
_EXAMPLES = {
    "s": "50 us",
    "H": "1.12 mH",
    "F": "6.8 mF",
    "Ohm": "10 mOhm",
    "S": "40 mS",
    "": "1e-3",
}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
# Stricter than QuantiPhy, which would read "1,5 mH" as 15 mH and "h" as Planck's constant.
_SHAPE = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d][\w/.]*|%|)", re.U)


class BaseUnit(NamedTuple):
    """A unit as FMI defines one: by exponents of the SI units, a factor and an offset."""

    kg: int = 0
    m: int = 0
    s: int = 0
    A: int = 0
    K: int = 0
    mol: int = 0
    cd: int = 0
    rad: int = 0
    factor: float = 1.0
    offset: float = 0.0


BASE_UNITS = {
    "1": BaseUnit(),
    "s": BaseUnit(s=1),
    "Hz": BaseUnit(s=-1),
    "rad": BaseUnit(rad=1),
    "A": BaseUnit(A=1),
    "V": BaseUnit(1, 2, -3, -1),
    "W": BaseUnit(1, 2, -3, 0),
    "var": BaseUnit(1, 2, -3, 0),
    "Ohm": BaseUnit(1, 2, -3, -2),
    "S": BaseUnit(-1, -2, 3, 2),
    "H": BaseUnit(1, 2, -2, -2),
    "F": BaseUnit(-1, -2, 4, 2),
}


def to_si(value: object, unit: str) -> float:
    """Return a number, or a text with a unit of the right kind, as a finite float in `unit`.

    That is an SI unit, unless a user's model has chosen one with a prefix.
    """
    example = _EXAMPLES.get(unit, f"2.5 k{without_prefix(unit)[1]}")
    if isinstance(value, str):
        number = _parse(value, unit, example)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value) if abs(value) < 1e308 else math.inf  # type: ignore[operator]
    else:
        raise InputError(
            f'{value!r} is not a quantity. Write a number, or a text like "{example}".'
        )
    if not math.isfinite(number):
        raise InputError(f'{value!r} is not a finite number. Give one such as "{example}".')
    return number


def _parse(text: str, unit: str, example: str) -> float:
    # NFKC folds the two forms of µ and of Ω, and no-break spaces.
    clean = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if not (match := _SHAPE.fullmatch(clean)):
        comma = "Use a decimal point and no commas" if "," in clean else "Write a finite number"
        raise InputError(f'"{text}" is not a quantity. {comma}, as in "{example}".')
    digits, suffix = match.groups()
    number = float(digits.replace("_", ""))
    if suffix == "%" and not unit:
        return number / 100
    if (factor := scale_of(suffix, unit)) is None:
        wanted = f"in {unit}" if unit else "a plain number"
        raise InputError(f'"{text}" has the wrong unit. It must be {wanted}, as in "{example}".')
    # Shifting the decimal exponent gives "50 us" the same bits as 50e-6.
    mantissa, _, exponent = digits.replace("_", "").lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + round(math.log10(factor))}")


def slope_to_si(value: object, unit: str) -> float:
    """Return a change of `unit` in time, such as "4 kV/s" or "4 V/ms", per second."""
    if not isinstance(value, str) or "/" not in value:
        return to_si(value, f"{unit}/s")
    change, _, time = value.partition("/")
    if not (time.strip() and (seconds := scale_of(time, "s"))):
        raise InputError(f'"{value}" has the wrong unit. It must be like "2.5 k{unit}/s".')
    return to_si(change, unit) / seconds


def split_unit(value: object) -> tuple[float, str] | None:
    """Return any quantity's value in SI and its unit, or None if it is no quantity."""
    for unit in ("", "s", "Hz", "H", "F", "Ohm", "S", "V", "A", "W", "var"):
        with contextlib.suppress(InputError):
            return to_si(value, unit), unit
    return None


def scale_of(written: str, unit: str) -> float | None:
    """Return the factor from a prefixed unit such as "ms" to `unit`, or None if it has none."""
    written = unicodedata.normalize("NFKC", written).strip()
    size, base = without_prefix(unit)
    if written and base != unit:
        factor = scale_of(written, base)
        return factor and 10.0 ** round(math.log10(factor / size))
    spellings = _SPELLINGS.get(unit, {unit})
    if not written or written in spellings:
        return 1.0
    if not unit or written[1:] not in spellings:
        return None
    try:
        prefix = Quantity(f"1{written[0]}V")
    except QuantiPhyError:
        return None
    # A prefix binds before a power: mm2 is (mm)².
    power = re.match(r"[^\W\d]+\^?(-?\d+)", unit)
    return float(prefix) ** (int(power[1]) if power else 1) if prefix.units == "V" else None


def without_prefix(unit: str) -> tuple[float, str]:
    """Split an electrical unit or one of time: "kV" gives (1e3, "V"), and "V" gives (1, "V")."""
    if unit[:1] in _PREFIXES and unit[1:] in BASE_UNITS.keys() - {"1"}:
        return _PREFIXES[unit[0]], unit[1:]
    return 1.0, unit


def amperes(unit: str) -> float:
    """Return how many amperes a unit is, or 0 if it is no current."""
    size, base = without_prefix(unit)
    return size if base == "A" else 0.0


def same_unit(
    first: str,
    second: str,
    first_defines: Mapping[str, BaseUnit] = BASE_UNITS,
    second_defines: Mapping[str, BaseUnit] = BASE_UNITS,
) -> bool:
    """Compare units by their names, or else by their definitions. One not stated fits any."""
    if not first or not second:
        return True
    if scale := scale_of(first, second) or scale_of(second, first):
        return scale == 1.0
    one = first_defines.get(first) or BASE_UNITS.get(first)
    other = second_defines.get(second) or BASE_UNITS.get(second)
    # Exporters leave out angles and offsets, and give a unit that they do not know no exponent.
    doubtful = {tuple(re.findall(r"rad|deg|rev|rpm|°|%", name)) for name in (first, second)}
    if not one or not other or len(doubtful) > 1 or not any(one[:8]):
        return False
    return all(map(math.isclose, one, other))


def family(unit: str) -> str:
    """Reactive power is evaluated beside active power."""
    return "W" if unit == "var" else unit


def show(value: float, unit: str = "", digits: int = 4) -> str:
    """Return a value for people: 0.00112 and "H" give "1.12 mH"."""
    takes_no_prefix = not unit or without_prefix(unit)[1] != unit
    if takes_no_prefix or not math.isfinite(value) or (value and not 1e-15 <= abs(value) < 1e15):
        return f"{value:.{digits}g} {unit}".strip()
    return Quantity(value, unit).render(prec=digits - 1, form="si")


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """Return the factor and unit in which values of about `size` read best: (1e3, "kV")."""
    if not unit or without_prefix(unit)[1] != unit or not 0 < size < math.inf:
        return 1.0, unit
    power = min(max(math.floor(math.log10(size / 2) / 3), -4), 3)
    return 1000.0**power, "pnµm kMG"[power + 4].strip() + unit
