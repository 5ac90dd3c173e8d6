"""A controller that cannot be C, packed by PythonFMU with all that its scenario needs."""

import hashlib
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pythonfmu import FmuBuilder

from pbcfmi.core.storage import json_bytes, write_tree
from pbcfmi.cosim.archive import validate
from pbcfmi.export.ssp.python_slave import SCENARIO_FILE
from pbcfmi.scenario.plant_fmu import PlantFmu
from pbcfmi.scenario.portable import Luggage
from pbcfmi.scenario.scenario import Scenario

_SCRIPT = """import pbcfmi.export.ssp.python_slave
import pbcfmi.cosim.python_fmu

pbcfmi.cosim.python_fmu.keep_alive(globals())


class {name}(pbcfmi.export.ssp.python_slave.CController):
    station, types = {station}, {types!r}
"""


def wrapped(scenario: Scenario, fmu: PlantFmu, station: int, types: Mapping[str, str]) -> bytes:
    files = _resources(scenario, fmu)
    # FMUs in one process share its modules, so each needs a name of its own.
    content = hashlib.sha256(repr((station, sorted(files.items()))).encode())
    name = f"Controller_{content.hexdigest()[:12]}"
    script = _SCRIPT.format(name=name, station=station, types=types)
    saved = sys.path.copy()
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        folder = Path(scratch)
        write_tree(folder / "resources", files)
        write_tree(folder, {f"{name}.py": script.encode()})
        try:
            built = FmuBuilder.build_FMU(
                folder / f"{name}.py", folder / "out", (folder / "resources").iterdir()
            )
        finally:  # the builder leaves both changed
            sys.path[:] = saved
            sys.modules.pop(name, None)
        validate(built)
        return built.read_bytes()


def _resources(scenario: Scenario, fmu: PlantFmu) -> dict[str, bytes]:
    luggage = Luggage()
    table = luggage.pack(
        replace(scenario.document, table=scenario.resolved), fmu.path, fmu.built_in
    )
    if scenario.has_model:  # only a plant without one is read from its FMU
        del luggage.files[table["plant"]["fmu"]]
    return luggage.files | {SCENARIO_FILE: json_bytes(table)}
