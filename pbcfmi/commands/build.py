"""`pbcfmi build`: Modelica models to FMU files."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from pbcfmi import plants
from pbcfmi.cosim.archive import Archive
from pbcfmi.errors import InputError, about, suggest
from pbcfmi.export.source import Source, user_source
from pbcfmi.scenario.configured import configured_source
from pbcfmi.scenario.plant_table import bundled_source, export_source
from pbcfmi.scenario.scenario import read_scenario
from pbcfmi.scenario.tables import BUNDLED
from pbcfmi.storage import output_folder, write_bytes

_log = logging.getLogger("pbcfmi")


def build(
    *models: str | os.PathLike[str],
    out: str | os.PathLike[str] = "fmus",
    exporter: str = "auto",
    fmi: int = 2,
    platforms: Iterable[str] = (),
) -> list[Path]:
    """Export FMUs into the folder `out`, and return their paths.

    A model is a bundled plant's name, a .mo file, or a scenario, whose plant is exported with
    the scenario's values as its defaults. With no model, all bundled plants are built.
    """
    targets = [platforms] if isinstance(platforms, str) else list(platforms)
    sources = [(os.fspath(model), _source(os.fspath(model))) for model in models or plants.BUNDLED]
    names = [source.name for _, source in sources]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(
            f"two of the models would be {name}.fmu. Build them into different folders."
        )
    paths = []
    for label, source in sources:
        with about(label):
            built = export_source(source, exporter, fmi, targets)
        paths.append(output_folder(out) / f"{source.name}.fmu")
        write_bytes(paths[-1], built.path.read_bytes())
        _log.info("Wrote %s (FMI %d.0, %s exporter)", paths[-1], fmi, built.exporter)
        if doubt := Archive(built.path).co_simulation_doubt():
            _log.warning(doubt)
    return paths


def _source(model: str) -> Source:
    if model in plants.BUNDLED:
        return bundled_source(model)
    if model.lower().endswith(".mo"):
        return user_source(Path(model))
    if model in BUNDLED or model.lower().endswith(".toml"):
        return configured_source(read_scenario(model))
    raise InputError(
        f"'{model}' is no bundled plant, .mo file or scenario. "
        f"{suggest(model, [*plants.BUNDLED, *BUNDLED])}"
    )
