"""`pbcfmi build`: Modelica models to FMU files."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from pbcfmi.circuits import SUFFIXES as CIRCUIT_SUFFIXES
from pbcfmi.core.errors import InputError, about, logger, suggest
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.fmi.archive import Archive
from pbcfmi.modelica.bundled import bundled_source, export_source
from pbcfmi.modelica.source import Source, is_class_name, modelica_source, split_class
from pbcfmi.plants import library
from pbcfmi.scenario.document import BUNDLED, open_document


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
            in a library, a netlist, or a scenario. A scenario's plant gets the scenario's values as
            its defaults. A circuit's averaged model is written beside its FMU. With no model, the
            paper's two plants are built.
        out: The folder for the FMUs.
        exporter: "auto", "builtin" or "openmodelica".
        fmi: The version of FMI, 2 or 3.
        platforms: Those to build for, such as "win64". The default is this machine's.
        libraries: Folders of Modelica libraries.

    Returns:
        The paths of the FMUs.

    Examples:
        >>> [path.name for path in build("buck", out="fmus")]
        ['buck.fmu']
    """
    targets = [platforms] if isinstance(platforms, str) else list(platforms)
    folders = [libraries] if isinstance(libraries, str | os.PathLike) else list(libraries)
    labels = _with_classes([os.fspath(model) for model in models or library.OF_THE_PAPER])
    sources = [(label, *_sources(label, folders, exporter)) for label in labels]
    names = [source.name for _, source, _ in sources]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"two of the models would be {name}.fmu. Build them into different folders."
            )
    paths = []
    for label, source, written in sources:
        with about(label):
            built = export_source(source, exporter, fmi, targets)
        paths.append(output_folder(out) / f"{source.name}.fmu")
        write_bytes(paths[-1], built.path.read_bytes())
        logger.info("Wrote %s (FMI %d.0, %s exporter)", paths[-1], fmi, built.exporter)
        if written:
            for name, text in written.files.items():
                write_bytes(path := paths[-1].with_name(Path(name).name), text)
                logger.info("Wrote %s, the averaged model", path)
        for doubt in Archive(built.path).doubts_for_other_tools():
            logger.warning(doubt)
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


def _sources(
    model: str, libraries: Sequence[str | os.PathLike[str]], exporter: str
) -> tuple[Source, Source | None]:
    """Return the source of the FMU, and the Modelica that was written from a circuit, if any."""
    if model.lower() in library.BUNDLED and not Path(model, "package.mo").exists():
        return bundled_source(model.lower()), None
    if model in BUNDLED or model.lower().endswith(".toml"):
        # A plain model is built sooner without these imports.
        from pbcfmi.bench.designing import prepare
        from pbcfmi.bench.plant_slave import configured_source
        from pbcfmi.plants.derived import Derived

        bench = prepare(
            open_document(model).with_libraries(libraries),
            None,
            exporter,
            is_for_another_master=True,
        )
        with about(bench.document.label):
            source = configured_source(bench)
        if (drawn := bench.origin.drawn) and drawn.has_a_model:
            return source, drawn.source_to_keep(bench.stated)
        plant, written = bench.plant, bench.origin.fmu
        is_an_average = isinstance(plant, Derived) and plant.is_an_average and not bench.modulator
        return source, written if is_an_average and isinstance(written, Source) else None
    if Path(model).suffix.lower() in CIRCUIT_SUFFIXES:
        source = _averaged(Path(model))
        return source, source
    path = split_class(Path(model))[0]
    if path.suffix.lower() == ".mo" or (path / "package.mo").is_file() or is_class_name(model):
        return modelica_source(Path(), model, libraries), None
    raise InputError(
        f"'{model}' is no bundled plant, .mo file, netlist or scenario. "
        f"{suggest(model, [*library.BUNDLED, *BUNDLED])}"
    )


def _averaged(path: Path) -> Source:
    from pbcfmi.circuits.circuit import Circuit
    from pbcfmi.circuits.drawing import Drawing, Help
    from pbcfmi.circuits.sources import averaged_source
    from pbcfmi.circuits.validity import Validity

    circuit = Circuit.of(Drawing(path, Help())).for_a_design()
    source = averaged_source(circuit)
    if obstacle := Validity(circuit, circuit.averaged_states.kept).obstacle_as_drawn():
        raise InputError(
            f"{circuit.file} cannot be averaged as it is drawn: {obstacle}. Change the circuit or "
            "its load, or name it as plant.circuit in a scenario to run it switched."
        )
    logger.info("%s: %s", circuit.file, " ".join(circuit.remarks))
    for warning in circuit.warnings:
        logger.warning("%s", warning)
    return source
