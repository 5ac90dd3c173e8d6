"""What several commands read from their flags."""

import argparse
from collections.abc import Sequence
from typing import Any

from pbcfmi.core.errors import InputError
from pbcfmi.scenario.tables import open_document, parse_value


def scenario_and_changes(options: argparse.Namespace) -> dict[str, Any]:
    changes = read_changes(options)
    if options.library:
        document = open_document(options.scenario).changed(changes).with_libraries(options.library)
        if isinstance(plant := document.table.get("plant"), dict):
            changes["plant.libraries"] = plant["libraries"]
    return {"scenario": options.scenario, "set": changes}


def read_changes(options: argparse.Namespace) -> dict[str, Any]:
    given = pairs(options.set, "--set", "controller.K_P=1e-5")
    return {key: parse_value(text) for key, text in given.items()}


def pairs(items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    for item in (item for item in items if "=" not in item):
        raise InputError(f"{flag} {item}: has no '='. Write it as {flag} {example}.")
    return {key.strip(): text for key, _, text in (item.partition("=") for item in items)}
