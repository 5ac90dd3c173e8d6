"""The second stage: from a `Scenario` to a `Bench`, which has the plant's model and its FMU."""

import contextlib
from dataclasses import replace
from functools import partial

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.checks import UnreachableError, checked
from pbcfmi.bench.circuit import BeyondTheAverageError, Drawn, with_moving_tangents
from pbcfmi.bench.foreign import ForeignController, with_whole_paths
from pbcfmi.bench.models import Opaque, averaged_circuit, derived_plant, is_bare, opaque_plant
from pbcfmi.bench.modulating import modulator_of
from pbcfmi.bench.plant_fmu import Origin, source_of
from pbcfmi.bench.plant_slave import plant_slave
from pbcfmi.bench.systems import delay_of, in_the_plants_order, spelled_out, system_of
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.linear import Linear
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.modulators.modulator import DUTY
from pbcfmi.control.supervision import Supervision
from pbcfmi.core.errors import InputError, RunError, about, logger
from pbcfmi.core.units import amperes
from pbcfmi.fmi.archive import Archive
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.part import Part
from pbcfmi.plants.plant import Plant, converters
from pbcfmi.scenario import schema
from pbcfmi.scenario.changes import ESTIMATE, PLANT, SETPOINT, Incidents
from pbcfmi.scenario.controller_table import FOREIGN, ControllerTable
from pbcfmi.scenario.document import Document, Table
from pbcfmi.scenario.parsing import Scenario, clock_of, parse
from pbcfmi.scenario.plant_table import read_plant
from pbcfmi.scenario.quantities import SLOW
from pbcfmi.scenario.schedule import Schedule, read_schedule

_PWM = {"controller.modulation": "pwm"}


class BeyondTheModelError(InputError):
    """A scenario is sound but for the `min` or `max` that the model gives a control."""

    bench: Bench
    reason: str


def build(scenario: Scenario, exporter: str = "auto", with_fmu: bool = True) -> Bench:
    """Find the plant's model, build its FMU, and refuse a controller that does not fit them.

    Without `with_fmu`, an FMU is built only if it says part of what the scenario means.
    """
    try:
        return _built(scenario, exporter, with_fmu, may_average=True)
    except UnreachableError as error:
        # Discontinuous conduction needs a shorter pulse, which may be within the limits.
        laws = scenario.controller.laws
        if not (scenario.drawing and laws and isinstance(laws[0], Linear)):
            raise
        with contextlib.suppress(InputError):
            bench = _built(parse(scenario.document, _PWM), exporter, with_fmu, may_average=False)
            logger.info("The switched model is used, since only that reaches the set-point.")
            return bench
        raise error from None


def _built(scenario: Scenario, exporter: str, with_fmu: bool, may_average: bool) -> Bench:
    with about(scenario.document.label):
        scenario = _with_a_foreign_controller(scenario, exporter)
        try:
            scenario, plant, origin = _with_its_plant(scenario, exporter, may_average)
        except BeyondTheAverageError as error:
            if scenario.converters:
                raise
            scenario, plant, origin = _with_its_plant(
                _with_a_foreign_controller(switched(scenario.document, str(error)), exporter),
                exporter,
            )
        stated = plant.controls
        plant._phases_share = all(
            _measures_each_phase(law, plant) for law in scenario.controller.laws
        )
        narrower, reason = _bounds_of_the_model(plant, origin)
        try:
            plant.controls = {**stated, **narrower}
            bench, cause = _assembled(scenario, plant, origin), None
        except InputError as error:
            if not narrower:
                raise
            plant.controls, cause = stated, error
            bench = _assembled(scenario, plant, origin)
        if with_fmu and not cause:
            plant_slave(bench)
    if cause:
        refusal = BeyondTheModelError(f"{scenario.document.label}: {reason}. With that, {cause}")
        refusal.bench, refusal.reason = bench, reason
        raise refusal
    if narrower:
        logger.warning("%s, so the controller keeps to that.", reason)
    return bench


def _with_a_foreign_controller(scenario: Scenario, exporter: str) -> Scenario:
    controller, folder = scenario.controller, scenario.document.folder
    if controller.choice.type != FOREIGN:
        return scenario
    foreign = ForeignController.of(controller.settings, folder, exporter)
    settings = with_whole_paths(controller.settings, folder)
    return replace(scenario, controller=controller._replace(slave=foreign, settings=settings))


def switched(document: Document, obstacle: str) -> Scenario:
    """Return the scenario under PWM, since its averaged model meets this obstacle."""
    if "converter" in document.table:
        raise InputError(
            "a system of converters runs on its averaged model only. Keep each converter in "
            "continuous conduction, as a synchronous rectifier does."
        )
    logger.info(
        "The switched model is used, since the averaged one does not hold: %s.",
        obstacle.rstrip("."),
    )
    return parse(document, _PWM)


def _with_its_plant(
    scenario: Scenario, exporter: str, may_average: bool = True
) -> tuple[Scenario, Plant, Origin]:
    """Return the scenario with what its netlist adds, the Python model, and the FMU's origin."""
    folder, drawn, laws = scenario.document.folder, None, scenario.controller.laws
    acts_on_errors = bool(laws) and all(isinstance(law, Linear) for law in laws)
    sets_duties = scenario.modulator.type == DUTY
    if laws and not (sets_duties or acts_on_errors):
        raise InputError(
            f"controller.type: {scenario.controller.choice.type} sets a duty cycle by the averaged "
            f'model, and {scenario.modulator.type} has neither. Set controller.type = "linear".'
        )
    if scenario.drawing:
        drawn = Drawn.of(
            scenario.drawing, scenario.document, bool(laws) and not acts_on_errors, may_average
        )
        top = drawn.completed(scenario.top)
        scenario = replace(scenario, top=top, plant=read_plant(top, folder))
    table = scenario.plant
    source = drawn.source if drawn else source_of(table, folder)
    has_model = drawn.has_a_model if drawn else sets_duties and bool(table.model or table.limits)
    if not table.model and is_bare(source, table.limits) and (acts_on_errors or not laws):
        has_model = False
    origin = Origin(
        source,
        table.choice.interface,
        table.signals,
        table.values,
        has_model,
        drawn=drawn,
        exporter=exporter,
    )
    if table.limits and not has_model and scenario.top.is_switched:
        gates = modulator_of(scenario, list(table.limits), drawn).gates
        plant = opaque_plant(scenario, origin, [gate.name for gate in gates])
        return replace(scenario, schedule=None), plant, origin
    if table.model:
        return scenario, table.model, origin
    if not has_model:
        return scenario, opaque_plant(scenario, origin), origin
    return scenario, *(
        averaged_circuit(scenario, origin, drawn) if drawn else derived_plant(scenario, origin)
    )


def _measures_each_phase(law: ControlLaw, plant: Plant) -> bool:
    if law.sensors is None or isinstance(law, Linear):
        return not isinstance(law, Linear)
    return sum(bool(amperes(plant.states.get(name, ""))) for name in law.sensors) >= len(
        plant.controls
    )


def _bounds_of_the_model(
    plant: Plant, origin: Origin
) -> tuple[dict[str, tuple[float, float]], str]:
    """Return the limits of the controls that the user's model allows less, and those in words."""
    variables, limits, words = {}, {}, []
    if (
        origin.has_model
        and not origin.drawn
        and (isinstance(plant, Derived) or origin.is_the_users)
    ):
        with contextlib.suppress(InputError, RunError):  # a run will report the FMU's fault
            variables = Archive(origin.built.path).variables
    for name, (low, high) in plant.controls.items():
        variable = variables.get(origin.name_of(name))
        if variable and (variable.low > low or variable.high < high):
            limits[name] = max(low, variable.low), min(high, variable.high)
            bounds = [f"min = {variable.low:g}"] if variable.low > low else []
            bounds += [f"max = {variable.high:g}"] if variable.high < high else []
            words.append(f"{name} has {' and '.join(bounds)} in the model")
    return limits, ", and ".join(words)


def _assembled(scenario: Scenario, plant: Plant, origin: Origin) -> Bench:
    top, controller, clock = scenario.top, scenario.controller, clock_of(scenario.top)
    if not (schedule := scenario.schedule):
        built_in = origin.done if origin.drawn else origin.built.built_in
        values = {
            n: x for n, x in origin.values.items() if n not in built_in or not origin.has_model
        }
        table = replace(scenario.plant, values=values)
        typed = plant.typed if isinstance(plant, Opaque) else None
        schedule = read_schedule(top, table, plant, clock, scenario.document.folder, typed)
    changes, first = schedule.changes, schedule.actual | schedule.drifting
    has_a_pll = any(isinstance(law, Pbc) and law.pll for law in controller.laws)
    believed = {**first, **(plant._stiff_grid if has_a_pll else {}), **schedule.estimate}
    estimates = {name: believed[name] for name in first if origin.has_model}
    timelines = (
        changes.timeline({PLANT: first}, clock),
        changes.timeline({ESTIMATE: estimates, SETPOINT: schedule.setpoint}, clock),
    )
    if origin.drawn and origin.has_model:
        timelines = with_moving_tangents(origin.drawn, plant, timelines, clock, schedule.estimate)
    designed_for, laws, delays = plant, controller.laws, [0] * len(converters(plant))
    if schedule.drifting:
        with about("plant.slow"):
            designed_for = Part.without_slow_states(plant, schedule.drifting)
            designed_for.mass(first)  # refuses an M that couples a slow state to another
    if scenario.converters:
        if not origin.has_model:
            raise InputError("converter: it needs the plant's equations. Give plant.controls.")
        declared = in_the_plants_order(plant, scenario.converters)
        at_first = timelines[1].at(clock.start)
        designed_for = system_of(designed_for, declared, at_first, schedule.estimate, clock.step)
        laws, delays = [converter.law for converter in declared], list(map(delay_of, declared))
        for law, converter in zip(laws, converters(designed_for), strict=True):
            assert converter.plant
            converter.plant._phases_share = _measures_each_phase(law, converter.plant)
    incidents = Incidents.of(changes.events)
    bench = Bench(
        document=scenario.document,
        resolved=_resolved(scenario, schedule, origin),
        clock=clock,
        tolerance=top.tolerance,
        solver_tolerance=top.solver_tolerance,
        compiled=top.compile_controller is not False,
        plant=plant,
        designed_for=designed_for,
        origin=origin,
        stated=schedule.stated,
        actual=timelines[0],
        nominal=timelines[1],
        starts=changes.starts(clock),
        profiles=list(changes.profiles.values()),
        laws=laws,
        slave_class=controller.slave,
        delays=delays,
        modulator=modulator_of(scenario, list(plant.controls), origin.drawn),
        period=scenario.period,
        open_plant=partial(plant_slave, for_a_search=True),
        ranges=schedule.ranges,
        starts_periodic=top.initial is not None,
        sensor=schedule.sensor,
        incidents=incidents,
        supervision=_supervision(controller, schedule.sensor, incidents),
        spec=schedule.spec,
        is_approximate=scenario.plant.choice.match == "approximate" and origin.has_model,
        diode=scenario.plant.options.get("rectifier") == "diode",
    )
    return checked(bench, top.is_switched)


def _resolved(scenario: Scenario, schedule: Schedule, origin: Origin) -> Table:
    """Return its tables with every default spelled out, and with absolute paths."""
    top, table, folder = scenario.top, scenario.plant, scenario.document.folder
    plant = with_whole_paths(schema.split_plant(top.plant)[0], folder)
    plant |= {key: str(folder / plant[key]) for key in plant.keys() & {"circuit"}}
    plant |= table.options | ({SLOW: table.slow} if table.slow else {})
    plant |= (schedule.actual if origin.has_model else {}) | dict(origin.values) | schedule.stated
    if origin.drawn and origin.has_model:  # a moving tangent would stay fixed if it were stated
        plant = {key: x for key, x in plant.items() if key not in origin.drawn.moving_tangents}
    unused = {key for key in ("range", "counts") if not getattr(schedule.sensor, key)}
    tables = top.model_dump(exclude_none=True) | {
        "plant": plant,
        "setpoint": schedule.setpoint,
        "sensor": schedule.sensor.model_dump(exclude=unused),
        "event": schedule.changes.event_tables(),
        "profile": schedule.changes.profile_tables,
    }
    if scenario.converters:
        del tables["setpoint"]
        tables["controller"] = {"estimate": schedule.estimate}
        tables["converter"] = {
            c.name: spelled_out(c, schedule.setpoint) for c in scenario.converters
        }
    elif top.controller is not None:
        choice, settings = scenario.controller.choice, scenario.controller.settings
        tables["controller"] = choice.model_dump() | settings | {"estimate": schedule.estimate}
    return tables


def _supervision(
    controller: ControllerTable, sensor: schema.SensorTable, incidents: Incidents
) -> Supervision | None:
    """Only a scenario that says something of starts, stops or faults has a supervisor."""
    if not controller.laws and (sensor.range or incidents.enable):
        raise InputError(
            f"{'sensor.range' if sensor.range else 'controller.enable'}: only a control law has a "
            "supervisor. Remove the key, or write the controller as a subclass of pbcfmi.Law."
        )
    has_incidents = bool(controller.laws and (incidents.enable or incidents.failures))
    if not (sensor.range or has_incidents or any(law.is_supervised for law in controller.laws)):
        return None
    return Supervision({name: (low, high) for name, (low, high) in sensor.range.items()})
