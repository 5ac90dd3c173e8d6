"""The first stage: from a file to a `Scenario`. It runs no compiler and no solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pbcfmi.circuits.drawing import Drawing
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.settings import valid_part
from pbcfmi.core.timing import Clock
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario import schema
from pbcfmi.scenario.controller_table import ControllerTable, read_controller
from pbcfmi.scenario.converter_tables import Declared, read_converters
from pbcfmi.scenario.document import Document, Given, open_document
from pbcfmi.scenario.modulator_table import periods_in_a_step, read_modulator
from pbcfmi.scenario.netlist import check_names, read_netlist
from pbcfmi.scenario.plant_table import GRID, PlantTable, read_plant
from pbcfmi.scenario.schedule import Schedule, check_without_the_plant, read_schedule

_TIMES = {"start_time", "stop_time", "step", "log_interval"}


@dataclass(frozen=True)
class Scenario:
    document: Document
    top: schema.Top
    plant: PlantTable
    controller: ControllerTable
    modulator: schema.ModulatorTable
    drawing: Drawing | None
    """This is the netlist, if the plant is a circuit."""
    schedule: Schedule | None
    """It is None until the build, if only that finds the plant's names."""
    converters: Sequence[Declared] = ()
    """Those of the tables [converter.NAME], whose laws `controller` then has."""

    @property
    def period(self) -> float:
        """The switching period, in s."""
        return self.top.step / periods_in_a_step(self.modulator, self.top.step)


def parse(given: Given | Document, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario, or raise one error that names all of its mistakes."""
    document = given if isinstance(given, Document) else open_document(given)
    document = document.changed(overrides) if overrides else document
    with about(document.label):
        if isinstance(version := document.table.get("format"), int) and version > 1:
            raise InputError(f"format: {version} is of a later release. Upgrade pbcfmi.")
        return _parsed(document)


def _parsed(document: Document) -> Scenario:
    valid, mistakes = valid_part(schema.Top, document.table)
    top = schema.Top.read({"stop_time": 1.0, "plant": {}} | valid)  # these let the checks go on
    plant, drawing, clock, schedule = None, None, None, None
    converters = list[Declared]()
    if top.converter is not None:
        with mistakes:
            top, converters = read_converters(top, document.folder)
        if not converters:  # the rest needs their steps and their set-points
            mistakes.report()
    top, modulator = _with_a_controller(top, "setpoint" in valid), schema.ModulatorTable()
    with mistakes:
        modulator = read_modulator(top)
        if modulator.frequency and "step" not in document.table:
            top = top.model_copy(update={"step": 1 / modulator.frequency})
        periods_in_a_step(modulator, top.step)
    with mistakes:
        plant = read_plant(top, document.folder) if "plant" in valid else None
    if plant and plant.choice.circuit:
        with mistakes:
            drawing = read_netlist(document, top, plant, modulator, converters)
            check_names(drawing, top)
    is_timed = _TIMES & {"stop_time", *document.table} <= valid.keys()
    if is_timed and ("step" in valid or "circuit" not in top.plant):
        with mistakes:
            clock = clock_of(top)
    if converters:
        laws = [converter.law for converter in converters]
        controller = ControllerTable(schema.ControllerChoice(), laws, None, {})
    elif plant or top.plant.get("model") != GRID:  # whose terminals have tables of their own
        with mistakes:
            controller = read_controller(top.controller, _to_control(top, plant), document.folder)
    with mistakes:
        if plant and plant.model:
            schedule = read_schedule(top, plant, plant.model, clock, document.folder)
        else:
            check_without_the_plant(top)
    mistakes.report()
    assert plant
    return Scenario(document, top, plant, controller, modulator, drawing, schedule, converters)


def _with_a_controller(top: schema.Top, has_a_setpoint: bool) -> schema.Top:
    """A circuit's set-point asks for the default controller, and a modulator for switching."""
    controller = top.controller
    if controller is None and has_a_setpoint and "circuit" in schema.split_plant(top.plant)[0]:
        controller = {}
    if controller is not None and (top.modulator is not None or controller.get("light_load")):
        controller = {"modulation": "pwm"} | controller
    return top.model_copy(update={"controller": controller})


def clock_of(top: schema.Top) -> Clock:
    clock = Clock(top.start_time, top.stop_time, top.step, top.log_interval)
    # Each switching is logged.
    return replace(clock, log_interval=None) if top.is_switched else clock


def _to_control(top: schema.Top, plant: PlantTable | None) -> Plant | None:
    """Return the Python model, or an empty one in place of a model that is not yet known."""
    if plant and (plant.model or plant.limits):
        return plant.model or Plant()
    is_designed = top.controller is not None and (not plant or plant.choice.circuit)
    needs_no_model = (top.controller or {}).get("type") == "linear"
    return Plant() if is_designed or needs_no_model else None
