"""A scenario's plant as an FMU, and as the slave that has the scenario's values."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbcfmi.compiler.bundled import export_source
from pbcfmi.compiler.source import Source
from pbcfmi.control.supervision import pairs_by_name
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.units import same_unit
from pbcfmi.cosim.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive
from pbcfmi.cosim.fmu import FmuSlave
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.names import start_name
from pbcfmi.scenario.plant_table import Origin, names_of
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.starts import first_states, overridden_states, starts_to_free
from pbcfmi.scenario.structure import structural_values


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
    if origin.switched:
        built = export_source(origin.switched, exporter)
        return PlantFmu(built.path, built.exporter, origin.switched, origin.done)
    stated = {origin.name_of(name): value for name, value in origin.values.items()}
    stated = {name: value for name, value in stated.items() if name not in origin.done}
    shaping = set(map(origin.name_of, origin.shaping))
    source, done, freed = origin.fmu, dict[str, Any](), dict[str, float]()
    while True:
        with about("plant.modelica" if source.is_own else "plant"):
            built = export_source(source, exporter)
        more, starts = dict[str, Any](), list[str]()
        if source.is_own:
            # A value may bring in a component that has such parameters of its own.
            archive = Archive(built.path)
            more = structural_values(archive, stated, done, shaping.union(archive.bounding))
            starts = [name for name in starts_to_free(origin, archive) if name not in freed]
        if not (more or starts):
            names = frozenset(name for name in origin.values if origin.name_of(name) in done)
            return PlantFmu(built.path, built.exporter, source, names | origin.done)
        done |= more
        freed |= dict.fromkeys(starts, 0.0)
        source = origin.fmu.with_defaults(done | freed, starts=freed)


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
        n: plant.inputs[n][1] for n in scenario.changing_inputs
    }
    # The states of a derived model, and the signals of a plant with no model, need be no outputs.
    inner = [theirs(name) for name in signals["output"] if theirs(name) in variables]
    watched = inner if isinstance(plant, Derived) else []
    if not scenario.has_model:
        watched = [name for name in inner if name in archive.state_names()]
    logged = [*([] if scenario.has_model else inner), *more_signals(scenario, archive).values()]
    measured = {name: plant.inputs[name][1] for name in measured_inputs(scenario)}
    signals["input"] |= measured
    for causality, units in signals.items():
        choices = [v.name for v in variables.values() if v.causality == causality]
        choices += watched + logged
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
    for name, (own_name, value) in _fmu_values(scenario, fmu, archive).items():
        with about(f"plant.{name}"):
            archive.check_value(own_name, value)
        values[own_name] = value
    interface, overridden = scenario.origin.interface, overridden_states(scenario, archive)
    if overridden and interface == CO_SIMULATION:
        raise decided_by_the_model(overridden, "Remove plant.interface")
    interface = MODEL_EXCHANGE if overridden else interface
    logged += map(theirs, measured)
    slave = FmuSlave(archive, values, interface, watched, logged, scenario.solver_tolerance)
    slave.first_states = overridden
    # A control may then show at once in a measured voltage, and that is still no algebraic loop.
    slave.is_sampled_first = bool(scenario.laws or scenario.delay)
    return slave


def measured_inputs(scenario: Scenario) -> list[str]:
    """Name the plant's inputs that a controller has a sensor for."""
    named = (
        n for law in scenario.laws for n in (*(law.sensors or ()), *pairs_by_name(law.lockout))
    )
    return [name for name in dict.fromkeys(named) if name in scenario.plant.inputs]


def decided_by_the_model(states: Iterable[str], remedy: str) -> InputError:
    return InputError(
        f"the model's initial equations decide the start of {', '.join(states)}, which only a run "
        f"by Model Exchange can override. {remedy}, or change those equations."
    )


def more_signals(scenario: Scenario, archive: Archive) -> dict[str, str]:
    """Return the FMU's variables to log beside those of the Python model, by their columns.

    They are those that plant.signals names, and the outputs that a derived model cannot compute.
    """
    if not scenario.has_model:
        return {}
    origin, known = scenario.origin, names_of(scenario.plant)
    found = {name: theirs for name, theirs in origin.signals.items() if name not in known}
    for name, theirs in found.items():
        if theirs not in archive.variables or not archive.variables[theirs].is_number:
            raise InputError(
                f"plant.signals.{name}: {archive.path.name} has no number '{theirs}'. "
                f"{suggest(theirs, archive.variables)}"
            )
    if isinstance(scenario.plant, Derived):
        taken = {*map(origin.name_of, known), *found, *found.values()}
        outputs = (
            v.name for v in archive.variables.values() if v.causality == "output" and v.is_number
        )
        found |= {name: name for name in outputs if name not in taken}
    return found


def _fmu_values(
    scenario: Scenario, fmu: PlantFmu, archive: Archive
) -> dict[str, tuple[str, float]]:
    """Return what is stated, and the first inputs and states where the FMU takes them.

    Each is under our name, with the FMU's name and the value.
    """
    plant, first = scenario.plant, scenario.actual.at(scenario.clock.start)
    theirs = scenario.origin.name_of

    def takes(name: str) -> bool:
        variable = archive.variables.get(theirs(name))
        return bool(variable and variable.settable)

    inputs = [*(plant.inputs if scenario.has_model else ()), *scenario.actual.names]
    values = {n: x for n, x in scenario.stated.items() if n not in fmu.built_in}
    if values.get("P_0") == 0 and not takes("P_0"):  # an FMU may have no such load
        del values["P_0"]
    values |= {name: first[name] for name in inputs if takes(name)}
    has_initial_equations = any(s.is_own and not s.is_settable for s in archive.starts.values())
    takes_duties = scenario.has_model and not scenario.origin.switched
    if takes_duties and (has_initial_equations or scenario.outputs_with_feedthrough):
        # An equation such as der(v) = 0, and the first readings, must meet the first control.
        controls = zip(plant.controls, scenario.start_control.tolist(), strict=True)
        values |= {n: u for n, u in controls if archive.variables[theirs(n)].is_real}
    starts = {start_name(state): pair for state, pair in first_states(scenario, archive).items()}
    stated_starts = set(map(start_name, plant.states))
    named = {
        n: (theirs(n), x) for n, x in values.items() if n not in stated_starts or not archive.starts
    }
    return named | starts
