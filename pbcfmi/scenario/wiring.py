"""A scenario as a system of slaves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pbcfmi.control import hardware
from pbcfmi.control.law import Belief, Law, beliefs
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.fmu import FmuSlave
from pbcfmi.cosim.slave import Slave
from pbcfmi.cosim.system import Port, System
from pbcfmi.errors import InputError, about, suggest
from pbcfmi.plants.model import start_name
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.timing import Array, Curve
from pbcfmi.units import same_unit

PLANT = "plant"


@dataclass(frozen=True)
class Stage:
    """Each input that `curve` does not drive takes the latest output of the same name."""

    name: str
    slave: Slave
    driven: Sequence[str] = ()
    curve: Curve | None = None


def stages(scenario: Scenario, built_in_delay: int = 0) -> Iterator[list[Stage]]:
    """For each controller, the slaves from the measurements to the controls.

    `built_in_delay` is how many samples of delay the master itself will add.
    """
    setup, delay = scenario.setup, max(scenario.delay, built_in_delay)
    if setup:
        first = setup.beliefs(scenario.believed.at(scenario.clock.start))
        designs = _designs(scenario, first)
        for k, (law, belief) in enumerate(zip(setup.laws, first, strict=True)):
            name = belief.station.name or "controller"
            stage = Stage(name, law.slave(belief, delay), law.design_names(belief), designs[k])
            yield _with_hardware(
                scenario, stage, k, belief.controls, belief.u, delay - built_in_delay
            )
    elif scenario.own_controller:
        slave, plant = scenario.own_controller.slave(), scenario.plant
        names = [name for name in plant.setpoints if f"{name}_ref" in slave.inputs]
        curve = scenario.believed.map(lambda p: np.array([p[name] for name in names]))
        stage = Stage("controller", slave, [f"{name}_ref" for name in names], curve)
        yield _with_hardware(
            scenario, stage, 0, list(plant.controls), scenario.start_control, delay - built_in_delay
        )


def wire(scenario: Scenario) -> tuple[System, dict[str, Port]]:
    """The system, and the ports to log by their names in the log."""
    plant, theirs, system = scenario.plant, scenario.origin.name_of, System()
    system.add(PLANT, plant_slave(scenario))
    with about("plant"):
        system.drive(PLANT, [theirs(name) for name in scenario.actual.names], scenario.actual.curve)
    measured = {name: Port(PLANT, theirs(name)) for name in (*plant.states, *plant.outputs)}
    logged = measured | dict.fromkeys(plant.controls, Port("", ""))
    for chain in stages(scenario):
        if scenario.pwm:
            chain.append(Stage("PWM", hardware.pwm(*plant.controls)))
        latest = dict(measured)
        for stage in chain:
            system.add(stage.name, stage.slave)
            if stage.curve:
                system.drive(stage.name, stage.driven, stage.curve)
            for name in stage.slave.inputs.keys() - stage.driven:
                system.connect(latest[name], Port(stage.name, name))
            latest |= {name: Port(stage.name, name) for name in stage.slave.outputs}
        for name in plant.controls.keys() & latest.keys():
            system.connect(latest[name], Port(PLANT, theirs(name)), switched=scenario.pwm)
        logged |= {n: port for n, port in latest.items() if n not in (*measured, "t_on", "t_off")}
    return system, logged


def plant_slave(scenario: Scenario) -> FmuSlave:
    """The FMU with the values that the scenario states. The rest keep the FMU's own."""
    plant, theirs = scenario.plant, scenario.origin.name_of
    with about("plant"):
        path = scenario.built.path
    with about("plant.fmu"):
        archive = Archive(path)
        archive.choose_interface(scenario.origin.interface)
    archive = archive.structured({theirs(name): x for name, x in scenario.stated.items()})
    variables = archive.variables
    signals = {"output": {**plant.states, **plant.outputs}}
    signals["input"] = dict.fromkeys(plant.controls, "") | {
        n: plant.inputs[n][1] for n in scenario.actual.names
    }
    for causality, units in signals.items():
        choices = [v.name for v in variables.values() if v.causality == causality]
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
    for name, value in fmu_values(scenario, archive).items():
        with about(f"plant.{name}"):
            archive.check_value(theirs(name), value)
        values[theirs(name)] = value
    return FmuSlave(archive, values, scenario.origin.interface)


def fmu_values(scenario: Scenario, archive: Archive) -> dict[str, float]:
    """By our names: what is stated, and the inputs and first state where the FMU takes them."""
    plant, first = scenario.plant, scenario.actual.at(scenario.clock.start)

    def takes(name: str) -> bool:
        variable = archive.variables.get(scenario.origin.name_of(name))
        return bool(variable and variable.settable)

    inputs = plant.inputs if scenario.has_model else scenario.actual.names
    stated = {n: x for n, x in scenario.stated.items() if n not in scenario.shaped.built_in}
    values = stated | {name: first[name] for name in inputs if takes(name)}
    for state, value in zip(plant.states, scenario.start.tolist(), strict=True):
        if name := next(filter(takes, (start_name(state), state)), None):
            values.pop(start_name(state), None)
            values[name] = value
    return values


def _designs(scenario: Scenario, first: Sequence[Belief]) -> list[Curve]:
    """One power flow serves all stations."""
    laws: Sequence[Law] = scenario.laws
    stations = [belief.station for belief in first]
    whole = scenario.believed.map(
        lambda p: np.concatenate(
            [
                law.design(b)
                for law, b in zip(laws, beliefs(scenario.plant, stations, p), strict=True)
            ]
        )
    )
    cuts = np.cumsum([len(law.design(belief)) for law, belief in zip(laws, first, strict=True)])[
        :-1
    ]
    parts = zip(np.hsplit(whole.values, cuts), np.hsplit(whole.slopes, cuts), strict=True)
    return [Curve(whole.times, values, slopes) for values, slopes in parts]


def _with_hardware(
    scenario: Scenario,
    controller: Stage,
    number: int,
    controls: list[str],
    start: Array,
    delay: int,
) -> list[Stage]:
    sensor, chain = scenario.sensor, [controller]
    if sensed := [
        n for n in controller.slave.inputs if sensor.noise.get(n) or sensor.resolution.get(n)
    ]:
        slave = hardware.Sensor(sensed, sensor.noise, sensor.resolution, [sensor.seed, number])
        chain.insert(0, Stage(f"{controller.name} sensor", slave))
    if delay:
        chain.append(Stage(f"{controller.name} delay", hardware.delay(controls, delay, start)))
    return chain
