"""A scenario's plant as an FMU, and as the slave that has the scenario's values."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pbcfmi import plants
from pbcfmi.base.errors import InputError, about, suggest
from pbcfmi.base.units import same_unit
from pbcfmi.building.structure import structural_values
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.fmu import FmuSlave
from pbcfmi.export import choice
from pbcfmi.export.open_loop import check_open_loop
from pbcfmi.export.source import Source
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.model import start_name
from pbcfmi.scenario.plant_table import Origin, bundled_source
from pbcfmi.scenario.scenario import Scenario


@dataclass(frozen=True)
class PlantFmu:
    path: Path
    exporter: str
    source: Source | None = None
    built_in: frozenset[str] = frozenset()
    """The stated values that are in its source, since no FMU can be given them."""


def build_plant(origin: Origin, exporter: str = "auto") -> PlantFmu:
    if isinstance(origin.fmu, Path):
        return PlantFmu(origin.fmu, "external")
    stated = {origin.name_of(name): value for name, value in origin.values.items()}
    source, done = origin.fmu, dict[str, Any]()
    while True:
        with about("plant.modelica" if source.is_own else "plant"):
            built = export_source(source, exporter)
        # A value may bring in a component that has such parameters of its own.
        if not (source.is_own and (more := structural_values(Archive(built.path), stated, done))):
            names = frozenset(name for name in origin.values if origin.name_of(name) in done)
            return PlantFmu(built.path, built.exporter, source, names)
        done |= more
        source = origin.fmu.with_defaults(done)


def export_source(
    source: Source, exporter: str, fmi: int = 2, targets: Iterable[str] = ()
) -> choice.Built:
    """Build, and check a bundled plant against its Python model."""
    verify = None
    if source.name in plants.BUNDLED and source == bundled_source(source.name):
        verify = partial(check_open_loop, plant=plants.BUNDLED[source.name]())
    return choice.export(source, exporter, fmi, targets, verify)


def plant_slave(scenario: Scenario, fmu: PlantFmu) -> FmuSlave:
    """The FMU with the values that the scenario states. The rest keep the FMU's own."""
    plant, theirs = scenario.plant, scenario.origin.name_of
    with about("plant.fmu"):
        archive = Archive(fmu.path)
        archive.choose_interface(scenario.origin.interface)
    archive = archive.structured({theirs(name): x for name, x in scenario.stated.items()})
    variables = archive.variables
    signals = {"output": {**plant.states, **plant.outputs}}
    signals["input"] = dict.fromkeys(plant.controls, "") | {
        n: plant.inputs[n][1] for n in scenario.actual.names
    }
    # A derived model's states need be no outputs.
    watched = [theirs(name) for name in plant.states if theirs(name) in variables] * isinstance(
        plant, Derived
    )
    for causality, units in signals.items():
        choices = [v.name for v in variables.values() if v.causality == causality]
        choices += watched
        for name, unit in units.items():
            if theirs(name) not in choices:
                raise InputError(
                    f"plant.signals.{name}: "
                    f"{archive.path.name} has no {causality} '{theirs(name)}'. "
                    f"Give its name for {name} there. {suggest(theirs(name), choices)}"
                )
            other = variables[theirs(name)].unit
            if not same_unit(unit, other, {}, archive.base_units):
                raise InputError(
                    f"plant.signals.{name}: the FMU has it in {other}, not in {unit}. "
                    "Export it in SI."
                )

    values = {}
    for name, value in _fmu_values(scenario, fmu, archive).items():
        with about(f"plant.{name}"):
            archive.check_value(theirs(name), value)
        values[theirs(name)] = value
    return FmuSlave(archive, values, scenario.origin.interface, watched)


def _fmu_values(scenario: Scenario, fmu: PlantFmu, archive: Archive) -> dict[str, float]:
    """By our names: what is stated, and the inputs and first state where the FMU takes them."""
    plant, first = scenario.plant, scenario.actual.at(scenario.clock.start)

    def takes(name: str) -> bool:
        variable = archive.variables.get(scenario.origin.name_of(name))
        return bool(variable and variable.settable)

    inputs = plant.inputs if scenario.has_model else scenario.actual.names
    stated = {n: x for n, x in scenario.stated.items() if n not in fmu.built_in}
    if stated.get("P_0") == 0 and not takes("P_0"):  # an FMU may have no such load
        del stated["P_0"]
    values = stated | {name: first[name] for name in inputs if takes(name)}
    for state, value in zip(
        plant.states, (scenario.start + scenario.start_ripple).tolist(), strict=True
    ):
        if name := next(filter(takes, (start_name(state), state)), None):
            values.pop(start_name(state), None)
            values[name] = value
    return values
