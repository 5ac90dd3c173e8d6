"""`pbcfmi export --as fmu`."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pbcfmi.core.c_text import DOUBLE
from pbcfmi.core.errors import about
from pbcfmi.core.platforms import resolve
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.export.c.controllers import controllers
from pbcfmi.export.destination import check_archive
from pbcfmi.export.inputs import with_the_inputs_it_names
from pbcfmi.export.native.controller import controller_model
from pbcfmi.scenario.intervals import assess, sampling_warning
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.tables import Given

_log = logging.getLogger("pbcfmi")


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
        out: The FMU's file. On a grid, each terminal's name is added to it.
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
    read, path = with_the_inputs_it_names(read_scenario(scenario, set, exporter)), Path(out)
    note_doubtful_models(read)
    check_archive(path, ".fmu")
    with about(read.document.label):
        own = controllers(read, path.stem, DOUBLE)
    if warning := sampling_warning(read, assess(read)):
        _log.warning(warning)
    output_folder(path.parent)
    built = {}
    for number, controller in enumerate(own):
        target = path.with_stem(controller.name) if len(own) > 1 else path
        built[target] = controller_model(read, controller, number).fmu(fmi, resolve(platforms))
    for target, content in built.items():
        write_bytes(target, content)
    _log.info(
        "Step it every %g s. Set its importer_delay to 1 in a tool that applies outputs a step "
        "late, as most do; its documentation lists them.",
        read.clock.step,
    )
    return list(built)
