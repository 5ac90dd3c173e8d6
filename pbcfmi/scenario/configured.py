"""A scenario's plant as Modelica source that has the scenario's values for its defaults."""

import re

from pbcfmi.compiler.source import Source
from pbcfmi.core.errors import InputError
from pbcfmi.cosim.archive import Archive
from pbcfmi.scenario.plant_fmu import PlantFmu, decided_by_the_model, plant_slave
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.structure import in_modelica


def first_values(scenario: Scenario, fmu: PlantFmu) -> dict[str, float]:
    """By the FMU's names: all that a run sets, and the first controls."""
    controls = zip(scenario.plant.controls, scenario.start_control.tolist(), strict=True)
    slave = plant_slave(scenario, fmu)
    if slave.first_states:
        raise decided_by_the_model(slave.first_states, "Remove that start from the scenario")
    if scenario.origin.switched:  # whose controls are gates
        return dict(slave.values)
    return slave.values | {scenario.origin.name_of(name): u for name, u in controls}


def configured_source(scenario: Scenario, fmu: PlantFmu) -> Source:
    if not (source := fmu.source):
        raise InputError(f"its plant is already an FMU. Use {fmu.path} as it is.")
    values, variables = first_values(scenario, fmu), Archive(fmu.path).variables
    # Modelica modifies an array only as a whole.
    arrays = {_whole(name) for name in values if "[" in name}
    rest = {n: v for n, v in variables.items() if _whole(n) in arrays and n not in values}
    for name in (name for name, variable in rest.items() if variable.start is None):
        raise InputError(f"plant.{name}: is calculated, but others of its array are set. Set all.")
    given = {name: variable.start_number for name, variable in rest.items()} | values
    typed = {name: in_modelica(variables[name], value) for name, value in given.items()}
    starts = [name for name, variable in variables.items() if variable.causality != "parameter"]
    return source.with_defaults(typed, starts) if typed else source


def _whole(name: str) -> str:
    return re.sub(r"\[[\d,]+\]", "", name)
