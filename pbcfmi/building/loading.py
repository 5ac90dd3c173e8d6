"""Reading a scenario, with the one build that this can need."""

from collections.abc import Mapping
from typing import Any

from pbcfmi.base.errors import about
from pbcfmi.building.plant import build_plant
from pbcfmi.cosim.archive import Archive
from pbcfmi.scenario import reader
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Document, Given, open_document


def read_scenario(
    given: Given | Document, overrides: Mapping[str, Any] | None = None, exporter: str = "auto"
) -> Scenario:
    """A plant with no Python model is known only by its FMU, so that is built."""
    document = given if isinstance(given, Document) else open_document(given)
    document = document.changed(overrides) if overrides else document
    with about(document.label):
        outline = reader.read_outline(document)
        if outline.model:
            return reader.complete(outline, outline.model)
        fmu = build_plant(outline.origin, exporter)
        with about("plant.fmu"):
            archive = Archive(fmu.path)
        return reader.complete(outline, reader.opaque_plant(outline, archive))
