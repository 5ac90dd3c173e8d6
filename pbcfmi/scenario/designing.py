"""Filling in the gains and bandwidths that a scenario leaves to be designed."""

from dataclasses import replace

from pbcfmi.analysis import bandwidth_design, gain_rule
from pbcfmi.core.errors import about
from pbcfmi.core.nested import flatten
from pbcfmi.plants.plant import stations
from pbcfmi.scenario.intervals import frozen_loops
from pbcfmi.scenario.scenario import Scenario


def with_designed_gains(scenario: Scenario) -> Scenario:
    wanted = [law.gains_to_design for law in scenario.laws]
    if not (scenario.setup and any(wanted)):
        return scenario
    setup, clock, controller = scenario.setup, scenario.clock, dict(scenario.resolved["controller"])
    with about("controller"):
        if bandwidth_design.is_needed(setup):
            loops = [loop for _, own in frozen_loops(scenario) for loop in own]
            laws = [bandwidth_design.designed(setup, loops, clock.step)]
        else:
            laws = gain_rule.designed(setup, scenario.nominal.at(clock.start), clock.step)
    gains: dict[str, float] = {}
    for law, station, names in zip(laws, stations(scenario.plant), wanted, strict=True):
        own = {name: getattr(law, name) for name in names}
        controller |= {station.name: controller[station.name] | own} if station.name else own
        gains |= {station.prefix + name: K for name, K in flatten(own).items()}
    resolved = scenario.resolved | {"controller": controller}
    return replace(scenario, laws=laws, resolved=resolved, designed=gains)
