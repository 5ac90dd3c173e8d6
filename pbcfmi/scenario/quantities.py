"""The quantities that a scenario may state for its plant, and reading them in SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.settings import check_sign
from pbcfmi.core.units import to_si
from pbcfmi.cosim.variables import Variable
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant

_POSITIVE, _NOT_NEGATIVE = ("H", "F"), ("Ohm", "S", "Hz")


@dataclass(frozen=True)
class Quantities:
    units: Mapping[str, str]
    """By name, for all that a table may hold."""
    others: tuple[str, ...] = ()
    """More keys that may stand in the table, for suggestions."""
    typed: Mapping[str, Variable] = field(default_factory=dict)
    """Those that an FMU has as whole numbers, truth values, items or text."""
    signed: bool = False
    """Whether henries and ohms may be negative, as a mutual inductance is."""

    def read(self, table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        flat = flatten(table)
        for name, value in flat.items():
            with about(prefix + name):
                flat[name] = self.value(name, value)
        return flat

    def unit(self, name: str) -> str:
        if name not in self.units:
            if size := sum(known.startswith(f"{name.partition('[')[0]}[") for known in self.units):
                raise InputError(f"this is an array of {size}. Give a list of {size} values.")
            raise UnknownKeyError(f"unknown key. {suggest(name, [*self.units, *self.others])}")
        return self.units[name]

    def value(self, name: str, given: Any) -> Any:
        unit = self.unit(name)
        if variable := self.typed.get(name):
            is_quantity = isinstance(given, str) and variable.is_number and not given[:1].isalpha()
            return variable.fitted(to_si(given, unit) if is_quantity else given)
        number = to_si(given, unit)
        if self.signed or unit not in _POSITIVE + _NOT_NEGATIVE:
            return number
        return check_sign(number, unit in _POSITIVE)


def units_of(*tables: Mapping[str, tuple[float, str]]) -> dict[str, str]:
    return {name: unit for table in tables for name, (_, unit) in table.items()}


def start_units(plant: Plant) -> dict[str, str]:
    return {start_name(name): unit for name, unit in plant.states.items()}
