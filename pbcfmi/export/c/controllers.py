"""A scenario's built-in controllers, if they can leave Python."""

from pbcfmi.core.errors import InputError, about
from pbcfmi.export.c import text
from pbcfmi.export.c.controller import Controller
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.wiring import diagrams


def controllers(scenario: Scenario, name: str, precision: text.Precision) -> list[Controller]:
    """One for each station. Refuses what the C could not do as the Python slave does."""
    if not scenario.setup:
        raise InputError(
            "only a built-in controller.type can be written as C. A Python class of your own "
            "goes into an SSP file through PythonFMU: use --as ssp."
        )
    believed = scenario.believed
    for key, values in zip(believed.names, believed.curve.values.T, strict=True):
        if key not in scenario.plant.setpoints and (values != values[0]).any():
            raise InputError(
                f"controller.estimate.{key}: changes during the run, and in C the model is fixed. "
                "Remove that change, or let controller.estimator follow it."
            )
    found, title = [], scenario.resolved["description"] or scenario.document.name
    own = diagrams(scenario, scenario.delay)
    names = text.identifiers(f"{name}_{diagram.first.station.name}" for diagram in own)
    longest = max(1, scenario.delay)
    for diagram, legal in zip(own, names.values(), strict=True):
        with about("a controller in C finds its own reference", ", and "):
            diagram.reference_fields()
        whose = f" at {diagram.first.station.name}" * bool(diagram.first.station.name)
        about_it = f"The controller{whose} of: {title}"
        found.append(Controller(diagram, scenario.clock.step, legal, about_it, precision, longest))
    return found
