"""A scenario as a system of slaves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.control import hardware
from pbcfmi.control.blocks.ripple import carrier_shifts
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import nominal_models
from pbcfmi.control.slave import controller_slave
from pbcfmi.control.supervision import safe_output
from pbcfmi.core.errors import about
from pbcfmi.core.timing import Array, Curve, Values
from pbcfmi.core.tracing.trees import flat
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.slave import Slave
from pbcfmi.cosim.system import Port, System
from pbcfmi.plants.names import GATES_ON
from pbcfmi.results.layout import controllers_column, duty_name
from pbcfmi.scenario.plant_fmu import PlantFmu, measured_inputs, more_signals, plant_slave
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.diodes import GATES_ACT, TRUE, Diodes, has_diodes
from pbcfmi.simulation.moving_plant import MovingPlant

PLANT, _SENSOR = "plant", " sensor"


@dataclass(frozen=True)
class Stage:
    """Each input that `curve` does not drive takes the latest output of the same name."""

    name: str
    slave: Slave
    driven: Sequence[str] = ()
    curve: Curve | None = None


def diagrams(scenario: Scenario, delay: int) -> list[Diagram]:
    """Return those of the scenario's laws, with this many samples of delay."""
    assert scenario.setup
    own = scenario.setup.diagrams
    return [replace(diagram, delay=delay, is_switched=scenario.pwm) for diagram in own]


def stages(scenario: Scenario, built_in_delay: int = 0) -> Iterator[list[Stage]]:
    """Yield, for each controller, the slaves from the measurements to the controls.

    `built_in_delay` is how many samples of delay the master itself will add.
    """
    delay = max(scenario.delay, built_in_delay)
    if scenario.setup:
        own_diagrams = diagrams(scenario, delay)
        for k, (changing, curve) in enumerate(_designs(scenario, own_diagrams)):
            diagram, first = own_diagrams[k], own_diagrams[k].first
            slave = controller_slave(diagram, changing, scenario.compiled)
            driven, u_before = list(slave.inputs)[len(diagram.readings) :], first.u_star
            if scenario.supervision:
                curve = with_enable(scenario, diagram, curve)
                u_before = _control_before_the_start(scenario, diagram)
            stage = Stage(controller_name(diagram), slave, driven, curve)
            yield _with_hardware(
                scenario, stage, k, first.controls, u_before, delay - built_in_delay
            )
    elif scenario.own_controller:
        own, plant = scenario.own_controller.slave(), scenario.plant
        names = [name for name in plant.setpoints if f"{name}_ref" in own.inputs]
        curve = scenario.nominal.map(lambda p: np.array([p[name] for name in names]))
        stage = Stage("controller", own, [f"{name}_ref" for name in names], curve)
        yield _with_hardware(
            scenario, stage, 0, list(plant.controls), scenario.start_control, delay - built_in_delay
        )


def controller_name(diagram: Diagram) -> str:
    return diagram.first.station.name or "controller"


def with_enable(scenario: Scenario, diagram: Diagram, curve: Curve) -> Curve:
    """Return the curve with one more column, which is 1 while the controller is enabled."""
    enable = scenario.incidents.enable_curve(scenario.clock, diagram.law.enable)
    return Curve.join([curve, enable], scenario.clock)


def _control_before_the_start(scenario: Scenario, diagram: Diagram) -> Array:
    """Return what a supervised controller's plant gets, until the first control acts."""
    if scenario.incidents.enable.get(scenario.clock.start, diagram.law.enable) is False:
        return safe_output(diagram.law, diagram.first)
    return scenario.holding_control[diagram.first.station.controls]


def wire(
    scenario: Scenario, fmu: PlantFmu, chains: Iterable[list[Stage]] | None = None
) -> tuple[System, dict[str, Port]]:
    """Return the system, and the ports to log by their names in the log.

    `chains` take the place of the scenario's own `stages`.
    """
    plant, theirs, system = scenario.plant, scenario.origin.name_of, System()
    system.add(PLANT, plant_slave(scenario, fmu))
    with about("plant"):
        system.drive(PLANT, [theirs(name) for name in scenario.actual.names], scenario.actual.curve)
    measured = {name: Port(PLANT, theirs(name)) for name in (*plant.states, *plant.outputs)}
    logged = measured | dict.fromkeys(plant.controls, Port("", ""))
    sensed = {name: Port(PLANT, theirs(name)) for name in measured_inputs(scenario)}
    true_states = {TRUE + name: measured[name] for name in plant.states}
    for k, chain in enumerate(stages(scenario) if chains is None else chains):
        chain += _diodes(scenario, k)
        if scenario.pwm:
            for name, shift in zip(
                plant.controls, carrier_shifts(len(scenario.plant.controls)), strict=True
            ):
                slave = hardware.pwm(name, duty_name(name, plant.controls), shift)
                chain.append(Stage(f"PWM of {name}", slave))
        latest = measured | sensed | true_states
        for stage in chain:
            system.add(stage.name, stage.slave)
            if stage.curve:
                system.drive(stage.name, stage.driven, stage.curve)
            for name in stage.slave.inputs.keys() - stage.driven:
                system.connect(latest[name], Port(stage.name, name))
            latest |= {name: Port(stage.name, name) for name in stage.slave.outputs}
        for name in plant.controls.keys() & latest.keys():
            system.connect(latest[name], Port(PLANT, theirs(name)), switched=scenario.pwm)
        has_legs = scenario.origin.switched and GATES_ON in system.members[PLANT].slave.inputs
        if (gates_act := latest.pop(GATES_ACT, None)) and has_legs:
            system.connect(gates_act, Port(PLANT, GATES_ON))
        for name, port in latest.items():
            is_measured = name in measured | sensed and port.slave.endswith((PLANT, _SENSOR))
            if not (is_measured or name in ("t_on", "t_off", *true_states)):
                logged[controllers_column(name, scenario.plant_signals)] = port
    for name, own_name in more_signals(scenario, Archive(fmu.path)).items():
        logged[f"{PLANT}.{name}" if name in logged else name] = Port(PLANT, own_name)
    return system, logged


def _diodes(scenario: Scenario, station: int) -> list[Stage]:
    if not scenario.supervision:
        return []
    diagram = diagrams(scenario, scenario.delay)[station]
    if not has_diodes(diagram):
        return []
    plant = MovingPlant(scenario.plant, scenario.actual)
    slave = Diodes(diagram, plant, scenario.has_its_own_diodes)
    return [Stage(f"{controller_name(diagram)} diodes", slave, slave.driven, plant.curve)]


def _designs(scenario: Scenario, own: Sequence[Diagram]) -> list[tuple[Array, Curve]]:
    """Return, for each station, which numbers of its controller change, and their curve.

    One power flow serves all stations.
    """
    stations = [diagram.first.station for diagram in own]

    def designs(values: Values) -> Array:
        now = nominal_models(scenario.designed_for, stations, values)
        return np.concatenate([flat(d.controller(b)) for d, b in zip(own, now, strict=True)])

    _, changing, whole = scenario.nominal.map_varying(designs)
    found, start = [], 0
    for diagram in own:
        end = start + len(flat(diagram.controller(diagram.first)))
        columns = (start <= changing) & (changing < end)
        curve = Curve(whole.times, whole.values[:, columns], whole.slopes[:, columns])
        found.append((changing[columns] - start, curve))
        start = end
    return found


def _with_hardware(
    scenario: Scenario,
    controller: Stage,
    number: int,
    controls: list[str],
    start: Array,
    delay: int,
) -> list[Stage]:
    sensor, chain = scenario.sensor, [controller]
    if failing := [name for name in controller.slave.inputs if name in scenario.incidents.failures]:
        slave = hardware.failing_sensors(failing)
        driven = list(slave.inputs)[len(failing) :]
        curve = scenario.incidents.failure_curve(scenario.clock, failing)
        chain.insert(0, Stage(f"{controller.name} failing{_SENSOR}", slave, driven, curve))
    if sensed := [
        n for n in controller.slave.inputs if sensor.noise.get(n) or sensor.resolution.get(n)
    ]:
        slave = hardware.Sensor(sensed, sensor.noise, sensor.resolution, [sensor.seed, number])
        chain.insert(0, Stage(controller.name + _SENSOR, slave))
    if delay:
        chain.append(Stage(f"{controller.name} delay", hardware.delay(controls, delay, start)))
    return chain
