"""From a scenario's tables to a `Scenario`. Nothing is built here."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pbcfmi.compiler.source import is_class_name
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.supervision import Supervision, pairs_by_name, rising_pair
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.core.settings import check_sign
from pbcfmi.core.timing import Clock
from pbcfmi.cosim.archive import Archive
from pbcfmi.plants import DC_DC
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.lossy import LOSSES
from pbcfmi.plants.plant import Plant, defaults, stations
from pbcfmi.plants.slow import WithoutSlowStates
from pbcfmi.plants.validation import validate
from pbcfmi.scenario import schema
from pbcfmi.scenario.changes import ESTIMATE, PLANT, SETPOINT, Changes
from pbcfmi.scenario.checking import check_spec, checked_controller
from pbcfmi.scenario.controller_table import OwnController, is_a_law, read_laws
from pbcfmi.scenario.designing import with_designed_gains
from pbcfmi.scenario.incidents import Incidents
from pbcfmi.scenario.options import OPTIONS, read_limits, with_limits
from pbcfmi.scenario.plant_table import Opaque, Origin, read_model, read_origin
from pbcfmi.scenario.quantities import Quantities, start_units, units_of
from pbcfmi.scenario.reachable import check_reachable
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.slow import SLOW, first_slow_states, split_off_slow
from pbcfmi.scenario.spec import read_spec
from pbcfmi.scenario.tables import Document, Table
from pbcfmi.scenario.tangents import with_moving_tangents
from pbcfmi.scenario.user_code import blaming

if TYPE_CHECKING:  # it needs SymPy, which is slow to import
    from pbcfmi.scenario.circuit import Drawn


class Controller(NamedTuple):
    choice: schema.ControllerChoice
    laws: list[ControlLaw]
    own: OwnController | None
    settings: Table


class Outline(NamedTuple):
    """All that can be read without the plant's FMU."""

    document: Document
    top: schema.Top
    clock: Clock
    model: Plant | None
    origin: Origin
    controller: Controller
    options: Table
    """Those that were stated."""
    limits: Mapping[str, tuple[float, float]]
    slow: list[str]


def read_outline(document: Document) -> Outline:
    if isinstance(version := document.table.get("format"), int) and version > 1:
        raise InputError(f"format: {version} is of a later release. Upgrade pbcfmi.")
    top = schema.Top.read(document.table)
    top, drawn = _with_its_circuit(document, top)
    clock = Clock(top.start_time, top.stop_time, top.step, top.log_interval)
    own, values = schema.split_plant(top.plant)
    choice = schema.PlantChoice.read(own, PLANT)
    (slow, values), options, kind = split_off_slow(values), Table(), OPTIONS.get(choice.model)
    if kind:
        options, values = schema.split(values, kind)
        kind.read(options, PLANT)
    model, limits = (
        read_model(choice, document.folder, top.setpoint, options, values),
        read_limits(choice.controls),
    )
    is_derived = bool(limits) and not model
    controller = _read_controller(top.controller, model, is_derived, document.folder)
    if model:
        model.controls = with_limits(model.controls, limits)
        # Only a switched converter shows its diode; the averaged one conducts throughout.
        if options.get("rectifier") == "diode" and controller.choice.modulation == "pwm":
            model._structure = {"diode": True}
    origin = read_origin(choice, document.folder, model, flatten(values), drawn)
    if controller.choice.modulation == "pwm":  # every switching instant is logged
        clock = replace(clock, log_interval=None)
    return Outline(document, top, clock, model, origin, controller, options, limits, slow)


def _with_its_circuit(document: Document, top: schema.Top) -> tuple[schema.Top, "Drawn | None"]:
    choice = schema.PlantChoice.read(schema.split_plant(top.plant)[0], PLANT)
    if choice.circuit is None:
        return top, None
    from pbcfmi.scenario.circuit import Drawn

    drawn = Drawn.read(document, top, choice)
    return drawn.completed(top), drawn


def opaque_plant(outline: Outline, archive: Archive) -> Opaque:
    """For an outline with no model."""
    origin, own = outline.origin, outline.controller.own
    with about("plant"):
        archive = archive.structured({origin.name_of(n): x for n, x in origin.values.items()})
    for name, theirs in origin.signals.items():
        if theirs not in archive.variables:
            remedy = suggest(theirs, archive.variables)
            raise InputError(f"plant.signals.{name}: the FMU has no '{theirs}'. {remedy}")
    return Opaque(archive, origin.signals, own.slave().outputs if own else ())


def complete(outline: Outline, plant: Plant, built_in: Collection[str] = ()) -> Scenario:
    """`built_in` are keys of [plant] that have gone into the source of a derived model."""
    document, top, clock, model, origin, controller, options, _, slow = outline
    typed = plant.typed if isinstance(plant, Opaque) else {}
    units = units_of(plant.parameters, plant.inputs)
    signed = isinstance(plant, Derived)  # its form is validated as a whole
    losses = LOSSES if top.plant.get("model") in DC_DC else {}
    others = (*schema.plant_keys(top.plant), SLOW, *losses)
    quantities = Quantities(units | start_units(plant), others, typed, signed)
    stated = quantities.read({n: x for n, x in origin.values.items() if n not in built_in}, PLANT)
    actual = defaults({**plant.parameters, **plant.inputs})
    actual |= {n: x for n, x in stated.items() if n in actual and not isinstance(x, str)}
    if slow and plant._validity:
        raise InputError(
            "plant.slow: a plant that was averaged here has no slow states. Put a source in the "
            "place of that part."
        )
    drifting = first_slow_states(plant, slow, stated, actual)
    units |= {name: plant.states[name] for name in slow}
    estimate = Quantities(units, signed=signed).read(controller.choice.estimate, ESTIMATE)
    setpoint = Quantities(units_of(plant.setpoints)).read(top.setpoint, SETPOINT)
    if model:
        setpoint = defaults(plant.setpoints) | setpoint
    else:
        plant.setpoints = {name: plant.setpoints[name] for name in setpoint}
    changes = Changes(plant, clock, typed)
    changes.read_events(top.event)
    changes.read_profiles(top.profile, document.folder)
    sensor, incidents = _read_sensor(top.sensor, plant), Incidents.of(changes.events)
    signals = {**plant.states, **plant.outputs, **dict.fromkeys(plant.controls, "")}

    resolved: dict[str, Any] = top.model_dump(exclude_none=True) | {
        "plant": _choice_in_full(top.plant, document.folder)
        | options
        | ({SLOW: slow} if slow else {})
        | (actual if model else {})
        | dict(origin.values)
        | stated,
        "setpoint": setpoint,
        "sensor": sensor.model_dump(exclude=set() if sensor.range else {"range"}),
        "event": changes.event_tables(),
        "profile": changes.profile_tables,
    }
    timelines = (
        changes.timeline({PLANT: actual | drifting}),
        changes.timeline(
            {ESTIMATE: actual | drifting | estimate if model else {}, SETPOINT: setpoint}
        ),
    )
    if origin.drawn and model:
        timelines = with_moving_tangents(origin.drawn, plant, timelines, clock, estimate)
        for name in origin.drawn.moving_tangents:  # which would stay fixed if it were stated
            resolved["plant"].pop(name, None)
    if top.controller is not None:
        resolved["controller"] = controller.choice.model_dump() | controller.settings
        resolved["controller"]["estimate"] = estimate
    scenario = Scenario(
        document=document,
        resolved=resolved,
        clock=clock,
        tolerance=top.tolerance,
        solver_tolerance=top.solver_tolerance,
        compiled=top.compile_controller is not False,
        plant=plant,
        designed_for=WithoutSlowStates(plant, drifting) if slow else plant,
        origin=origin,
        stated=stated,
        actual=timelines[0],
        nominal=timelines[1],
        starts=changes.starts(),
        profiles=list(changes.profiles.values()),
        laws=controller.laws,
        own_controller=controller.own,
        delay=controller.choice.delay,
        pwm=controller.choice.modulation == "pwm",
        sensor=sensor,
        incidents=incidents,
        supervision=_supervision(controller, sensor, incidents),
        spec=read_spec(top.spec, signals, units_of(plant.setpoints)),
        diode=options.get("rectifier") == "diode",
    )
    if model:
        with blaming(f"the model {type(plant).__name__}"):
            validate(plant, scenario.actual.at(clock.start))
            check_reachable(scenario.designed_for, scenario.nominal)
    scenario = checked_controller(scenario)
    _check_setpoint_names(plant)
    check_spec(scenario)
    return with_designed_gains(scenario)


def _check_setpoint_names(plant: Plant) -> None:
    signals = {*plant.states, *plant.outputs, *plant.controls, *plant.inputs}
    for name in (name for name in plant.setpoints if f"{name}_ref" in signals):
        raise InputError(
            f"the plant has a signal {name}_ref, which is also the name of the set-point of "
            f"{name} in logs and exports. Rename it in the model."
        )


def _choice_in_full(table: Table, folder: Path) -> Table:
    """With paths that hold from any folder."""
    own = schema.split_plant(table)[0]
    own |= {
        k: str(folder / own[k])
        for k in ("fmu", "modelica", "circuit")
        if k in own and not (k == "modelica" and is_class_name(own[k]))
    }
    if "libraries" in own:
        own["libraries"] = [str(folder / library) for library in own["libraries"]]
    return own


def _read_controller(
    table: Table | None, model: Plant | None, is_derived: bool, folder: Path
) -> Controller:
    own, settings = schema.split(table or {}, schema.ControllerChoice)
    choice = schema.ControllerChoice.read(own, "controller.")
    if ":" in choice.type and not is_a_law(choice.type, folder):
        return Controller(choice, [], OwnController.read(choice.type, settings, folder), settings)
    if (model or is_derived) and table is None:
        raise InputError("controller: is missing. Add a [controller] table; an empty one will do.")
    if model or is_derived:
        laws, settings = read_laws(choice.type, settings, stations(model or Plant()), folder)
        return Controller(choice, laws, None, settings)
    if table is not None:
        raise InputError(
            f"plant.model: is missing, and the controller '{choice.type}' needs it. "
            "Name the model or plant.controls, or use a Python slave as the controller."
        )
    return Controller(choice, [], None, settings)


def _read_sensor(table: Table, plant: Plant) -> schema.SensorTable:
    sensor = schema.SensorTable.read(table, "sensor.")
    quantities = Quantities({**plant.states, **plant.outputs, **units_of(plant.inputs)})
    errors = {}
    for key in ("noise", "resolution"):
        errors[key] = quantities.read(getattr(sensor, key), f"sensor.{key}.")
        for name, size in errors[key].items():
            with about(f"sensor.{key}.{name}"):
                check_sign(size, positive=False)
    ranges = {}
    for name, given in pairs_by_name(sensor.range).items():
        with about(f"sensor.range.{name}"):
            ranges[name] = list(
                rising_pair(given, quantities.unit(name), "at each end of its range")
            )
    return sensor.model_copy(update=errors | {"range": ranges})


def _supervision(
    controller: Controller, sensor: schema.SensorTable, incidents: Incidents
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
