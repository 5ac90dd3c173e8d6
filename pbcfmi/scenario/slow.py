"""The key `plant.slow`: states that drift, such as a battery's charge."""

from collections.abc import Mapping, Sequence
from typing import Any

from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.timing import Values
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant, stations
from pbcfmi.scenario.tables import Table

SLOW = "slow"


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
    found = {}
    for name in names:
        if name not in plant.states:
            raise InputError(f"plant.slow: '{name}' is no state. {suggest(name, plant.states)}")
        if name in plant.setpoints:
            raise InputError(f"plant.slow: {name} has a set-point, so it cannot drift. Remove it.")
        found[name] = stated.get(start_name(name), plant._first_state(name, p))
        if found[name] is None:
            raise InputError(
                f"plant.slow: it is not known where {name} starts. Give plant.{start_name(name)}."
            )
    if names and (len(found) == len(plant.states) or len(stations(plant)) > 1):
        raise InputError("plant.slow: it needs one converter with other states left. Remove it.")
    return found
