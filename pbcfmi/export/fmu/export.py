"""`pbcfmi export --as fmu`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models, sampling_warning
from pbcfmi.codegen.c_text import DOUBLE
from pbcfmi.core.errors import about, logger
from pbcfmi.core.platforms import resolve
from pbcfmi.core.storage import check_archive, output_folder, write_bytes
from pbcfmi.export.c.export import controllers
from pbcfmi.export.fmu.models import controller_model
from pbcfmi.export.inputs import with_the_inputs_it_names
from pbcfmi.scenario.document import Given


def export_fmu(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    fmi: int = 2,
    platforms: Iterable[str] = (),
) -> list[Path]:
    """Write a scenario's controller as a Co-Simulation FMU that needs no Python.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: The FMU's file. With several converters, each one's name is added to it.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        fmi: The version of FMI, 2 or 3.
        platforms: Those to build for, such as "win64". The default is this machine's.

    Returns:
        The paths of the FMUs.

    Examples:
        >>> [path.name for path in export_fmu("buck-load-step", "law.fmu")]
        ['law.fmu']
    """
    bench, path = with_the_inputs_it_names(prepare(scenario, set, exporter)), Path(out)
    note_doubtful_models(bench)
    check_archive(path, ".fmu")
    with about(bench.document.label):
        in_c = controllers(bench, path.stem, DOUBLE)
    if warning := sampling_warning(bench):
        logger.warning(warning)
    output_folder(path.parent)
    built = {}
    for number, controller in enumerate(in_c):
        target = path.with_stem(controller.name) if len(in_c) > 1 else path
        built[target] = controller_model(bench, controller, number).fmu(fmi, resolve(platforms))
    for target, content in built.items():
        write_bytes(target, content)
    logger.info(
        "Step it every %s s. Set its importer_delay to 1 in a tool that applies outputs a step "
        "late, as most do; its documentation lists them.",
        " or ".join(dict.fromkeys(f"{controller.step:g}" for controller in in_c)),
    )
    return list(built)
