"""Where a plant's states start: as the scenario says, else as the model does, else at rest.

At rest means at the operating point. A model whose states start from parameters `NAME_start` has
left that choice to the scenario.
"""

from pbcfmi.cosim.archive import Archive, Start
from pbcfmi.plants.names import start_name, state_of_start
from pbcfmi.scenario.plant_table import Origin
from pbcfmi.scenario.scenario import Scenario


def starts_to_free(origin: Origin, archive: Archive) -> list[str]:
    """Name the states that a run must set, but whose start is a formula of parameters.

    No FMU takes a value for those, so the source is built again with a number in that place.
    """
    if not origin.has_model:
        return []
    stated = [archive.starts.get(origin.name_of(state_of_start(key))) for key in origin.values]
    mapped = {theirs for name, theirs in origin.signals.items() if state_of_start(name)}
    return [
        name
        for name, start in archive.starts.items()
        if name == start.state
        and (start in stated or not start.is_own)
        and start.parameters
        and not any(state_of_start(p) or p in mapped for p in start.parameters)
    ]


def first_states(scenario: Scenario, archive: Archive) -> dict[str, tuple[str, float]]:
    """Return, for each state that a run sets, the FMU's variable for it and the value."""
    found = {}
    for state, value in _wanted(scenario).items():
        variable = _taking_the_start(scenario.origin, archive, state)
        if variable and not keeps_its_own_start(scenario, archive, state):
            found[state] = variable, value
    return found


def overridden_states(scenario: Scenario, archive: Archive) -> dict[str, float]:
    """Return the stated starts of the states that initial equations decide, by the FMU's names.

    No FMU takes a value for those, so the master sets them once the FMU is initialised.
    """
    origin = scenario.origin
    return {
        start.state: value
        for state, value in _wanted(scenario).items()
        if start_name(state) in scenario.stated
        and (start := _start_of(origin, archive, state))
        and not _taking_the_start(origin, archive, state)
    }


def _wanted(scenario: Scenario) -> dict[str, float]:
    values = (scenario.start + scenario.start_ripple).tolist()
    return dict(zip(scenario.plant.states, values, strict=True))


def keeps_its_own_start(scenario: Scenario, archive: Archive, state: str) -> bool:
    origin = scenario.origin
    start = _start_of(origin, archive, state)
    if not (start and start.is_own) or start_name(state) in scenario.stated:
        return False
    if _is_settable(archive, origin.name_of(start_name(state))):
        return False
    return not (scenario.starts_at_rest and start.is_settable)


def _start_of(origin: Origin, archive: Archive, state: str) -> Start | None:
    return archive.starts.get(origin.name_of(state))


def _taking_the_start(origin: Origin, archive: Archive, state: str) -> str | None:
    if _is_settable(archive, parameter := origin.name_of(start_name(state))):
        return parameter
    if start := _start_of(origin, archive, state):
        return start.state if start.is_settable else None
    return origin.name_of(state) if _is_settable(archive, origin.name_of(state)) else None


def _is_settable(archive: Archive, name: str) -> bool:
    return name in archive.variables and archive.variables[name].settable
