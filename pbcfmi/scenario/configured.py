"""A scenario's plant as Modelica source that has the scenario's values for its defaults."""

from pathlib import Path

from pbcfmi.cosim.archive import Archive
from pbcfmi.errors import InputError
from pbcfmi.export.source import Source
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.wiring import plant_slave


def first_values(scenario: Scenario) -> dict[str, float]:
    """By the FMU's names: all that a run sets, and the first controls."""
    controls = zip(scenario.plant.controls, scenario.start_control.tolist(), strict=True)
    return plant_slave(scenario).values | {scenario.origin.name_of(name): u for name, u in controls}


def configured_source(scenario: Scenario) -> Source:
    if isinstance(source := scenario.origin.fmu, Path):
        raise InputError(
            f"{scenario.document.label}: its plant is already an FMU. Use {source} as it is."
        )
    values, variables = first_values(scenario), Archive(scenario.built.path).variables
    # Modelica modifies an array only as a whole.
    arrays = {name.partition("[")[0] for name in values if "[" in name}
    rest = {n: float(v.start or 0) for n, v in variables.items() if n.partition("[")[0] in arrays}
    starts = [name for name, variable in variables.items() if variable.causality != "parameter"]
    return source.with_defaults(rest | values, starts)
