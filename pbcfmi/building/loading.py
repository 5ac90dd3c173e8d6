"""Reading a scenario, with the one build that this can need."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pbcfmi.base.errors import about
from pbcfmi.base.nested import flatten
from pbcfmi.building.derived import derived_form
from pbcfmi.building.plant import build_plant
from pbcfmi.cosim.archive import Archive
from pbcfmi.plants.derived import Derived
from pbcfmi.scenario import reader
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import BUNDLED, Document, Given, open_document


def read_scenario(
    given: Given | Document, overrides: Mapping[str, Any] | None = None, exporter: str = "auto"
) -> Scenario:
    """A plant with no Python model is built, and known by its FMU or derived from its source."""
    document = given if isinstance(given, Document) else open_document(given)
    document = document.changed(overrides) if overrides else document
    with about(document.label):
        outline = reader.read_outline(document)
        if outline.model:
            return reader.complete(outline, outline.model)
        fmu = build_plant(outline.origin, exporter)
        if outline.limits:
            plant = Derived(
                derived_form(fmu, outline.limits), outline.limits, flatten(outline.top.setpoint)
            )
            origin = replace(outline.origin, signals={**plant.starts, **outline.origin.signals})
            return reader.complete(
                outline._replace(model=plant, origin=origin), plant, fmu.built_in
            )
        with about("plant.fmu"):
            archive = Archive(fmu.path)
        return reader.complete(outline, reader.opaque_plant(outline, archive))


def note_the_papers_power(scenario: Scenario) -> None:
    """For a command to call once."""
    table = scenario.resolved["plant"]
    is_bundled = scenario.document.label in BUNDLED and not Path(scenario.document.label).exists()
    if (
        table.get("model") in ("vsc_hvdc", "dc_grid")
        and "three_phase" not in table
        and not is_bundled
    ):
        logging.getLogger("pbcfmi").warning(
            "as in the paper, this VSC's AC power is 3/2 of its DC power. Set plant.three_phase = "
            "true for a physical one, or false to keep the paper's without this note."
        )
