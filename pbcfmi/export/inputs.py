"""Which readings a controller takes once it has left the scenario."""

import json
import logging
from dataclasses import replace

from pbcfmi.plants.port_hamiltonian import form_of
from pbcfmi.scenario.scenario import Scenario

_log = logging.getLogger("pbcfmi")


def with_the_inputs_it_names(scenario: Scenario) -> Scenario:
    """Return the scenario, without the readings that its run takes unasked.

    Firmware and block diagrams for a scenario with no `sensors` supply only the states. An input
    that they left open would be taken for a reading, and regulated.
    """
    if not scenario.setup or scenario.laws[0].sensors is not None:
        return scenario
    diagram = scenario.setup.diagrams[0]
    sensors = diagram.sensors
    has_a_formula = all(sensors.forms[name].is_linear for name in sensors.of_setpoints)
    if not (sensors.of_setpoints and has_a_formula and form_of(diagram.first.model)):
        return scenario
    _log.warning(computed_outputs_note(scenario))
    return replace(scenario, states_only=True)


def computed_outputs_note(scenario: Scenario) -> str:
    assert scenario.setup
    sensors = scenario.setup.diagrams[0].sensors
    return (
        f"this controller takes only the states, and computes {' and '.join(sensors.of_setpoints)} "
        "by its model, while a run closes the loop on the measured value. A wrong model then "
        f"leaves an error. To measure it, set controller.sensors = {json.dumps(sensors.names)}."
    )
