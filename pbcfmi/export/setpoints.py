"""What each exported controller is given over a run."""

from collections.abc import Sequence

import numpy as np

from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import nominal_models
from pbcfmi.core.timing import Array, Curve, Values
from pbcfmi.scenario.scenario import Scenario


def setpoint_curves(scenario: Scenario, diagrams: Sequence[Diagram]) -> list[Curve]:
    """Return a column for each set-point of a diagram. On a grid, the power flow gives some."""
    plant, names = scenario.designed_for, [diagram.setpoints.names for diagram in diagrams]

    def given(values: Values) -> Array:
        if all(name in plant.setpoints for own in names for name in own):
            return np.array([values[name] for own in names for name in own])
        now = nominal_models(plant, [diagram.first.station for diagram in diagrams], values)
        each = zip(diagrams, now, strict=True)
        return np.concatenate([diagram.setpoints.values(own) for diagram, own in each])

    whole, ends = scenario.nominal.map(given), np.cumsum(list(map(len, names)))[:-1]
    columns = zip(np.hsplit(whole.values, ends), np.hsplit(whole.slopes, ends), strict=True)
    return [Curve(whole.times, values, slopes) for values, slopes in columns]
