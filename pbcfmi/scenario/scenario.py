"""A scenario, checked whole and in SI."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.control.law import Law, beliefs
from pbcfmi.cosim.archive import Archive
from pbcfmi.errors import InputError, about, suggest
from pbcfmi.export import cache
from pbcfmi.export.source import is_class_name
from pbcfmi.plants.model import Plant, Station, defaults, start_name, stations, validate
from pbcfmi.scenario import schema
from pbcfmi.scenario.changes import ESTIMATE, PLANT, SETPOINT, Changes
from pbcfmi.scenario.controller_table import OwnController, read_laws
from pbcfmi.scenario.plant_table import Opaque, Origin, read_model, read_origin
from pbcfmi.scenario.quantities import Quantities, start_units, units_of
from pbcfmi.scenario.reachable import check_reachable
from pbcfmi.scenario.tables import Document, Given, Table, flatten, open_document
from pbcfmi.scenario.user_code import blaming
from pbcfmi.settings import check_sign
from pbcfmi.timing import Array, Clock


def read_scenario(
    given: Given, overrides: Mapping[str, Any] | None = None, exporter: str = "auto"
) -> "Scenario":
    return Scenario(open_document(given).changed(overrides or {}), exporter)


class Scenario:
    def __init__(self, document: Document, exporter: str = "auto") -> None:
        self.document, self.exporter = document, exporter
        with about(document.label):
            if isinstance(version := document.table.get("format"), int) and version > 1:
                raise InputError(f"format: {version} is of a later release. Upgrade pbcfmi.")
            top = schema.Top.read(document.table)
            self.tolerance = top.tolerance
            self.clock = Clock(top.start_time, top.stop_time, top.step, top.log_interval)
            self.resolved: Table = top.model_dump(exclude_none=True)
            """With every default spelled out; itself a valid scenario."""
            self._read_parts(top)
            self._read_values(top)
            self._read_sensor(top.sensor)
            if self.has_model:
                with blaming(f"the model {type(self.plant).__name__}"):
                    validate(self.plant, self.actual.at(self.clock.start))
                    check_reachable(self.plant, self.believed)
            self._check_controller()

    @property
    def has_model(self) -> bool:
        return not isinstance(self.plant, Opaque)

    @property
    def setup(self) -> Setup | None:
        """For analysis, which needs both a Python model and a built-in law."""
        if not self.laws:
            return None
        return Setup(self.plant, self.laws, self.actual, self.believed, self.delay)

    @cached_property
    def built(self) -> cache.Built:
        """The plant's FMU, built if need be."""
        return self.shaped.build(self.exporter)

    @cached_property
    def shaped(self) -> Origin:
        """Its origin, with the values in the source that an FMU cannot be given."""
        return self.origin.shaped(flatten(self._plant_values), self.exporter)

    @cached_property
    def start(self) -> Array:
        """The first state: the reference, unless [plant] gives a state's `_start`."""
        values = self.believed.at(self.clock.start)
        reference = self.plant.reference(values, values) if self.has_model else ()
        pairs = zip(self.plant.states, reference, strict=True)
        return np.array([self.stated.get(start_name(name), z) for name, z in pairs])

    @cached_property
    def start_control(self) -> Array:
        if not self.has_model:
            return np.zeros(len(self.plant.controls))
        whole = Station(
            "", list(range(len(self.plant.states))), list(range(len(self.plant.controls)))
        )
        return beliefs(self.plant, [whole], self.believed.at(self.clock.start))[0].u

    def _read_parts(self, top: schema.Top) -> None:
        folder = self.document.folder
        own, self._plant_values = schema.split(top.plant, schema.PlantChoice)
        choice = schema.PlantChoice.read(own, PLANT)
        model = read_model(choice, folder, top.setpoint)
        self.origin = read_origin(choice, folder, model)
        files: Table = {key: str(folder / own[key]) for key in ("fmu", "modelica") if key in own}
        if choice.libraries:
            files["libraries"] = [str(folder / library) for library in choice.libraries]
        if choice.modelica and is_class_name(choice.modelica):
            del files["modelica"]
        self.resolved["plant"] = own | files

        own, settings = schema.split(top.controller or {}, schema.ControllerChoice)
        controller = schema.ControllerChoice.read(own, "controller.")
        self.delay, self.pwm = controller.delay, controller.modulation == "pwm"
        self._estimate, self.own_controller = controller.estimate, None
        self.laws: list[Law] = []
        if ":" in controller.type:
            self.own_controller = OwnController.read(controller.type, settings, folder)
        elif model and top.controller is None:
            raise InputError("controller: is missing. Add a [controller] table with K_P and K_I.")
        elif model:
            self.laws, settings = read_laws(controller.type, settings, stations(model))
        elif top.controller is not None:
            raise InputError(
                f"plant.model: is missing, and the controller '{controller.type}' needs it. "
                'Name the model, or use a controller of your own as type = "module:Class".'
            )
        if top.controller is not None:
            self.resolved["controller"] = controller.model_dump() | settings
        if self.pwm:  # every switching instant is logged
            self.clock = replace(self.clock, log_interval=None)
        self.plant: Plant = model or self._opaque()

    def _opaque(self) -> Opaque:
        controls = self.own_controller.slave().outputs if self.own_controller else ()
        with about("plant.fmu" if isinstance(self.origin.fmu, Path) else "plant.modelica"):
            archive = Archive(self.built.path)
        with about("plant"):
            given = flatten(self._plant_values)
            archive = archive.structured({self.origin.name_of(n): x for n, x in given.items()})
        for name, theirs in self.origin.signals.items():
            if theirs not in archive.variables:
                raise InputError(
                    f"plant.signals.{name}: the FMU has no '{theirs}'. "
                    f"{suggest(theirs, archive.variables)}"
                )
        return Opaque(archive, self.origin.signals, controls)

    def _read_values(self, top: schema.Top) -> None:
        plant = self.plant
        units = units_of(plant.parameters, plant.inputs)
        keys = tuple(schema.PlantChoice.model_fields)
        typed = plant.typed if isinstance(plant, Opaque) else {}
        quantities = Quantities(units | start_units(plant), keys, typed)
        self.stated = quantities.read(self._plant_values, PLANT)
        """The values that [plant] gives."""
        actual = defaults({**plant.parameters, **plant.inputs})
        actual |= {n: x for n, x in self.stated.items() if n in actual and not isinstance(x, str)}
        estimate = Quantities(units).read(self._estimate, ESTIMATE)
        setpoint = Quantities(units_of(plant.setpoints)).read(top.setpoint, SETPOINT)
        if self.has_model:
            setpoint = defaults(plant.setpoints) | setpoint
        else:
            plant.setpoints = {name: plant.setpoints[name] for name in setpoint}

        self.changes = changes = Changes(plant, self.clock, typed)
        changes.read_events(top.event)
        changes.read_profiles(top.profile, self.document.folder)
        self.actual = changes.timeline({PLANT: actual})
        self.believed = changes.timeline(
            {ESTIMATE: actual | estimate if self.has_model else {}, SETPOINT: setpoint}
        )
        self.resolved["plant"] |= (actual if self.has_model else {}) | self.stated
        if "controller" in self.resolved:
            self.resolved["controller"]["estimate"] = estimate
        self.resolved |= {
            "setpoint": setpoint,
            "event": changes.event_tables(),
            "profile": changes.profile_tables,
        }

    def _read_sensor(self, table: Table) -> None:
        sensor = schema.SensorTable.read(table, "sensor.")
        own = self.own_controller.slave().inputs if self.own_controller else None
        signals = {**self.plant.states, **self.plant.outputs}
        measured = (
            own
            if own is not None
            else {list(signals)[k] for s in stations(self.plant) for k in s.states}
        )
        quantities = Quantities({name: unit for name, unit in signals.items() if name in measured})
        errors = {
            key: quantities.read(getattr(sensor, key), f"sensor.{key}.")
            for key in ("noise", "resolution")
        }
        for key, sizes in errors.items():
            for name, size in sizes.items():
                with about(f"sensor.{key}.{name}"):
                    check_sign(size, positive=False)
        self.sensor = sensor.model_copy(update=errors)
        self.resolved["sensor"] = self.sensor.model_dump()

    def _check_controller(self) -> None:
        limits = list(self.plant.controls.values())
        if self.pwm and not (len(limits) == 1 and limits[0][0] >= 0 and limits[0][1] <= 1):
            raise InputError(
                "controller.modulation: PWM needs one control that is a duty cycle. Remove it."
            )
        if setup := self.setup:
            for law, belief in zip(
                self.laws, setup.beliefs(self.believed.at(self.clock.start)), strict=True
            ):
                with about("controller", f".{belief.station.prefix}"):
                    law.check(belief)
        if self.own_controller:
            slave, plant = self.own_controller.slave(), self.plant
            offered = [*plant.states, *plant.outputs, *(f"{name}_ref" for name in plant.setpoints)]
            for name in (name for name in slave.inputs if name not in offered):
                raise InputError(
                    f"controller.type: nothing feeds its input '{name}'. {suggest(name, offered)}"
                )
            if missing := [name for name in plant.controls if name not in slave.outputs]:
                raise InputError(
                    f"controller.type: it has no output '{missing[0]}'. Add that to `outputs`."
                )
            if not plant.controls:
                raise InputError(
                    "controller.type: none of its outputs is an input of the plant. "
                    f"{suggest('', plant.inputs)}"
                )
