"""A scenario as a system of slaves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.plant_slave import measured_inputs, more_signals
from pbcfmi.codegen.trees import flat
from pbcfmi.control import hardware
from pbcfmi.control.modulators.modulator import PEAK_CURRENT, Modulator
from pbcfmi.control.modulators.slave import IS_SAMPLE, MODULATOR, PLANT, attach, port
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.slave import controller_slave
from pbcfmi.control.structure import Structure
from pbcfmi.control.supervision import safe_output
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import about
from pbcfmi.core.timing import Curve
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.slave import Slave
from pbcfmi.fmi.system import Port, System
from pbcfmi.plants.dynamics import MovingPlant
from pbcfmi.plants.plant import GATES_ON, named_after
from pbcfmi.results.layout import SAMPLE, controllers_column, duty_name
from pbcfmi.simulation.diodes import GATES_ACT, TRUE, FreewheelingDiodes, has_diodes
from pbcfmi.simulation.starting import settled_state, started_plant

_SENSOR = " sensor"
_TRACED, _MOST_TRACED = 24, 2_000_000  # in a period, and in a run


@dataclass(frozen=True)
class Stage:
    """Each input that `curve` does not drive takes the latest output of the same name."""

    name: str
    slave: Slave
    driven: Sequence[str] = ()
    curve: Curve | None = None


def structures(bench: Bench, least_delay: int = 0) -> list[Structure]:
    """Return those of the scenario's laws, with its modulator."""
    return [
        replace(structure, delay=max(structure.delay, least_delay), modulator=bench.modulator)
        for structure in bench.structures
    ]


def stages(
    bench: Bench, built_in_delay: int = 0, has_a_timer: bool = True
) -> Iterator[list[Stage]]:
    """Yield, for each controller, the slaves from the measurements to the controls.

    `built_in_delay` is how many samples of delay the master itself will add.
    If it `has_a_timer`, the age of the modulator's sample makes up a part of the delay.
    """
    by_the_timer = bench.modulator.extra_delay if bench.modulator and has_a_timer else 0
    waiting = [max(delay - built_in_delay, 0) - by_the_timer for delay in bench.delays]
    if bench.laws:
        delayed = structures(bench, built_in_delay)
        for k, (changing, curve) in enumerate(_designs(bench, delayed)):
            structure, first = delayed[k], delayed[k].first
            state = settled_state(bench, structure, k) if bench.starts_periodic else None
            slave = controller_slave(structure, changing, bench.compiled, state)
            driven, u_before = list(slave.inputs)[len(structure.measurements) :], first.u_star
            if bench.supervision:
                curve = with_enable(bench, structure, curve)
                u_before = _control_before_the_start(bench, structure)
            u_before = state.past[0] if state else u_before
            stage = Stage(controller_name(structure), slave, driven, curve)
            yield _with_hardware(bench, stage, k, first.controls, u_before, waiting[k])
    elif bench.slave_class:
        users, plant = bench.slave_class.slave(), bench.plant
        names = [name for name in plant.setpoints if f"{name}_ref" in users.inputs]
        curve = bench.nominal.map(lambda p: np.array([p[name] for name in names]))
        stage = Stage("controller", users, [f"{name}_ref" for name in names], curve)
        yield _with_hardware(bench, stage, 0, list(plant.controls), bench.start_control, waiting[0])


def controller_name(structure: Structure) -> str:
    return structure.first.converter.name or "controller"


def with_enable(bench: Bench, structure: Structure, curve: Curve) -> Curve:
    """Return the curve with one more column, which is 1 while the controller is enabled."""
    enable = bench.incidents.enable_curve(bench.clock, structure.law.enable)
    return Curve.join([curve, enable], bench.clock)


def _control_before_the_start(bench: Bench, structure: Structure) -> Array:
    """Return what a supervised controller's plant gets, until the first control acts."""
    if bench.incidents.enable.get(bench.clock.start, structure.law.enable) is False:
        return safe_output(structure.law, structure.first)
    return bench.holding_control[structure.first.converter.controls]


def wire(
    bench: Bench, chains: Iterable[list[Stage]] | None = None, averaged: Sequence[str] = ()
) -> tuple[System, dict[str, Port]]:
    """Return the system, and the ports to log by their names in the log.

    `chains` take the place of the scenario's own `stages`.
    A modulator gives the areas under the signals that are to be `averaged`.
    """
    plant, theirs, system, modulator = bench.plant, bench.origin.name_of, System(), bench.modulator
    chains = list(stages(bench) if chains is None else chains)
    fmu, first_samples = started_plant(bench)
    system.add(PLANT, fmu)
    with about("plant"):
        system.drive(PLANT, [theirs(name) for name in bench.actual.names], bench.actual.curve)
    measured = {name: Port(PLANT, theirs(name)) for name in (*plant.states, *plant.outputs)}
    logged = measured | dict.fromkeys(plant.controls, Port("", ""))
    true_states = {TRUE + name: measured[name] for name in plant.states}
    measured |= {name: Port(PLANT, theirs(name)) for name in measured_inputs(bench)}
    targets = {name: Port(PLANT, theirs(name)) for name in plant.controls}
    if modulator:
        read = [n for n in measured if any(n in stage.slave.inputs for stage in chains[0])]
        sampled = [] if modulator.samples_as_a_step_ends else read
        timer = attach(
            system,
            modulator,
            list(targets),
            [*sampled, *averaged],
            theirs,
            bool(averaged),
            0 if averaged else _traced(bench),
        )
        timer.first_samples = first_samples
        measured |= {name: Port(MODULATOR, port("sample", name)) for name in sampled}
        targets = {name: Port(MODULATOR, name) for name in targets}
    for k, chain in enumerate(chains):
        latest = measured | true_states
        for stage in [*chain, *_diodes(bench, k)]:
            system.add(stage.name, stage.slave, bench.converters[k].every)
            if stage.curve:
                system.drive(stage.name, stage.driven, stage.curve)
            for name in stage.slave.inputs.keys() - stage.driven:
                system.connect(latest[name], Port(stage.name, name))
            latest |= {name: Port(stage.name, name) for name in stage.slave.outputs}
        for name in plant.controls.keys() & latest.keys():
            system.connect(latest[name], targets[name])
        gates_act = latest.pop(GATES_ACT, latest.get(GATES_ON) if bench.opens_its_gates else None)
        if gates_act and bench.drives_a_netlist and GATES_ON in fmu.inputs:
            system.connect(gates_act, Port(PLANT, GATES_ON))
        for name, source in latest.items():
            is_measured = name in measured and source.slave.endswith((PLANT, MODULATOR, _SENSOR))
            if not (is_measured or name in true_states):
                logged[controllers_column(name, bench.plant_signals)] = source
    if modulator:
        logged |= _modulators_columns(modulator, list(plant.controls))
    for name, their_name in more_signals(bench, Archive(bench.fmu.path)).items():
        logged[f"{PLANT}.{name}" if name in logged else name] = Port(PLANT, their_name)
    return system, logged


def _traced(bench: Bench) -> int:
    """Return the rows to log in each period. A resonant current has its peak between two edges."""
    assert bench.modulator
    if bench.has_model or (bench.origin.drawn and bench.modulator.type == PEAK_CURRENT):
        return 0
    return min(_TRACED, _MOST_TRACED // (bench.clock.steps * bench.modulator.periods))


def _modulators_columns(modulator: Modulator, controls: Sequence[str]) -> dict[str, Port]:
    """A duty cycle's own column has its gate. Any other control has gates beside it."""
    columns = {}
    for name in controls:
        column = duty_name(name, controls) if modulator.sets_a_duty else name
        columns[column] = port("applied", name)
    for name, *_ in modulator.gates:
        columns[name if modulator.sets_a_duty else named_after(name, "gate")] = port("gate", name)
    return {
        name: Port(MODULATOR, output) for name, output in (columns | {SAMPLE: IS_SAMPLE}).items()
    }


def _diodes(bench: Bench, converter: int) -> list[Stage]:
    if not bench.supervision:
        return []
    structure = structures(bench)[converter]
    if not has_diodes(structure):
        return []
    plant = MovingPlant(bench.plant, bench.actual)
    slave = FreewheelingDiodes(structure, plant, bench.has_its_own_diodes)
    return [Stage(f"{controller_name(structure)} diodes", slave, slave.driven, plant.curve)]


def _designs(bench: Bench, wired: Sequence[Structure]) -> list[tuple[Array, Curve]]:
    """Return, for each converter, which numbers of its controller change, and their curve.

    One power flow serves all converters.
    """
    converters = [structure.first.converter for structure in wired]

    def designs(values: Values) -> Array:
        now = nominal_models(bench.designed_for, converters, values)
        return np.concatenate([flat(d.controller(b)) for d, b in zip(wired, now, strict=True)])

    _, changing, whole = bench.nominal.map_varying(designs)
    curves, start = [], 0
    for structure in wired:
        end = start + len(flat(structure.controller(structure.first)))
        columns = (start <= changing) & (changing < end)
        curve = Curve(whole.times, whole.values[:, columns], whole.slopes[:, columns])
        curves.append((changing[columns] - start, curve))
        start = end
    return curves


def _with_hardware(
    bench: Bench,
    controller: Stage,
    number: int,
    controls: list[str],
    start: Array,
    delay: int,
) -> list[Stage]:
    sensor, chain = bench.sensor, [controller]
    if failing := [name for name in controller.slave.inputs if name in bench.incidents.failures]:
        slave = hardware.failing_sensors(failing)
        driven = list(slave.inputs)[len(failing) :]
        curve = bench.incidents.failure_curve(bench.clock, failing)
        chain.insert(0, Stage(f"{controller.name} failing{_SENSOR}", slave, driven, curve))
    if errors := {
        n: sensor.errors_of(n) for n in controller.slave.inputs if not sensor.is_ideal(n)
    }:
        slave = hardware.Sensor(errors, [sensor.seed, number])
        chain.insert(0, Stage(controller.name + _SENSOR, slave))
    if delay:
        chain.append(Stage(f"{controller.name} delay", hardware.delay(controls, delay, start)))
    return chain
