"""The base of every table of settings, and the field types that they share."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from pbcfmi.core.errors import InputError, UnknownKeyError, suggest
from pbcfmi.core.units import to_si


def quantity(unit: str, *, positive: bool = False, signed: bool = False) -> BeforeValidator:
    """A field in `unit`, which may not be negative unless it is `signed`."""

    def convert(value: object) -> float:
        number = to_si(value, unit)
        return number if signed else check_sign(number, positive)

    return BeforeValidator(convert)


def check_sign(number: float, positive: bool) -> float:
    if positive and number <= 0:
        raise InputError(f"{number:g} is not positive. Give a value above 0.")
    if number < 0:
        raise InputError(f"{number:g} is negative. Give 0 or more.")
    return number


def _numbers(value: Any) -> list[float]:
    return [to_si(x, "") for x in (value if isinstance(value, list) else [value])]


Numbers = Annotated[list[float], BeforeValidator(_numbers)]
"""One number, or a list of them."""
Number = Annotated[float, quantity("", signed=True)]
Positive = Annotated[float, quantity("", positive=True)]
Instant = Annotated[float, quantity("s", signed=True)]
Duration = Annotated[float, quantity("s", positive=True)]
Frequency = Annotated[float, quantity("Hz", positive=True)]


class Settings(BaseModel):
    """One table of a scenario. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @classmethod
    def read(cls, table: object, prefix: str = "", others: tuple[str, ...] = ()) -> Self:
        """Validate a table. `others` are more keys that may stand there, for suggestions."""
        if not isinstance(table, Mapping):
            raise InputError(f"{prefix.rstrip('.')}: must be a table of keys and values.")
        try:
            return cls.model_validate(table)
        except ValidationError as invalid:
            # A misspelt key also leaves one missing: the misspelling is the cause.
            error = min(invalid.errors(), key=lambda e: e["type"] != "extra_forbidden")
            name = str(error["loc"][0])
            known = [*cls.model_fields, *others]
            kind = UnknownKeyError if error["type"] == "extra_forbidden" else InputError
            raise kind(f"{prefix}{name}: {_explain(error, name, known)}") from None


def _explain(error: Mapping[str, Any], name: str, known: list[str]) -> str:
    match error["type"]:
        case "extra_forbidden":
            return f"unknown key. {suggest(name, known)}"
        case "missing":
            return "is missing. Add it."
        case "value_error":
            return str(error["ctx"]["error"])
        case "list_type" if isinstance(error["input"], dict):
            return f"must be a list of tables. Write [[{name}]], with double brackets."
    return f"{error['input']!r} does not fit. {error['msg'].replace('Input', 'It')}."
