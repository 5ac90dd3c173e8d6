"""The base of every table of settings, and the field types that they share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from pbcfmi.core.errors import InputError, Mistakes, UnknownKeyError, suggest
from pbcfmi.core.units import to_si


def quantity(unit: str, *, positive: bool = False, signed: bool = False) -> BeforeValidator:
    """Return a field in `unit`, which may not be negative unless it is `signed`."""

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


class NamedFunction(str):
    """A user's function in a table. It is stored as its name, "module:function"."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any], name: str = "") -> Self:
        module, plain = getattr(function, "__module__", ""), getattr(function, "__name__", "")
        named = cls(name or f"{module}:{plain}")
        # A new object is compiled anew, as it must be if a variable that it reads has changed.
        named.function = partial(function)
        return named

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{self} at {id(self):#x}>"  # so that no design is remembered by the name alone


class Settings(BaseModel):
    """One table of a scenario. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @classmethod
    def read(cls, table: object, prefix: str = "", others: tuple[str, ...] = ()) -> Self:
        """Validate a table. `others` are more keys that may stand there, for suggestions."""
        if not isinstance(table, Mapping):
            raise InputError(f"{prefix.rstrip('.')}: must be a table of keys and values.")
        _, mistakes = valid_part(cls, table, prefix, others)
        mistakes.report()
        return cls.model_validate(table)


def valid_part(
    kind: type[Settings], table: Mapping[str, Any], prefix: str = "", others: tuple[str, ...] = ()
) -> tuple[dict[str, Any], Mistakes]:
    """Return a table without its wrong keys, and what is wrong with each of those."""
    mistakes, wrong = Mistakes(), set()
    try:
        kind.model_validate(table)
    except ValidationError as invalid:
        for error in invalid.errors():
            if (name := str(error["loc"][0])) not in wrong:
                refusal = UnknownKeyError if error["type"] == "extra_forbidden" else InputError
                reason = _explain(error, name, [*kind.model_fields, *others])
                mistakes.errors.append(refusal(f"{prefix}{name}: {reason}"))
                wrong.add(name)
    return {key: value for key, value in table.items() if key not in wrong}, mistakes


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


def flatten(table: Any, prefix: str = "") -> dict[str, Any]:
    """{"north": {"R_T": [1, 2]}} gives {"north.R_T[1]": 1, "north.R_T[2]": 2}."""
    if isinstance(table, Mapping):
        parts = [(f"{prefix}.{key}" if prefix else key, value) for key, value in table.items()]
    elif isinstance(table, list) and table:
        head = f"{prefix[:-1]}," if prefix.endswith("]") else f"{prefix}["  # a matrix has A[1,2]
        parts = [(f"{head}{k}]", value) for k, value in enumerate(table, 1)]
    else:
        return {prefix: table}
    # Plain keys last, so that "L_T[2]" overrides an element of the list L_T.
    parts.sort(key=lambda part: not isinstance(part[1], Mapping | list))
    return {name: leaf for key, value in parts for name, leaf in flatten(value, key).items()}


def pairs_by_name(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested tables by dotted keys. A list stays whole."""
    pairs: dict[str, Any] = {}
    for key, value in table.items():
        is_nested = isinstance(value, Mapping)
        pairs |= pairs_by_name(value, f"{prefix}{key}.") if is_nested else {prefix + key: value}
    return pairs
