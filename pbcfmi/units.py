"""Quantities as engineers type them ("1.12 mH", "50 µs", "-360 Mvar"), and as they read them."""

import contextlib
import math
import numbers
import re
import unicodedata

from quantiphy import QuantiPhyError, Quantity

from pbcfmi.errors import InputError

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
# Stricter than QuantiPhy, which would read "1,5 mH" as 15 mH and "h" as Planck's constant.
_SHAPE = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d][\w/.]*|%|)", re.U)


def to_si(value: object, unit: str) -> float:
    """A number (taken as SI) or a text with a unit of the right kind, as a finite float."""
    example = _EXAMPLES.get(unit, f"2.5 k{unit}")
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


def split_unit(value: object) -> tuple[float, str] | None:
    """A quantity of any kind as its SI value and unit; None if it is none."""
    for unit in ("", "s", "Hz", "H", "F", "Ohm", "S", "V", "A", "W", "var"):
        with contextlib.suppress(InputError):
            return to_si(value, unit), unit
    return None


def scale_of(written: str, unit: str) -> float | None:
    """The factor from a prefixed unit such as "ms" to `unit`; None if it is of another kind."""
    written = unicodedata.normalize("NFKC", written).strip()
    spellings = _SPELLINGS.get(unit, {unit})
    if not written or written in spellings:
        return 1.0
    if not unit or written[1:] not in spellings:
        return None
    try:
        prefix = Quantity(f"1{written[0]}V")
    except QuantiPhyError:
        return None
    return float(prefix) if prefix.units == "V" else None


def same_unit(first: str, second: str) -> bool:
    """A unit that is not stated fits any."""
    return not first or not second or 1.0 in (scale_of(first, second), scale_of(second, first))


def family(unit: str) -> str:
    """Reactive power is judged beside active power."""
    return "W" if unit == "var" else unit


def show(value: float, unit: str = "", digits: int = 4) -> str:
    """A value for people: 0.00112 and "H" give "1.12 mH"."""
    if not unit or not math.isfinite(value) or (value and not 1e-15 <= abs(value) < 1e15):
        return f"{value:.{digits}g} {unit}".strip()
    return Quantity(value, unit).render(prec=digits - 1, form="si")


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor and unit in which values of about `size` read best: (1e3, "kV")."""
    if not unit or not 0 < size < math.inf:
        return 1.0, unit
    power = min(max(math.floor(math.log10(size / 2) / 3), -4), 3)
    return 1000.0**power, "pnµm kMG"[power + 4].strip() + unit
