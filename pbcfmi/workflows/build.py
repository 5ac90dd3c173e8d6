"""`pbcfmi build`: Modelica models to FMU files."""

import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from pbcfmi import plants
from pbcfmi.compiler.bundled import bundled_source, export_source
from pbcfmi.compiler.source import Source, is_class_name, modelica_source, split_class
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.cosim.archive import Archive
from pbcfmi.scenario.tables import BUNDLED, open_document

_log = logging.getLogger("pbcfmi")


def build(
    *models: str | os.PathLike[str],
    out: str | os.PathLike[str] = "fmus",
    exporter: str = "auto",
    fmi: int = 2,
    platforms: Iterable[str] = (),
    libraries: Iterable[str | os.PathLike[str]] = (),
) -> list[Path]:
    """Export Modelica models as FMUs.

    Args:
        models: Each is a bundled plant's name, a .mo file, a class as `PATH:Class` or by its name
            in a library, or a scenario. A scenario's plant gets the scenario's values as its
            defaults. With no model, the paper's two plants are built.
        out: The folder for the FMUs.
        exporter: "auto", "builtin" or "openmodelica".
        fmi: The version of FMI, 2 or 3.
        platforms: Those to build for, such as "win64". The default is this machine's.
        libraries: Folders of Modelica libraries.

    Returns:
        The paths of the FMUs.

    Example:
        >>> [path.name for path in build("buck", out="fmus")]
        ['buck.fmu']
    """
    targets = [platforms] if isinstance(platforms, str) else list(platforms)
    folders = [libraries] if isinstance(libraries, str | os.PathLike) else list(libraries)
    labels = _with_classes([os.fspath(model) for model in models or plants.OF_THE_PAPER])
    sources = [(label, _source(label, folders, exporter)) for label in labels]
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
        for doubt in Archive(built.path).doubts_for_other_tools():
            _log.warning(doubt)
    return paths


def _with_classes(models: list[str]) -> list[str]:
    """`PATH Package.Class` means `PATH:Package.Class`."""
    joined: list[str] = []
    for before, model in zip(["", *models], models, strict=False):
        package = Path(before).parent if Path(before).name == "package.mo" else Path(before)
        if (
            before
            and is_class_name(model)
            and model.split(".")[0] == package.resolve().name.split(" ")[0].removesuffix(".mo")
        ):
            joined[-1] += f":{model}"
        else:
            joined.append(model)
    return joined


def _source(model: str, libraries: Sequence[str | os.PathLike[str]], exporter: str) -> Source:
    if model.lower() in plants.BUNDLED and not Path(model, "package.mo").exists():
        return bundled_source(model.lower())
    if model in BUNDLED or model.lower().endswith(".toml"):
        # A plain model is built sooner without these imports.
        from pbcfmi.scenario.configured import configured_source
        from pbcfmi.scenario.loading import read_scenario
        from pbcfmi.scenario.plant_fmu import build_plant

        scenario = read_scenario(open_document(model).with_libraries(libraries), None, exporter)
        with about(scenario.document.label):
            return configured_source(scenario, build_plant(scenario.origin, exporter))
    path = split_class(Path(model))[0]
    if path.suffix.lower() == ".mo" or (path / "package.mo").is_file() or is_class_name(model):
        return modelica_source(Path(), model, libraries)
    raise InputError(
        f"'{model}' is no bundled plant, .mo file or scenario. "
        f"{suggest(model, [*plants.BUNDLED, *BUNDLED])}"
    )
