"""The Python model of a built plant, derived once and kept beside its FMU."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pbcfmi.core.errors import InputError, about
from pbcfmi.core.storage import json_bytes, write_bytes
from pbcfmi.cosim.archive import EQUATIONS, Archive
from pbcfmi.scenario.plant_fmu import PlantFmu


def derived_form(fmu: PlantFmu, controls: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    if not (path := _beside(fmu, controls)).is_file():
        if not fmu.source:
            raise InputError(
                "plant.controls: an FMU does not show its equations. "
                "Name plant.model too, or give plant.modelica."
            )
        from pbcfmi.compiler.derive.form import derive  # only then is SymPy needed

        equations = Archive(fmu.path).read(EQUATIONS)
        with about("plant.modelica"):
            write_bytes(path, json_bytes(derive(fmu.source, controls, equations)))
    return json.loads(path.read_bytes())


def keep_form(
    fmu: PlantFmu, controls: Mapping[str, tuple[float, float]], form: Mapping[str, Any]
) -> None:
    """Keep a switched model's form beside the FMU of its average, with which a sweep travels."""
    if not (path := _beside(fmu, controls)).is_file():
        write_bytes(path, json_bytes(form))


def _beside(fmu: PlantFmu, controls: Mapping[str, tuple[float, float]]) -> Path:
    key = hashlib.sha256(repr(list(controls.items())).encode()).hexdigest()[:12]
    return fmu.path.with_name(f"{fmu.path.name}.{key}.json")
