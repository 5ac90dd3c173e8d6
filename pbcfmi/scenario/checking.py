"""Refusing a controller or a spec that does not fit its plant."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.user_code import blaming


def checked_controller(scenario: Scenario) -> Scenario:
    """Return the scenario, with the defaults of its laws that follow from the plant."""
    limits = list(scenario.plant.controls.values())
    if scenario.pwm and not (limits and all(low >= 0 and high <= 1 for low, high in limits)):
        raise InputError(
            "controller.modulation: PWM needs controls that are duty cycles. Remove it."
        )
    measured: list[str] = []
    if scenario.laws:
        scenario = _with_needed_estimators(_fitted_to_the_plant(scenario))
        assert scenario.setup
        for diagram in scenario.setup.diagrams:
            with (
                about("controller", f".{diagram.first.station.prefix}"),
                blaming(f"type: {type(diagram.law).__name__}"),
            ):
                diagram.check()
            measured += diagram.readings
    elif scenario.own_controller:
        measured += _checked_inputs_of_a_slave(scenario)
    _check_sensor_errors(scenario, measured or scenario.plant.states)
    return scenario


def check_spec(scenario: Scenario) -> None:
    for demand in scenario.spec:
        if not (demand.signal or scenario.laws):
            raise InputError(
                f"spec.{demand.name}: margins need a Python model and a control law. Remove it, or "
                "write the controller as a subclass of pbcfmi.Law."
            )
        if demand.limit.is_relative or (demand.band and demand.band.is_relative):
            times = np.union1d(scenario.starts, scenario.nominal.curve.times)
            if not scenario.nominal.sample(times)[demand.signal].all():
                raise InputError(
                    f"spec.{demand.name}: its set-point is 0 at some time, of which no percentage "
                    "can be taken. Give it in the signal's unit."
                )


def _fitted_to_the_plant(scenario: Scenario) -> Scenario:
    assert scenario.setup
    laws, first = [], scenario.setup.nominal_models(scenario.nominal.at(scenario.clock.start))
    for law, own in zip(scenario.laws, first, strict=True):
        with about("controller", f".{own.station.prefix}"):
            laws.append(law.for_plant(own))
    return replace(scenario, laws=laws)


def _with_needed_estimators(scenario: Scenario) -> Scenario:
    assert scenario.setup
    with about("controller", "."), blaming(f"the model {type(scenario.plant).__name__}"):
        sensors = scenario.setup.diagrams[0].sensors
    if scenario.laws[0].has_estimator or (sensors.gives_each_state and not sensors.of_setpoints):
        return scenario
    return replace(scenario, laws=[law.with_an_estimator() for law in scenario.laws])


def _checked_inputs_of_a_slave(scenario: Scenario) -> list[str]:
    assert scenario.own_controller
    slave, plant = scenario.own_controller.slave(), scenario.plant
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
    return list(slave.inputs)


def _check_sensor_errors(scenario: Scenario, measured: Collection[str]) -> None:
    tables = {key: getattr(scenario.sensor, key) for key in ("noise", "resolution", "range")}
    for key, table in (tables | {"failure": scenario.incidents.failures}).items():
        for name in (name for name in table if name not in measured):
            raise UnknownKeyError(
                f"sensor.{key}.{name}: unknown key, since the controller does not measure it. "
                f"{suggest('', measured)}"
            )
