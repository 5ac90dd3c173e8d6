"""A scenario's built-in controllers, if they can leave Python."""

from dataclasses import replace

from pbcfmi.control.supervision import Supervision
from pbcfmi.core import c_text
from pbcfmi.core.errors import InputError, about
from pbcfmi.export.c.controller import CController
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.wiring import diagrams


def supervised(scenario: Scenario, only_trips: bool) -> Scenario:
    """Return the scenario with a supervisor, which C has whether or not the scenario's run has."""
    return replace(scenario, supervision=scenario.supervision or Supervision(only_trips=only_trips))


def controllers(
    scenario: Scenario, name: str, precision: c_text.Precision, is_fixed: bool = False
) -> list[CController]:
    """Return one for each station. Refuse what the C could not do as the Python slave does."""
    if not scenario.setup:
        raise InputError(
            "only a built-in controller.type or a subclass of pbcfmi.Law can be written as C. "
            "A Python slave goes into an SSP file through PythonFMU: use --as ssp."
        )
    nominal = scenario.nominal
    for key, values in zip(nominal.names, nominal.curve.values.T, strict=True):
        if key not in scenario.plant.setpoints and (values != values[0]).any():
            raise InputError(
                f"controller.estimate.{key}: changes during the run, and in C the model is fixed. "
                "Remove that change, or let controller.estimator follow it."
            )
    found, title = [], scenario.resolved["description"] or scenario.document.name
    own = diagrams(supervised(scenario, only_trips=True), scenario.delay)
    names = c_text.identifiers(f"{name}_{diagram.first.station.name}" for diagram in own)
    longest = max(1, scenario.delay)
    for diagram, legal in zip(own, names.values(), strict=True):
        with about("a controller in C finds its own reference", ", and "):
            diagram.conditions(diagram.first)
        whose = f" at {diagram.first.station.name}" * bool(diagram.first.station.name)
        about_it = f"The controller{whose} of: {title}"
        form = precision, longest, is_fixed
        found.append(CController(diagram, scenario.clock.step, legal, about_it, *form))
    return found
