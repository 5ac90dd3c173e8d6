"""The quantities that a scenario may state for its plant, and reading them in SI."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, Mistakes, UnknownKeyError, about, suggest
from pbcfmi.core.settings import check_sign, flatten
from pbcfmi.core.units import to_si
from pbcfmi.fmi.variables import Variable
from pbcfmi.plants.plant import Plant, converters, start_name
from pbcfmi.scenario.document import Table

_POSITIVE, _NOT_NEGATIVE = ("H", "F"), ("Ohm", "S", "Hz")
SLOW = "slow"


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
        flat, mistakes = flatten(table), Mistakes()
        for name, value in flat.items():
            with mistakes, about(prefix + name):
                flat[name] = self.value(name, value)
        mistakes.report()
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


def split_off_slow(values: Table) -> tuple[list[str], Table]:
    """Only a list of names is this key, since a model may have a parameter that is named so."""
    given = values.get(SLOW)
    if not (isinstance(given, list) and all(isinstance(x, str) and x[:1].isalpha() for x in given)):
        return [], values
    return given, {key: value for key, value in values.items() if key != SLOW}


def first_slow_states(
    plant: Plant, names: Sequence[str], stated: Mapping[str, Any], p: Values
) -> dict[str, float]:
    """Return the value from which each starts. The scenario's comes before the model's."""
    if names and plant._diodes:
        raise InputError(
            "plant.slow: a plant that was averaged here has no slow states. Put a source in the "
            "place of that part."
        )
    starts = {}
    for name in names:
        if name not in plant.states:
            raise InputError(f"plant.slow: '{name}' is no state. {suggest(name, plant.states)}")
        if name in plant.setpoints:
            raise InputError(f"plant.slow: {name} has a set-point, so it cannot drift. Remove it.")
        starts[name] = stated.get(start_name(name), plant._first_state(name, p))
        if starts[name] is None:
            raise InputError(
                f"plant.slow: it is not known where {name} starts. Give plant.{start_name(name)}."
            )
    if names and (len(starts) == len(plant.states) or len(converters(plant)) > 1):
        raise InputError("plant.slow: it needs one converter with other states left. Remove it.")
    return starts
