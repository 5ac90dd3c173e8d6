"""The Python model of a built plant, derived once and kept beside its FMU."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from pbcfmi.core.errors import InputError, about
from pbcfmi.core.storage import json_bytes, write_bytes
from pbcfmi.cosim.archive import EQUATIONS, Archive
from pbcfmi.scenario.plant_fmu import PlantFmu


def derived_form(fmu: PlantFmu, controls: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    key = hashlib.sha256(repr(list(controls.items())).encode()).hexdigest()[:12]
    if not (path := fmu.path.with_name(f"{fmu.path.name}.{key}.json")).is_file():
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
