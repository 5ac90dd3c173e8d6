"""Labels for results that differ in only a few keys of their scenarios."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from pbcfmi.commands.compare.entry import Entry
from pbcfmi.core.settings import flatten
from pbcfmi.core.units import show

_MOST_KEYS = 3
_PATHS = ("fmu", "modelica", "circuit", "file")


def differing_keys(entries: Mapping[str, Entry]) -> dict[str, str]:
    """Return a label such as "K_P = 1e-05" for each result, if that tells them apart."""
    tables = {key: _stated(entry.summary) for key, entry in entries.items() if entry.summary}
    names = dict.fromkeys(name for table in tables.values() for name in table)
    differing = [n for n in names if len({repr(table.get(n)) for table in tables.values()}) > 1]
    if "controller.type" in differing:  # whose other keys then differ as a matter of course
        differing = [n for n in differing if n == "controller.type" or "controller." not in n]
    units = {
        name: unit
        for e in entries.values()
        if e.summary
        for name, unit in e.summary["layout"]["units"].items()
    }
    labels = {
        key: ", ".join(_in_words(name, table.get(name), units) for name in differing)
        for key, table in tables.items()
    }
    are_distinct = len({*labels.values(), *(entries.keys() - labels.keys())}) == len(entries)
    return labels if 0 < len(differing) <= _MOST_KEYS and are_distinct else {}


def _stated(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the description and the designed gains, which only follow from the rest."""
    table = flatten(summary["scenario"])
    derived = {
        "description",
        *(f"controller.{name}" for name in summary.get("designed_gains") or ()),
    }
    return {
        name: PurePath(value).name if name.endswith(_PATHS) and isinstance(value, str) else value
        for name, value in table.items()
        if name not in derived
    }


def _in_words(key: str, value: Any, units: Mapping[str, str]) -> str:
    name = key.removeprefix("controller.").removeprefix("plant.")
    if value is None:
        return f"default {name}"
    unit = {**units, "step": "s", "stop_time": "s"}.get(name.removeprefix("setpoint."), "")
    if isinstance(value, float):
        return f"{name} = {show(value, unit, 6) if unit else f'{value:g}'}"
    return f"{name} = {value}"
