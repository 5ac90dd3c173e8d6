"""The `min` and `max` that a model gives its own controls."""

from collections.abc import Mapping
from typing import NamedTuple

from pbcfmi.cosim.archive import Archive
from pbcfmi.scenario.plant_table import Origin

Limits = Mapping[str, tuple[float, float]]


class Narrowed(NamedTuple):
    limits: Limits
    """Those of the controls that the model allows less than the scenario."""
    words: str


def narrowed(controls: Limits, origin: Origin, archive: Archive) -> Narrowed:
    limits, words = {}, []
    for name, (low, high) in controls.items():
        own = archive.variables.get(origin.name_of(name))
        if own and (own.low > low or own.high < high):
            limits[name] = max(low, own.low), min(high, own.high)
            bounds = [f"min = {own.low:g}"] if own.low > low else []
            bounds += [f"max = {own.high:g}"] if own.high < high else []
            words.append(f"{name} has {' and '.join(bounds)} in the model")
    return Narrowed(limits, ", and ".join(words))
