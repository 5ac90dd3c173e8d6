"""What each exported controller is told over a run."""

from collections.abc import Sequence

import numpy as np

from pbcfmi.control.belief import beliefs
from pbcfmi.control.sampled.diagram import Diagram
from pbcfmi.core.timing import Array, Curve, Values
from pbcfmi.scenario.scenario import Scenario


def setpoint_curves(scenario: Scenario, diagrams: Sequence[Diagram]) -> list[Curve]:
    """A column for each of a diagram's targets. On a grid, some come from the power flow."""
    plant, names = scenario.plant, [diagram.targets.names for diagram in diagrams]

    def told(values: Values) -> Array:
        if all(name in plant.setpoints for own in names for name in own):
            return np.array([values[name] for own in names for name in own])
        now = beliefs(plant, [diagram.first.station for diagram in diagrams], values)
        return np.concatenate(
            [d.targets.conditions(b)[2] for d, b in zip(diagrams, now, strict=True)]
        )

    whole, ends = scenario.believed.map(told), np.cumsum(list(map(len, names)))[:-1]
    columns = zip(np.hsplit(whole.values, ends), np.hsplit(whole.slopes, ends), strict=True)
    return [Curve(whole.times, values, slopes) for values, slopes in columns]
